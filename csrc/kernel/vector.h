/* The few functions on vectors that the compiler lacks. */
#pragma once

#include "lanes.h"

INLINE vec
splat(real x)
{
    return x - (vec){0};
}

INLINE ivec
splat_integer(integer x)
{
    return x - (ivec){0};
}

INLINE ivec
choose_integer(ivec mask, ivec a, ivec b)
{
    return (a & mask) | (b & ~mask);
}

INLINE vec
choose(ivec mask, vec a, vec b)
{
    return (vec) choose_integer(mask, (ivec) a, (ivec) b);
}

INLINE vec
at_least(vec x, real low)
{
    return choose((ivec) (x > low), x, splat(low));
}

/* Returns 1 / frequency, and zero for a state that the alphabet lacks. */
INLINE vec
inverse_of(vec frequency)
{
    return choose((ivec) (frequency > 0), 1 / frequency, splat(0));
}

INLINE double
sum_lanes(vec x)
{
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) {
        sum += x[lane];
    }
    return sum;
}

/* Returns the floor of log2(x) for x > 0, and -EXPONENT_BIAS for zero. */
INLINE ivec
exponent_of(vec x)
{
    return (ivec) ((uvec) x >> MANTISSA_BITS) - EXPONENT_BIAS;
}

/* Returns 2^n, where n is a normal number's exponent; -EXPONENT_BIAS gives zero. */
INLINE vec
power_of_two(ivec n)
{
    return (vec) ((uvec) (n + EXPONENT_BIAS) << MANTISSA_BITS);
}

/* Returns 2^n for any n. Below the range it gives zero, and above it a number that still leaves room for sums. */
INLINE vec
bounded_power_of_two(ivec n)
{
    const ivec low = splat_integer(-EXPONENT_BIAS), high = splat_integer(EXPONENT_BIAS - 27);
#if VECTOR_BYTES == 16
    n = choose_integer((ivec) (n > low), n, low);
    return power_of_two(choose_integer((ivec) (n < high), n, high));
#elif VECTOR_BYTES == 32
    /* An exponent fits in 32 bits, and power_of_two shifts out the upper half of a wider lane. */
    return power_of_two((ivec) _mm256_min_epi32(_mm256_max_epi32((__m256i) n, (__m256i) low), (__m256i) high));
#else
    return power_of_two((ivec) _mm512_min_epi32(_mm512_max_epi32((__m512i) n, (__m512i) low), (__m512i) high));
#endif
}

/* Adding this to a small number leaves that number, rounded to an integer, in the low bits of the sum. */
#define ROUNDER ((real) 1.5 * (real) ((integer) 1 << MANTISSA_BITS))

/* Returns exp(x) - 1 for x <= 0, and stores exp(x); both keep their relative precision. */
INLINE vec
vector_expm1(vec x, vec *exponential)
{
    x = at_least(x, (real) ((8 - EXPONENT_BIAS) * LN2));
    vec shifted = x * (real) (1 / LN2) + ROUNDER, n = shifted - ROUNDER;
    /* ln 2 is split into two parts, the first short enough for its product with n to be exact. */
    vec r = (x - n * (real) 0.693359375) + n * (real) 2.121944400546905827679e-4;
    vec series = splat(1);
    UNROLL
    for (int k = SERIES_TERMS; k > 1; k--) {
        series = 1 + series * (r * (real) (1.0 / k));
    }
    vec power = power_of_two((ivec) shifted - (ivec) splat(ROUNDER)), rest = power * (series * r);
    *exponential = rest + power;
    return rest + (power - 1);
}

/* Returns log(x) for positive normal x, by the series of 2 atanh((m - 1) / (m + 1)) on a mantissa m near one. */
INLINE vec
vector_log(vec x)
{
    ivec n = exponent_of(x * (real) 1.4142135623730951);
    vec m = x * power_of_two(-n), z = (m - 1) / (m + 1), series = splat(0);
    UNROLL
    for (int k = SERIES_TERMS - 3; k >= 0; k--) {
        series = series * (z * z) + (real) (2.0 / (2 * k + 1));
    }
    return z * series + ((vec) (n + (ivec) splat(ROUNDER)) - ROUNDER) * (real) LN2;
}

