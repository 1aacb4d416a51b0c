/* Additive Schwarz on many small patches, LANES of them at once. Group g has offsets[g + 1] -
   offsets[g] rows of DOFs, one patch to a lane, and the DOF -1 pads the smaller patches.

   The inverse of a patch's block is W^T D W, with W unit lower triangular and D diagonal. Each row
   of W is stored with its entry of D in place of the 1. Single precision halves the memory and the
   time, and leaves the product symmetric and definite. */

#include "../../lanes.h"

typedef float singles __attribute__((vector_size(4 * LANES), aligned(4)));
#define WIDEN(value) __builtin_convertvector(value, lanes)

/* Gaussian elimination on the upper triangle of a block, which records W in the lower one. */
static void factorise(double *block, size_t n, float *factors) {
  for (size_t k = 0; k < n; k++) {
    const double *restrict pivot_row = block + k * n;
    double inverse = pivot_row[k] ? 1 / pivot_row[k] : 0;
    for (size_t j = 0; j <= k; j++, factors += LANES) *factors = j < k ? pivot_row[j] : inverse;
    for (size_t i = k + 1; i < n; i++) {
      double *restrict row = block + i * n, multiple = pivot_row[i] * inverse;
      if (!multiple) continue;
      for (size_t j = 0; j < k; j++) row[j] -= multiple * pivot_row[j];
      row[k] = -multiple;
      for (size_t j = i; j < n; j++) row[j] -= multiple * pivot_row[j];
    }
  }
}

/* Factorise the symmetric parts of the patches' blocks of a CSR matrix with `size` rows. */
int factorise_patches(int count, int largest, const int64_t *offsets, const int32_t *dofs, int size,
                      const int32_t *starts, const int32_t *columns, const double *values,
                      float *factors) {
  double *block = malloc(((size_t)largest * largest + 1) * sizeof(double));
  int32_t *place = calloc(size + 1, sizeof(int32_t)); /* in the patch, from 1 */
  if (!block || !place) return free(block), free(place), 1;
  for (int g = 0; g < count; g++) {
    size_t n = offsets[g + 1] - offsets[g];
    for (int lane = 0; lane < LANES; lane++) {
      const int32_t *own = dofs + offsets[g] * LANES + lane;
      size_t used = 0;
      for (; used < n && own[used * LANES] >= 0; used++) place[own[used * LANES]] = used + 1;
      memset(block, 0, n * n * sizeof(double));
      for (size_t i = 0; i < used; i++)
        for (int32_t e = starts[own[i * LANES]]; e < starts[own[i * LANES] + 1]; e++)
          if (place[columns[e]]) {
            size_t j = place[columns[e]] - 1;
            block[i < j ? i * n + j : j * n + i] += i == j ? values[e] : values[e] / 2;
          }
      for (size_t i = 0; i < used; i++) place[own[i * LANES]] = 0;
      factorise(block, n, factors + lane);
    }
    factors += n * (n + 1) / 2 * LANES;
  }
  free(block), free(place);
  return 0;
}

/* Add each patch's solution for the right-hand side b to x. The patches see both in `units`. */
int solve_patches(int count, int largest, const int64_t *offsets, const int32_t *dofs,
                  const singles *factors, const double *units, const double *b, double *x) {
  lanes *load = allocate(2 * (size_t)largest), *y = load + largest;
  if (!load) return 1;
  for (int g = 0; g < count; g++) {
    const int32_t *own = dofs + offsets[g] * LANES;
    int n = offsets[g + 1] - offsets[g];
    for (int i = 0; i < n * LANES; i++) ((double *)load)[i] = own[i] < 0 ? 0 : units[own[i]] * b[own[i]];
    for (int k = 0; k < n; factors += ++k) {
      lanes even = load[k], odd = {0}; /* two sums, so that one need not wait for the other */
      int j = 0;
      for (; j + 1 < k; j += 2) even += WIDEN(factors[j]) * load[j], odd += WIDEN(factors[j + 1]) * load[j + 1];
      if (j < k) odd += WIDEN(factors[j]) * load[j];
      const lanes sum = y[k] = (even + odd) * WIDEN(factors[k]);
      for (j = 0; j < k; j++) y[j] += WIDEN(factors[j]) * sum, __builtin_prefetch(factors + 2 * k + j);
    }
    for (int i = 0; i < n * LANES; i++)
      if (own[i] >= 0) x[own[i]] += units[own[i]] * ((double *)y)[i];
  }
  free(load);
  return 0;
}
