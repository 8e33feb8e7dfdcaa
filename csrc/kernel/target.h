/* Gives the functions that follow the instruction set of VECTOR_BYTES, until END_TARGET. */
#pragma once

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

#if defined(__clang__) && VECTOR_BYTES > 16
#define END_TARGET _Pragma("clang attribute pop")
#else
#define END_TARGET
#endif
