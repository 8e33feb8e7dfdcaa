/* The one kernel source. setup.py compiles it for each VECTOR_BYTES and N_STATES: with the driver of sweeps for each
 * REAL_BYTES, and with that of stores. KERNEL_NAME or STORE_NAME is then one of the names that entry.h lists. */
#include "entry.h"

#if MLX_X86 || VECTOR_BYTES == 16

#include <math.h>
#include <stdatomic.h>
#include <string.h>

#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

#if defined(__clang__) && VECTOR_BYTES == 64
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), apply_to = function)
#elif defined(__clang__) && VECTOR_BYTES == 32
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#elif VECTOR_BYTES == 32
#pragma GCC target("avx2,fma")
#endif

#include "vector.h"

#ifdef STORE_NAME
#pragma GCC diagnostic ignored "-Wunused-function"
#include "stored.h"
#else
#include "driver.h"
#endif

#if defined(__clang__) && VECTOR_BYTES > 16
#pragma clang attribute pop
#endif

#endif
