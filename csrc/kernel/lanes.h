/* The types of one build: vectors of VECTOR_BYTES, with one site in each lane of REAL_BYTES. */
#pragma once

#if REAL_BYTES == 4
typedef float real;
typedef int32_t integer;
typedef uint32_t natural;
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#define SERIES_TERMS 7
#else
typedef double real;
typedef int64_t integer;
typedef uint64_t natural;
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#define SERIES_TERMS 13
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
#define REGISTERS (VECTOR_BYTES == 64 ? 32 : 16)
#define LN2 0.693147180559945309417

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real any_vec __attribute__((vector_size(VECTOR_BYTES), may_alias)); /* of reals or integers */
typedef integer ivec __attribute__((vector_size(VECTOR_BYTES)));
typedef natural uvec __attribute__((vector_size(VECTOR_BYTES)));

/* INLINE is for functions whose constant arguments must reach their loops, so that arrays of vectors stay in
 * registers. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 20")
