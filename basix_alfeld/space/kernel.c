/* The inner loops of assembly. They know nothing of any one element: a cell's map arrives as a
   Recipe (reference/mapping.py). Arrays have the cell as their last axis, and the loops work on
   LANES cells at once. Functions return non-zero if they run out of memory. */

#include "../lanes.h"

enum { LINES = 4 };

typedef struct {
  int32_t size, steps, num_factors;
  const int32_t *offsets, *sources, *factors, *outputs;
  const double *constants, *cell_factors;
} Map;

/* See Side in kernel.py. */
typedef struct {
  const Map *map;
  const int32_t *cells, *bundles, *bundle_sizes, *kept, *rows;
  const double *table;
  int32_t num_bundles, table_width;
} Side;

static size_t work_size(const Map *map) {
  return map->num_factors + (size_t)LINES * (map->size + map->steps);
}

/* Copy `used` cells of each row of an array with `count` cells. */
static void load(lanes *to, const double *from, size_t rows, size_t count, int used) {
  if (used == LANES)
    for (size_t i = 0; i < rows; i++) to[i] = *(const unaligned *)(from + i * count);
  else
    for (size_t i = 0; i < rows; i++) {
      to[i] = (lanes){0};
      memcpy(to + i, from + i * count, used * sizeof(double));
    }
}

static void store(double *to, const lanes *from, size_t rows, size_t count, int used) {
  if (used == LANES)
    for (size_t i = 0; i < rows; i++) *(unaligned *)(to + i * count) = from[i];
  else
    for (size_t i = 0; i < rows; i++) memcpy(to + i * count, from + i, used * sizeof(double));
}

INLINE void map_lines(const Map *map, const lanes *factors, lanes *slots, lanes *data,
                      size_t entry_stride, size_t line_stride, const int width) {
  for (int i = 0; i < map->size; i++)
    UNROLL for (int l = 0; l < width; l++) slots[i * width + l] = data[i * entry_stride + l * line_stride];
  for (int step = 0; step < map->steps; step++) {
    lanes sum[LINES] = {0};
    for (int e = map->offsets[step]; e < map->offsets[step + 1]; e++) {
      lanes weight = map->constants[e] * factors[map->factors[e]];
      UNROLL for (int l = 0; l < width; l++) sum[l] += weight * slots[map->sources[e] * width + l];
    }
    UNROLL for (int l = 0; l < width; l++) slots[(map->size + step) * width + l] = sum[l];
  }
  for (int i = 0; i < map->size; i++)
    UNROLL for (int l = 0; l < width; l++)
      data[i * entry_stride + l * line_stride] = slots[map->outputs[i] * width + l];
}

/* Apply the cells' matrices in place to `lines` vectors. */
static void map_all(const Map *map, const int32_t *cells, int used, lanes *work, lanes *data,
                    int lines, size_t entry_stride, size_t line_stride) {
  if (!map->steps) return;
  for (int c = 0; c < LANES; c++) {
    const double *factors = map->cell_factors + (size_t)cells[c < used ? c : 0] * map->num_factors;
    for (int f = 0; f < map->num_factors; f++) ((double *)work)[f * LANES + c] = factors[f];
  }
  lanes *slots = work + map->num_factors;
  int l = 0;
  for (; l + LINES <= lines; l += LINES)
    map_lines(map, work, slots, data + l * line_stride, entry_stride, line_stride, LINES);
  for (; l < lines; l++)
    map_lines(map, work, slots, data + l * line_stride, entry_stride, line_stride, 1);
}

/* data has shape (map size, lines, count). */
int apply_map(const Map *map, const int32_t *cells, int count, int lines, double *data) {
  size_t rows = (size_t)map->size * lines;
  lanes *block = allocate(rows + work_size(map));
  if (!block) return 1;
  for (int first = 0; first < count; first += LANES) {
    int used = count - first < LANES ? count - first : LANES;
    load(block, data + first, rows, count, used);
    map_all(map, cells + first, used, block + rows, block, lines, lines, 1);
    store(data + first, block, rows, count, used);
  }
  free(block);
  return 0;
}

/* Map the entries that x has at the cells' DOFs (cell, DOF) to data (DOF, count). Or, if `back`,
   map data and add it to x. */
int transfer(const Map *map, const int32_t *cells, int count, const int32_t *dofs, double *x,
             double *data, int back) {
  const size_t n = map->size;
  lanes *block = allocate(n + work_size(map));
  if (!block) return 1;
  double *values = (double *)block;
  for (int first = 0; first < count; first += LANES) {
    int used = count - first < LANES ? count - first : LANES;
    if (back) load(block, data + first, n, count, used);
    for (int c = 0; c < LANES && !back; c++)
      for (size_t i = 0; i < n; i++) values[i * LANES + c] = x[dofs[cells[first + c % used] * n + i]];
    map_all(map, cells + first, used, block + n, block, 1, 1, 1);
    if (!back) store(data + first, block, n, count, used);
    for (int c = 0; c < used && back; c++)
      for (size_t i = 0; i < n; i++) x[dofs[cells[first + c] * n + i]] += values[i * LANES + c];
  }
  free(block);
  return 0;
}

