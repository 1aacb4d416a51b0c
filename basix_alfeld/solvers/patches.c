/* Additive Schwarz on many small patches. Patch p has the DOFs dofs[offsets[p]..offsets[p + 1]).
   Its L D L^T factors are packed by columns, with 1 / D on the diagonal, and follow those of the
   patch before. They are kept in single precision, which halves the memory and the time. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Factorise the symmetric parts of the patches' blocks of a CSR matrix with `size` rows. */
int factorise_patches(int count, int largest, const int64_t *offsets, const int32_t *dofs, int size,
                      const int32_t *starts, const int32_t *columns, const double *values,
                      float *factors) {
  double *block = malloc(((size_t)largest * largest + 1) * sizeof(double));
  int32_t *place = calloc(size + 1, sizeof(int32_t)); /* in the patch, from 1 */
  if (!block || !place) return free(block), free(place), 1;
  for (int p = 0; p < count; p++) {
    const int32_t *own = dofs + offsets[p];
    size_t n = offsets[p + 1] - offsets[p];
    memset(block, 0, n * n * sizeof(double));
    for (size_t i = 0; i < n; i++) place[own[i]] = i + 1;
    for (size_t i = 0; i < n; i++)
      for (int32_t e = starts[own[i]]; e < starts[own[i] + 1]; e++)
        if (place[columns[e]]) {
          size_t j = place[columns[e]] - 1;
          block[i < j ? i * n + j : j * n + i] += i == j ? values[e] : values[e] / 2;
        }
    for (size_t i = 0; i < n; i++) place[own[i]] = 0;
    for (size_t k = 0; k < n; k++) {
      const double *restrict pivot_row = block + k * n;
      double inverse = pivot_row[k] ? 1 / pivot_row[k] : 0;
      *factors++ = inverse;
      for (size_t i = k + 1; i < n; i++) {
        double *restrict row = block + i * n, multiple = pivot_row[i] * inverse;
        *factors++ = multiple;
        if (multiple)
          for (size_t j = i; j < n; j++) row[j] -= multiple * pivot_row[j];
      }
    }
  }
  free(block), free(place);
  return 0;
}

/* Add each patch's solution for the right-hand side b to x. */
int solve_patches(int count, int largest, const int64_t *offsets, const int32_t *dofs,
                  const float *factors, const double *b, double *x) {
  double *restrict y = malloc((largest + 1) * sizeof(double));
  if (!y) return 1;
  for (int p = 0; p < count; p++) {
    const int32_t *own = dofs + offsets[p];
    int n = offsets[p + 1] - offsets[p];
    const float *column = factors;
    for (int i = 0; i < n; i++) y[i] = b[own[i]];
    for (int k = 0; k < n; column += n - k, k++) {
      double known = y[k];
      for (int i = 1; i < n - k; i++) y[k + i] -= column[i] * known;
    }
    factors = column;
    for (int k = n - 1; k >= 0; k--) {
      column -= n - k;
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int i = 1; i < n - k; i++) sum += column[i] * y[k + i];
      y[k] = y[k] * column[0] - sum;
      x[own[k]] += y[k];
    }
  }
  free(y);
  return 0;
}