/* Returns row[code] in each lane, for a row of N_CODES values. */
INLINE vec
look_up(const real *row, ivec codes)
{
#if HAS_FEW_STATES && VECTOR_BYTES == 64 && REAL_BYTES == 4
    return _mm512_permutexvar_ps((__m512i) codes, _mm512_castps256_ps512(_mm256_loadu_ps(row)));
#elif HAS_FEW_STATES && VECTOR_BYTES == 64
    return _mm512_permutexvar_pd((__m512i) codes, _mm512_loadu_pd(row));
#elif HAS_FEW_STATES && VECTOR_BYTES == 32 && REAL_BYTES == 4
    return _mm256_permutevar8x32_ps(_mm256_loadu_ps(row), (__m256i) codes);
#elif HAS_FEW_STATES && VECTOR_BYTES == 32
    /* Each double is moved as its two halves. */
    const __m256i halves = (__m256i) (codes << 1 | codes << 33 | (integer) 1 << 32);
    const __m256 low = _mm256_permutevar8x32_ps((__m256) _mm256_loadu_pd(row), halves);
    const __m256 high = _mm256_permutevar8x32_ps((__m256) _mm256_loadu_pd(row + 4), halves);
    return _mm256_blendv_pd((__m256d) low, (__m256d) high, (__m256d) ((uvec) codes << 61));
#elif VECTOR_BYTES == 64 && REAL_BYTES == 4
    return _mm512_permutex2var_ps(_mm512_loadu_ps(row), (__m512i) codes,
                                  _mm512_castps256_ps512(_mm256_loadu_ps(row + 16)));
#elif VECTOR_BYTES == 64
    __m512d low = _mm512_permutex2var_pd(_mm512_loadu_pd(row), (__m512i) codes, _mm512_loadu_pd(row + 8));
    __mmask8 high = _mm512_test_epi64_mask((__m512i) codes, _mm512_set1_epi64(16));
    return _mm512_mask_permutexvar_pd(low, high, (__m512i) codes, _mm512_loadu_pd(row + 16));
#elif VECTOR_BYTES == 32 && REAL_BYTES == 4
    __m256 low = _mm256_permutevar8x32_ps(_mm256_loadu_ps(row), (__m256i) codes);
    __m256 middle = _mm256_permutevar8x32_ps(_mm256_loadu_ps(row + 8), (__m256i) codes);
    __m256 high = _mm256_permutevar8x32_ps(_mm256_loadu_ps(row + 16), (__m256i) codes);
    return _mm256_blendv_ps(_mm256_blendv_ps(low, middle, (__m256) (codes << 28)), high, (__m256) (codes << 27));
#elif LANES == 4
    return (vec){row[codes[0]], row[codes[1]], row[codes[2]], row[codes[3]]};
#else
    return (vec){row[codes[0]], row[codes[1]]};
#endif
}

/* Returns a + b in the lanes where `sets` has the bit, and a in the others. */
INLINE vec
add_where_bit(ivec sets, int bit, vec a, vec b)
{
#if VECTOR_BYTES == 64 && REAL_BYTES == 4
    return _mm512_mask_add_ps(a, _mm512_test_epi32_mask((__m512i) sets, _mm512_set1_epi32(1 << bit)), a, b);
#elif VECTOR_BYTES == 64
    return _mm512_mask_add_pd(a, _mm512_test_epi64_mask((__m512i) sets, _mm512_set1_epi64(1 << bit)), a, b);
#else
    return a + (vec) ((ivec) b & -(ivec) ((uvec) sets >> bit & 1));
#endif
}

/* These list the lanes of two vectors alternately, from lane i of each on. */
#define ZIP_2(i) i, i + LANES
#define ZIP_4(i) ZIP_2(i), ZIP_2(i + 1)
#define ZIP_8(i) ZIP_4(i), ZIP_4(i + 2)
#define ZIP_16(i) ZIP_8(i), ZIP_8(i + 4)
#if LANES == 16
#define ZIP_LANES ZIP_16
#elif LANES == 8
#define ZIP_LANES ZIP_8
#elif LANES == 4
#define ZIP_LANES ZIP_4
#else
#define ZIP_LANES ZIP_2
#endif
#ifdef __clang__
#define ZIP(a, b, i) __builtin_shufflevector(a, b, ZIP_LANES(i))
#else
#define ZIP(a, b, i) __builtin_shuffle(a, b, (ivec){ZIP_LANES(i)})
#endif

/* Transposes the square whose rows are `stride` vectors apart. */
INLINE void
transpose(const any_vec *from, size_t stride, vec to[LANES])
{
    UNROLL
    for (int i = 0; i < LANES; i++) {
        to[i] = from[(size_t) i * stride];
    }
    UNROLL
    for (int round = 0; round < __builtin_ctz(LANES); round++) {
        vec zipped[LANES];
        UNROLL
        for (int i = 0; i < LANES / 2; i++) {
            zipped[2 * i] = ZIP(to[i], to[i + LANES / 2], 0);
            zipped[2 * i + 1] = ZIP(to[i], to[i + LANES / 2], LANES / 2);
        }
        UNROLL
        for (int i = 0; i < LANES; i++) {
            to[i] = zipped[i];
        }
    }
}
