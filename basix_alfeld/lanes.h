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

enum { GROUP = 24 }; /* cells, as in compiled.py */

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 12")
#endif

/* GCC would rather load a vector again for each of its uses than fill the last registers. */
INLINE lanes in_register(lanes value) {
#ifdef __x86_64__
  __asm__("" : "+v"(value));
#endif
  return value;
}

INLINE lanes *allocate(size_t count) { return aligned_alloc(64, (count / 4 + 1) * 4 * sizeof(lanes)); }

int lanes_in_use(void) { return LANES; }
