/* The processor's own vector of doubles. Loops work on that many cells at once. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
enum { LANES = 8, REGISTERS = 32 };
#elif defined(__AVX__)
enum { LANES = 4, REGISTERS = 16 };
#elif defined(__aarch64__)
enum { LANES = 2, REGISTERS = 32 };
#else
enum { LANES = 2, REGISTERS = 16 };
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 8")
#endif

INLINE lanes *allocate(size_t count) { return aligned_alloc(64, (count / 4 + 1) * 4 * sizeof(lanes)); }

int lanes_in_use(void) { return LANES; }
