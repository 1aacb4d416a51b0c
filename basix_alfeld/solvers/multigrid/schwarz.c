/* Multiplicative Schwarz on a CSR matrix. Patch p has the DOFs dofs[offsets[p] : offsets[p + 1]].

   A patch's block is scaled to a unit diagonal and factorised as U^T D U, with U unit upper
   triangular. Single precision halves the memory and the time, and leaves that product symmetric
   and definite. The size is padded to a multiple of 4, and the factors are tiles of 4 x 4, row
   after row from the diagonal on. The diagonal holds the inverse of D. */

#include <stddef.h>

#include "../../lanes.h"

enum { AHEAD = 6 }; /* rows; enough to hide the memory's delay */

typedef double quad __attribute__((vector_size(32), aligned(8)));
typedef float short_quad __attribute__((vector_size(16), aligned(4)));
typedef short_quad tile[4];
#define QUAD(pointer) (*(quad *)(pointer))
#define WIDE(q) ((quad){(q)[0], (q)[1], (q)[2], (q)[3]})
#define SUM(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))

/* Gaussian elimination on the upper triangle of an n x n block, four pivots at a time. It returns
   the number of positive pivots. */
static size_t factorise(double *block, size_t n, tile *factors) {
  size_t positive = 0;
  for (size_t k = 0; k < n; k += 4) {
    double *pivots = block + k * n, inverse[4];
    for (size_t a = 0; a < 4; a++) {
      const double *row = pivots + a * n;
      inverse[a] = row[k + a] ? 1 / row[k + a] : 0;
      positive += inverse[a] > 0;
      for (size_t b = a + 1; b < 4; b++) {
        double multiple = row[k + b] * inverse[a];
        for (size_t j = k; j < n; j += 4) QUAD(pivots + b * n + j) -= multiple * QUAD(row + j);
      }
    }
    for (size_t j = k; j < n; j += 4)
      for (size_t a = 0; a < 4; a++)
        factors[(j - k) / 4][a] = __builtin_convertvector(inverse[a] * QUAD(pivots + a * n + j), short_quad);
    for (size_t a = 0; a < 4; a++) factors[0][a][a] = inverse[a];
    factors += (n - k) / 4;

    for (size_t i = k + 4; i < n; i += 2) {
      double m[2][4], *rows = block + i * n, any = 0;
      for (size_t r = 0; r < 2; r++)
        for (size_t a = 0; a < 4; a++) any += __builtin_fabs(m[r][a] = pivots[a * n + i + r] * inverse[a]);
      for (size_t j = i / 4 * 4; any && j < n; j += 4) {
        quad p = QUAD(pivots + j), q = QUAD(pivots + n + j);
        quad s = QUAD(pivots + 2 * n + j), t = QUAD(pivots + 3 * n + j);
        for (size_t r = 0; r < 2; r++)
          QUAD(rows + r * n + j) = QUAD(rows + r * n + j) - m[r][0] * p - m[r][1] * q - m[r][2] * s - m[r][3] * t;
      }
    }
  }
  return positive;
}

/* Replace y, of 4 m entries, by the product of the block's inverse with it. */
INLINE void solve(const tile *factors, int m, quad *y) {
  for (int k = 0; k < m; factors += m - k++) {
    const short_quad *u = factors[0];
    double a = y[k][0], b = y[k][1] - u[0][1] * a, c = y[k][2] - u[0][2] * a - u[1][2] * b;
    double d = y[k][3] - u[0][3] * a - u[1][3] * b - u[2][3] * c;
    y[k] = (quad){a * u[0][0], b * u[1][1], c * u[2][2], d * u[3][3]};
    for (int j = 1; k + j < m; j++) {
      u = factors[j];
      __builtin_prefetch(u + 128);
      y[k + j] -= (a * WIDE(u[0]) + b * WIDE(u[1])) + (c * WIDE(u[2]) + d * WIDE(u[3]));
    }
  }
  for (int k = m - 1; k >= 0; k--) {
    factors -= m - k;
    quad sums[4] = {0};
    for (int j = m - k - 1; j > 0; j--)
      for (int a = 0; a < 4; a++) sums[a] += WIDE(factors[j][a]) * y[k + j];
    const short_quad *u = factors[0];
    double d = y[k][3] - SUM(sums[3]), c = y[k][2] - SUM(sums[2]) - u[2][3] * d;
    double b = y[k][1] - SUM(sums[1]) - u[1][3] * d - u[1][2] * c;
    y[k] = (quad){y[k][0] - SUM(sums[0]) - u[0][3] * d - u[0][2] * c - u[0][1] * b, b, c, d};
  }
}

/* The product of a row with x, whose entries are gathered first, or were for the row before.
   Meanwhile it asks for a later row, since the processor does not foresee the jumps. */