/* What the matrix has of one cell's bundle: so many rows or columns, and the table that writes the
   bundle's DOFs in those, or none if they are the same. */
typedef struct {
  const double *table;
  int kept;
} Kept;

static void find_kept(const Side *side, size_t first, int used, Kept (*kept)[LANES]) {
  for (int c = 0; c < used; c++)
    for (int a = 0; a < side->num_bundles; a++) {
      int bundle = side->bundles[(first + c) * side->num_bundles + a], row = side->rows[bundle];
      kept[a][c] = (Kept){row < 0 ? NULL : side->table + (size_t)row * side->table_width, side->kept[bundle]};
    }
}

/* Add R^T A C to a patch, where R and C are the tables. A is one lane of a matrix with m columns. */
static void add_reduced(const Side *rows, const Side *columns, Kept R, Kept C, int height, int width,
                        const double *A, size_t m, double *to, size_t step) {
  if (!R.kept || !C.kept) return;
  double line[C.kept];
  for (int k = 0; k < height; k++, A += m * LANES) {
    for (int j = 0; j < C.kept; j++) line[j] = C.table ? 0 : A[j * LANES];
    for (int l = 0; C.table && l < width; l++)
      for (int j = 0; j < C.kept; j++) line[j] += A[l * LANES] * C.table[l * columns->table_width + j];
    for (int i = R.table ? 0 : k; i < (R.table ? R.kept : k + 1); i++) {
      double weight = R.table ? R.table[k * rows->table_width + i] : 1;
      for (int j = 0; weight && j < C.kept; j++) to[(i * step + j) * PARTS] += weight * line[j];
    }
  }
}

/* An entry of three arrays that are numbered in turn, from starts[0], starts[1] and starts[2].
   Their entries are PARTS doubles apart: the compiler is given 2 if PETSc is complex, and else 1. */
INLINE double *entry(double *const *arrays, const int64_t *starts, int32_t index) {
  int which = (index >= starts[1]) + (index >= starts[2]);
  return arrays[which] + (index - starts[which]) * PARTS;
}

/* Map both sides of matrices (row, column, count) and add them to a sparse matrix's values.
   They belong to the sides' cells from `offset` on. pairs has shape (cell, row bundle, column bundle).
   A pair's place in the values is two numbers:
   where its first row starts, and the step to the next. */
int add_matrices(const Side *rows, const Side *columns, int offset, int count, const double *matrices,
                 const int32_t *pairs, const int32_t *places, double *const *values,
                 const int64_t *starts) {
  size_t n = rows->map->size, m = columns->map->size;
  lanes *block = allocate(n * m + work_size(rows->map) + work_size(columns->map));
  if (!block) return 1;
  Kept of_rows[rows->num_bundles][LANES], of_columns[columns->num_bundles][LANES];
  for (int first = offset; first < offset + count; first += LANES) {
    int used = offset + count - first < LANES ? offset + count - first : LANES;
    load(block, matrices + first - offset, n * m, count, used);
    /* The values are far out of cache. Ask for them while the maps are applied. */
    size_t per_cell = (size_t)rows->num_bundles * columns->num_bundles;
    for (size_t p = first * per_cell; p < (first + used) * per_cell; p++)
      __builtin_prefetch(entry(values, starts, places[2 * (size_t)pairs[p]]), 1);
    map_all(rows->map, rows->cells + first, used, block + n * m, block, m, m, 1);
    map_all(columns->map, columns->cells + first, used, block + n * m, block, n, 1, m);
    find_kept(rows, first, used, of_rows);
    find_kept(columns, first, used, of_columns);
    const double *from = (const double *)block;
    for (int a = 0; a < rows->num_bundles; from += (rows->bundle_sizes[a++] - 1) * m * LANES)
      for (int b = 0; b < columns->num_bundles; from += columns->bundle_sizes[b++] * LANES)
        for (int c = 0; c < used; c++) {
          size_t row = (size_t)(first + c) * rows->num_bundles + a;
          Kept R = of_rows[a][c], C = of_columns[b][c];
          const int32_t *place = places + 2 * (size_t)pairs[row * columns->num_bundles + b];
          double *to = entry(values, starts, place[0]);
          if (R.table || C.table)
            add_reduced(rows, columns, R, C, rows->bundle_sizes[a], columns->bundle_sizes[b], from + c, m,
                        to, place[1]);
          else
            for (int i = 0; i < R.kept; i++, to += place[1] * PARTS)
              for (int j = 0; j < C.kept; j++) to[j * PARTS] += from[(i * m + j) * LANES + c];
        }
  }
  free(block);
  return 0;
}

