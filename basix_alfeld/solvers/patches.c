/* Additive Schwarz on many small patches. Patch p has the DOFs dofs[offsets[p]..offsets[p + 1]).
   The inverse of its block is W^T D W, with W unit lower triangular and D diagonal. Each row of W is
   stored after its entry of D and padded to whole vectors, patch after patch. Single
   precision halves the memory and the time, and leaves the product symmetric and definite. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { WIDTH = 8 }; /* as in patches.py */
typedef float singles __attribute__((vector_size(4 * WIDTH), aligned(4)));
typedef double doubles __attribute__((vector_size(8 * WIDTH), aligned(8)));
#define WIDEN(row, v) __builtin_convertvector(((const singles *)(row))[v], doubles)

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
    /* Gaussian elimination on the upper triangle, which records W in the lower one. */
    for (size_t k = 0; k < n; k++) {
      const double *restrict pivot_row = block + k * n;
      double inverse = pivot_row[k] ? 1 / pivot_row[k] : 0;
      *factors++ = inverse;
      for (size_t j = 0; j < (k / WIDTH + 1) * WIDTH; j++) *factors++ = j < k ? pivot_row[j] : j == k;
      for (size_t i = k + 1; i < n; i++) {
        double *restrict row = block + i * n, multiple = pivot_row[i] * inverse;
        if (!multiple) continue;
        for (size_t j = 0; j < k; j++) row[j] -= multiple * pivot_row[j];
        row[k] = -multiple;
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
  int most = largest / WIDTH + 1;
  doubles *load = calloc(2 * most, sizeof(doubles)), *y = load + most;
  if (!load) return 1;
  for (int p = 0; p < count; p++) {
    const int32_t *own = dofs + offsets[p];
    int n = offsets[p + 1] - offsets[p];
    memset(y, 0, (n / WIDTH + 1) * sizeof(doubles));
    for (int i = 0; i < n; i++) ((double *)load)[i] = b[own[i]];
    for (int k = 0; k < n; k++) {
      int length = k / WIDTH + 1;
      double diagonal = *factors++;
      doubles s = {0};
      for (int v = 0; v < length; v++) s += WIDEN(factors, v) * load[v];
      double sum = (((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]))) * diagonal;
      for (int v = 0; v < length; v++) y[v] += WIDEN(factors, v) * sum;
      factors += length * WIDTH;
    }
    for (int i = 0; i < n; i++) x[own[i]] += ((double *)y)[i];
  }
  free(load);
  return 0;
}
