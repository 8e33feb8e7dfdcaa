/* Rows of doubles over the states, as vectors. A row is zero beyond its alphabet, unless its user says otherwise. */
#pragma once

#include "../kernel/vector.h"

#define N_VECTORS ((MLX_STATES + LANES - 1) / LANES)
#define EACH_VECTOR(v) UNROLL for (int v = 0; v < N_VECTORS; v++)
/* For costly work, which a small alphabet need not do on its padding. */
#define EACH_USED_VECTOR(v, n_states) for (int v = 0; v * LANES < (n_states); v++)

typedef union {
    vec of[N_VECTORS];
    double at[N_VECTORS * LANES];
} row;

typedef double loose_vec __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));

/* Memory for n items that hold vectors. It is not zeroed. */
static void *
allocate(size_t n, size_t item_bytes)
{
    return aligned_alloc(MLX_ALIGNMENT, (n * item_bytes / MLX_ALIGNMENT + 1) * MLX_ALIGNMENT);
}

/* Loads up to n values, and fills the other lanes with zeros. */
INLINE vec
load_some(const double *values, int32_t n)
{
#if VECTOR_BYTES == 64
    return _mm512_maskz_loadu_pd(n >= LANES ? 0xff : n > 0 ? (__mmask8) ((1 << n) - 1) : 0, values);
#else
    if (n >= LANES) {
        return *(const loose_vec *) values;
    }
    vec loaded = {0};
    for (int lane = 0; lane < n; lane++) {
        loaded[lane] = values[lane];
    }
    return loaded;
#endif
}

INLINE row
row_from(int n_states, const double *values)
{
    row loaded;
    EACH_VECTOR(v) {
        loaded.of[v] = load_some(values + (v * LANES < n_states ? v * LANES : 0), n_states - v * LANES);
    }
    return loaded;
}

INLINE vec
greater_of(vec a, vec b)
{
    return choose((ivec) (a > b), a, b);
}

INLINE vec
magnitude_of(vec x)
{
    return (vec) ((uvec) x << 1 >> 1);
}

INLINE vec
with_sign_of(vec magnitude, vec sign)
{
    return (vec) ((uvec) magnitude | (uvec) sign >> 63 << 63);
}

INLINE vec
root_of(vec x)
{
#if VECTOR_BYTES == 64
    return _mm512_sqrt_pd(x);
#elif VECTOR_BYTES == 32
    return _mm256_sqrt_pd(x);
#else
    return (vec){sqrt(x[0]), sqrt(x[1])};
#endif
}

INLINE double
total_of(vec x)
{
#if VECTOR_BYTES == 64
    return _mm512_reduce_add_pd(x);
#elif VECTOR_BYTES == 32
    return (x[0] + x[2]) + (x[1] + x[3]);
#else
    return x[0] + x[1];
#endif
}

INLINE double
greatest_of(vec x)
{
#if VECTOR_BYTES == 64
    return _mm512_reduce_max_pd(x);
#else
    double most = x[0];
    for (int lane = 1; lane < LANES; lane++) {
        most = x[lane] > most ? x[lane] : most;
    }
    return most;
#endif
}

INLINE bool
any_lane(ivec mask)
{
    return total_of(choose(mask, splat(1), splat(0))) > 0;
}

/* Returns exp(x) for x <= 0, and zero where that is negligible beside one. */
INLINE vec
exponential_of(vec x)
{
    vec exponential;
    vector_expm1(x, &exponential);
    return choose((ivec) (x > -200), exponential, splat(0));
}

/* Returns the logarithm of the gamma function for x > 0, by Stirling's series at x + 8. The error is about 1e-12. */
INLINE vec
log_gamma_of(vec x)
{
    const vec pairs = x * (x + 7), rising = (pairs * (pairs + 6)) * ((pairs + 10) * (pairs + 12));
    const vec y = x + 8, inverse = 1 / y, square = inverse * inverse;
    const vec series = 1.0 / 12 - square * (1.0 / 360 - square * (1.0 / 1260 - square * (1.0 / 1680 - square / 1188)));
    return (y - 0.5) * vector_log(y) - y + 0.91893853320467274 + inverse * series - vector_log(rising);
}

/* The C library's lgamma sets a global, and so is not for threads. */
static double
log_gamma(double x)
{
    return log_gamma_of(splat(x))[0];
}

INLINE double
sum_of(const row *x)
{
    vec sum = {0};
    EACH_VECTOR(v) {
        sum += x->of[v];
    }
    return total_of(sum);
}

INLINE double
dot(const row *a, const row *b)
{
    vec sum = {0};
    EACH_VECTOR(v) {
        sum += a->of[v] * b->of[v];
    }
    return total_of(sum);
}

static double
combine_rows(int32_t n, const double rows[][MLX_PADDED_STATES], const double *factors, double sums[MLX_PADDED_STATES])
{
    row even = {0}, odd = {0};
    for (int32_t i = 0; i < n; i += 2) {
        const int32_t next = i + (i + 1 < n);
        const double factor = next > i ? factors[next] : 0;
        EACH_VECTOR(v) {
            even.of[v] += factors[i] * ((const loose_vec *) rows[i])[v];
            odd.of[v] += factor * ((const loose_vec *) rows[next])[v];
        }
    }
    vec most = splat(-INFINITY);
    EACH_VECTOR(v) {
        most = greater_of(most, ((loose_vec *) sums)[v] = even.of[v] + odd.of[v]);
    }
    return greatest_of(most);
}
