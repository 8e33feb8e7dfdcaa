/* The types of one build: vectors of VECTOR_BYTES, with one site in each lane of REAL_BYTES, for N_STATES. */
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
#define HAS_FEW_STATES (N_STATES < MLX_STATES)
#define N_CODES (HAS_FEW_STATES ? MLX_FEW_CODES : MLX_CODES)
#define MISSING (N_CODES - 1)
#define LN2 0.693147180559945309417

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real any_vec __attribute__((vector_size(VECTOR_BYTES), may_alias)); /* of reals or integers */
typedef integer ivec __attribute__((vector_size(VECTOR_BYTES)));
typedef natural uvec __attribute__((vector_size(VECTOR_BYTES)));

/* INLINE is for functions whose constant arguments must reach their loops, so that arrays of vectors stay in
 * registers. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")
/* A loop over the states whose body fills the registers. It is unrolled only if they are few. */
#if HAS_FEW_STATES
#define ROLLED UNROLL
#else
#define ROLLED _Pragma("GCC unroll 1")
#endif
