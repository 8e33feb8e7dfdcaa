#include "gamma.h"

#include <math.h>

/* The regularised lower incomplete gamma function is x^a e^-x / Gamma(a + 1) times this series. */
static double
series(double a, double x)
{
    double sum = 1;
    for (double term = 1, n = 1; term > 1e-17 * sum; n++) {
        term *= x / (a + n);
        sum += term;
    }
    return sum;
}

/* Returns the logarithm of the p-quantile, by Newton's method on log P as a function of log x. That function is
 * concave, and the start is below the root, so every step is towards the root and none is past it. */
static double
log_quantile(double a, double log_gamma, double p)
{
    double log_x = (log(p) + log_gamma) / a;
    for (int i = 0; i < 200; i++) {
        double x = exp(log_x), sum = series(a, x);
        double step = (log(p) - (a * log_x - x - log_gamma + log(sum))) * sum / a;
        log_x += step;
        if (step < 1e-13) {
            break;
        }
    }
    return log_x;
}

void
mlx_gamma_rates(double alpha, int32_t n, double *rates)
{
    double log_gamma = lgamma(alpha + 1), below = 0;
    for (int32_t i = 1; i < n; i++) {
        double p = (double) i / n, x = exp(log_quantile(alpha, log_gamma, p));
        /* The proportion of the mean that lies below x is P(alpha + 1, x), here as a multiple of P(alpha, x) = p. */
        double tail = x / (alpha + 1) * series(alpha + 1, x), share = p * tail / (1 + tail);
        rates[i - 1] = n * (share - below);
        below = share;
    }
    rates[n - 1] = n * (1 - below);
}
