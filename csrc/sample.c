#include "sample.h"

#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

/* The multiples of this number cover the unit interval more evenly than random numbers would. */
#define GOLDEN_RATIO 0.6180339887498949

typedef struct {
    double *totals; /* of all components' posteriors */
    double *scales; /* the factors that turn a posterior into its chance of being drawn */
    double *sums;   /* of chances since the last draw */
    double *kept;   /* the sums of the drawn terms' posteriors, each divided by its chance */
} by_pattern;

static void
add_rows(const double *terms, size_t n_patterns, int32_t n_rows, const int32_t *rows, double *restrict sums)
{
    for (int32_t i = 0; i < n_rows; i++) {
        const double *row = terms + (size_t) (rows ? rows[i] : i) * n_patterns;
        for (size_t p = 0; p < n_patterns; p++) {
            sums[p] += row[p];
        }
    }
}

static double
expected_draws(const mlx_sample *s, const double *terms, const double *scales, double *restrict sums)
{
    const size_t n = (size_t) s->n_patterns;
    double total = 0;
    memset(sums, 0, n * sizeof *sums);
    for (int32_t i = 0; i < s->n_eligible; i++) {
        const double *row = terms + (size_t) s->eligible[i] * n;
        for (size_t p = 0; p < n; p++) {
            double chance = row[p] * scales[p];
            sums[p] += chance < 1 ? chance : 1;
        }
    }
    for (size_t p = 0; p < n; p++) {
        total += sums[p];
    }
    return total;
}

static void
set_scales(const mlx_sample *s, const double *terms, by_pattern *b)
{
    const size_t n = (size_t) s->n_patterns;
    add_rows(terms, n, s->n_components, NULL, b->totals);
    add_rows(terms, n, s->n_eligible, s->eligible, b->scales);
    for (size_t p = 0; p < n; p++) {
        b->scales[p] = b->scales[p] > 1e-280 ? s->counts[p] / (s->threshold * b->scales[p]) : 0;
    }
    /* The threshold is not raised beyond a half, so that every pattern is sure to keep a term. */
    for (double threshold = s->threshold; s->n_eligible > s->most && threshold < 0.25;) {
        double excess = expected_draws(s, terms, b->scales, b->sums) / (s->most * (double) n);
        if (!(excess > 1)) {
            break;
        }
        double rise = fmin(1.2 * excess, 0.5 / threshold);
        threshold *= rise;
        for (size_t p = 0; p < n; p++) {
            b->scales[p] /= rise;
        }
    }
}

static int32_t
draw_row(double *row, size_t n_patterns, by_pattern *b)
{
    int32_t n_drawn = 0;
    for (size_t p = 0; p < n_patterns; p++) {
        double posterior = row[p], chance = posterior * b->scales[p];
        chance = chance < 1 ? chance : 1;
        row[p] = 0;
        if ((b->sums[p] += chance) >= 1) {
            b->sums[p] -= 1;
            row[p] = 1 / chance;
            b->kept[p] += posterior * row[p];
            n_drawn++;
        }
    }
    return n_drawn;
}

static int32_t
draw_rows(const mlx_sample *s, double *terms, by_pattern *b, bool *is_eligible)
{
    const size_t n = (size_t) s->n_patterns;
    int32_t n_drawn = 0;
    for (size_t p = 0; p < n; p++) {
        double start = ((double) s->first_pattern + (double) p + 1) * GOLDEN_RATIO;
        b->sums[p] = start - floor(start);
    }
    for (int32_t i = 0; i < s->n_eligible; i++) {
        is_eligible[s->eligible[i]] = true;
        n_drawn += draw_row(terms + (size_t) s->eligible[i] * n, n, b);
    }
    for (size_t p = 0; p < n; p++) {
        double correction = b->totals[p] / b->kept[p];
        b->kept[p] = isfinite(correction) ? correction : 1;
    }
    for (int32_t c = 0; c < s->n_components; c++, terms += n) {
        for (size_t p = 0; p < n; p++) {
            terms[p] = is_eligible[c] ? terms[p] * b->kept[p] : 0;
        }
    }
    return n_drawn;
}

int32_t
mlx_sample_draw(const mlx_sample *s, double *terms)
{
    const size_t n = (size_t) s->n_patterns;
    double *memory = calloc(4 * n + 1, sizeof *memory);
    bool *is_eligible = calloc((size_t) s->n_components + 1, sizeof *is_eligible);
    int32_t n_drawn = MLX_ERR_NO_MEMORY;
    if (memory && is_eligible) {
        by_pattern b = {memory, memory + n, memory + 2 * n, memory + 3 * n};
        set_scales(s, terms, &b);
        n_drawn = draw_rows(s, terms, &b, is_eligible);
    }
    free(memory);
    free(is_eligible);
    return n_drawn;
}

void
mlx_sample_list(int32_t n_components, int32_t n_patterns, const double *terms, int32_t *starts, uint16_t *patterns,
                double *factors)
{
    int32_t n = starts[0] = 0;
    for (int32_t c = 0; c < n_components; starts[++c] = n) {
        for (int32_t p = 0; p < n_patterns; p++, terms++) {
            if (*terms != 0) {
                patterns[n] = (uint16_t) p;
                factors[n++] = *terms;
            }
        }
    }
}