/* A tile of sums fills the registers, but for one row of `right` and one number of `left`. */
enum { ROWS = 4, COLUMNS = REGISTERS > 16 ? 6 : 3, PADDING = 12, DEPTH = 24 };

/* Add `depth` outer products of rows of `left` (depth, n) and `right` (depth, m) to sum (n, m).
   A symmetric sum gets only the tiles that reach its upper triangle. */
static void add_products(const double *left, const lanes *right, int depth, size_t n, size_t m,
                         size_t columns, int symmetric, lanes *sum) {
  for (size_t j = 0; j < columns; j += COLUMNS)
    for (size_t i = 0; i < n && (!symmetric || i < j + COLUMNS); i += ROWS) {
      lanes tile[ROWS][COLUMNS];
      UNROLL for (int a = 0; a < ROWS; a++)
        UNROLL for (int b = 0; b < COLUMNS; b++) tile[a][b] = sum[(i + a) * m + j + b];
      for (int k = 0; k < depth; k++) {
        lanes line[COLUMNS];
        UNROLL for (int b = 0; b < COLUMNS; b++) line[b] = in_register(right[k * m + j + b]);
        UNROLL for (int a = 0; a < ROWS; a++)
          UNROLL for (int b = 0; b < COLUMNS; b++) tile[a][b] += left[k * n + i + a] * line[b];
      }
      UNROLL for (int a = 0; a < ROWS; a++)
        UNROLL for (int b = 0; b < COLUMNS; b++) sum[(i + a) * m + j + b] = tile[a][b];
    }
}

/* See QuadratureSum in kernel.py. */
typedef struct { int32_t test, trial, geometry, factor; } Term;
typedef struct {
  const double *test, *trial;
  const Term *terms;
  int32_t num_terms, points, test_derivatives, trial_derivatives, rows, columns, symmetric;
} Sum;

/* The trial functions at one point, combined by the terms of one test derivative. */
INLINE void mix(const double *trial, size_t m, const lanes *weights, const int *derivatives, int count,
                lanes *mixed) {
  for (size_t j = 0; j < m; j += PADDING) {
    lanes line[PADDING] = {0};
    for (int r = 0; r < count; r++) {
      const double *values = trial + derivatives[r] * m + j;
      UNROLL for (int b = 0; b < PADDING; b++) line[b] += weights[r] * values[b];
    }
    UNROLL for (int b = 0; b < PADDING; b++) mixed[j + b] = line[b];
  }
}

/* `stride` is that of the factors' points. */
int add_quadrature(const Sum *s, int count, int stride, const double *geometry, const double *factors,
                   double *matrices) {
  const size_t P = s->test_derivatives, R = s->trial_derivatives, Q = s->points;
  const size_t n = (s->rows + ROWS - 1) / ROWS * ROWS, m = (s->columns + PADDING - 1) / PADDING * PADDING;
  lanes *sum = allocate(n * m + DEPTH * m + s->num_terms + R);
  if (!sum) return 1;
  lanes *mixed = sum + n * m, *G = mixed + DEPTH * m, *weights = G + s->num_terms;
  int derivatives[R];
  for (int first = 0; first < count; first += LANES) {
    int used = count - first < LANES ? count - first : LANES;
    for (int t = 0; t < s->num_terms; t++)
      load(G + t, geometry + (size_t)s->terms[t].geometry * count + first, 1, count, used);
    memset(sum, 0, n * m * sizeof(lanes));
    const double *at_point = factors + first / GROUP * Q * stride + first % GROUP;
    size_t done = 0, depth = 0;
    for (size_t x = 0; x < Q; x++, at_point += stride)
      for (int t = 0, p = 0; p < P; p++) {
        int found = 0;
        for (; t < s->num_terms && s->terms[t].test == p; t++) {
          const double *factor = at_point + s->terms[t].factor * GROUP;
          const lanes term = G[t] * *(const unaligned *)factor;
          __builtin_prefetch(factor + 3 * stride);
          if (found && derivatives[found - 1] == s->terms[t].trial) weights[found - 1] += term;
          else weights[found] = term, derivatives[found++] = s->terms[t].trial;
        }
        mix(s->trial + x * R * m, m, weights, derivatives, found, mixed + depth * m);
        if (++depth == DEPTH || done + depth == Q * P) {
          add_products(s->test + done * n, mixed, depth, n, m, s->columns, s->symmetric, sum);
          done += depth, depth = 0;
        }
      }
    for (size_t i = 0; i < s->rows; i++) {
      double *row = matrices + i * s->columns * count + first;
      load(mixed, row, s->columns, count, used);
      for (size_t j = 0; j < s->columns; j++) mixed[j] += sum[s->symmetric && j < i ? j * m + i : i * m + j];
      store(row, mixed, s->columns, count, used);
    }
  }
  free(sum);
  return 0;
}