INLINE double product(const int gathers, int length, const int32_t *columns, const double *values,
                      ptrdiff_t ahead, const double *x, double *gathered) {
  quad sums[2] = {0}; /* two, so that one need not wait for the other */
  double rest = 0;
  int j = 0;
  for (; j + 8 <= length; j += 8) {
    __builtin_prefetch(values + ahead + j);
    if (gathers) __builtin_prefetch(columns + ahead + j);
    for (int half = 0, k = j; half < 2; half++, k += 4) {
      if (gathers) QUAD(gathered + k) = (quad){x[columns[k]], x[columns[k + 1]], x[columns[k + 2]], x[columns[k + 3]]};
      sums[half] += QUAD(values + k) * QUAD(gathered + k);
    }
  }
  __builtin_prefetch(values + ahead + j);
  if (gathers) __builtin_prefetch(columns + ahead + j);
  for (; j < length; j++) rest += values[j] * (gathers ? gathered[j] = x[columns[j]] : gathered[j]);
  return rest + SUM(sums[0] + sums[1]);
}

/* Mark the rows that have the columns of the row before them, and find each row's unit. */
int survey_rows(int size, const int32_t *starts, const int32_t *columns, const double *values,
                uint8_t *is_repeat, double *units) {
  for (int i = 0; i < size; i++) {
    int32_t length = starts[i + 1] - starts[i];
    const int32_t *own = columns + starts[i];
    is_repeat[i] = i && length == starts[i] - starts[i - 1] && !memcmp(own, own - length, 4 * length);
    units[i] = 1;
    for (int32_t e = starts[i]; e < starts[i + 1]; e++)
      if (columns[e] == i && values[e]) units[i] = 1 / __builtin_sqrt(__builtin_fabs(values[e]));
  }
  return 0;
}

/* Factorise the symmetric parts of the patches' blocks, of a matrix with `width` columns. */
int factorise_patches(int count, int largest, const int64_t *offsets, const int32_t *dofs,
                      const int64_t *first_tiles, tile *factors, const double *units, int width,
                      const int32_t *starts, const int32_t *columns, const double *values,
                      uint8_t *is_definite) {
  double *block = malloc(((size_t)largest + 4) * (largest + 4) * sizeof(double));
  int32_t *place = calloc(width + 1, sizeof(int32_t)); /* in the patch, from 1 */
  if (!block || !place) return free(block), free(place), 1;
  for (int p = 0; p < count; p++) {
    const int32_t *own = dofs + offsets[p];
    size_t size = offsets[p + 1] - offsets[p], n = (size + 3) / 4 * 4;
    for (size_t i = 0; i < size; i++) place[own[i]] = i + 1;
    memset(block, 0, n * n * sizeof(double));
    for (size_t i = 0; i < size; i++)
      for (int32_t e = starts[own[i]]; e < starts[own[i] + 1]; e++) {
        int32_t j = place[columns[e]];
        block[j ? i * n + j - 1 : n * n] = values[e]; /* the spare entry saves a branch */
      }
    for (size_t i = 0; i < size; i++) {
      place[own[i]] = 0;
      for (size_t j = i; j < size; j++)
        block[i * n + j] = (block[i * n + j] + block[j * n + i]) / 2 * units[own[i]] * units[own[j]];
    }
    *is_definite &= factorise(block, n, factors + first_tiles[p]) == size;
  }
  free(block), free(place);
  return 0;
}

/* Correct x on each patch in turn, or in reverse, so that A x = b there. */
int sweep(int count, int largest, const int64_t *offsets, const int32_t *dofs,
          const int64_t *first_tiles, const tile *factors, const double *units, int width,
          const int32_t *starts, const int32_t *columns, const double *values,
          const uint8_t *is_repeat, int is_reversed, const double *b, double *x) {
  double *y = malloc(((size_t)largest + 4 + width) * sizeof(double));
  if (!y) return 1;
  double *gathered = y + largest + 4;
  const int way = is_reversed ? -1 : 1;
  for (int step = 0; step < count; step++) {
    int p = is_reversed ? count - 1 - step : step, size = offsets[p + 1] - offsets[p];
    const int32_t *own = dofs + offsets[p];
    for (int n = 0, i = is_reversed ? size - 1 : 0; n < size; n++, i += way) {
      int32_t row = own[i], start = starts[row], length = starts[row + 1] - start;
      uint64_t later = offsets[p] + i + way * AHEAD;
      ptrdiff_t ahead = later < (uint64_t)offsets[count] ? starts[dofs[later]] - start : 0;
      __builtin_prefetch(factors + first_tiles[p] + i + way * AHEAD);
      int is_gathered = n && own[i - way] == row - way && is_repeat[row + is_reversed];
      double force = is_gathered ? product(0, length, columns + start, values + start, ahead, x, gathered)
                                 : product(1, length, columns + start, values + start, ahead, x, gathered);
      y[i] = units[row] * (b[row] - force);
    }
    QUAD(y + size) = (quad){0};
    solve(factors + first_tiles[p], (size + 3) / 4, (quad *)y);
    for (int i = 0; i < size; i++) x[own[i]] += units[own[i]] * y[i];
  }
  free(y);
  return 0;
}
