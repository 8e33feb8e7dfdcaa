#include "eigen.h"

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

#define N MLX_STATES
/* An eigenvalue takes about two QR steps, so this limit is generous. */
#define MOST_STEPS (30 * N)

/* The original matrix is basis' x this tridiagonal matrix x basis. */
typedef struct {
    double diagonal[N], below[N - 1], basis[N][N];
} tridiagonal;

/* Sums the rows from `first` on, each times its factor. */
static void
combine(double rows[N][N], const double *factors, int first, double *restrict result)
{
    double sums[N] = {0};
    for (int i = first; i < N; i++) {
        _Pragma("GCC unroll 20") for (int j = 0; j < N; j++) {
            sums[j] += factors[i] * rows[i][j];
        }
    }
    memcpy(result, sums, sizeof sums);
}

/* Applies the Householder reflection that zeroes row k beyond column k + 1, and returns the entry in that column. */
static double
reflect(double matrix[N][N], double basis[N][N], int k)
{
    double normal[N] = {0}, image[N], across[N], square = 0, along = 0;
    for (int i = k + 2; i < N; i++) {
        square += (normal[i] = matrix[k][i]) * matrix[k][i];
    }
    const double first = matrix[k][k + 1], neighbour = -copysign(sqrt(square + first * first), first);
    if (square < DBL_MIN / DBL_EPSILON) {
        return first;
    }
    normal[k + 1] = first - neighbour;
    const double scale = sqrt(2 / (square + normal[k + 1] * normal[k + 1]));
    for (int i = 0; i < N; i++) {
        normal[i] *= scale;
    }
    combine(matrix, normal, k + 1, image);
    combine(basis, normal, k + 1, across);
    for (int i = k + 1; i < N; i++) {
        along += image[i] * normal[i] / 2;
    }
    for (int i = 0; i < N; i++) {
        image[i] -= along * normal[i];
    }
    for (int i = k + 1; i < N; i++) {
        for (int j = 0; j < N; j++) {
            matrix[i][j] -= normal[i] * image[j] + image[i] * normal[j];
        }
        for (int j = 0; j < N; j++) {
            basis[i][j] -= normal[i] * across[j];
        }
    }
    return neighbour;
}

static void
rotate(double *restrict a, double *restrict b, double cosine, double sine)
{
    for (int j = 0; j < N; j++) {
        const double old = a[j];
        a[j] = cosine * old + sine * b[j];
        b[j] = cosine * b[j] - sine * old;
    }
}

/* Takes one implicit QR step, which chases a bulge from row `low` to row `high`. */
static void
qr_step(tridiagonal *t, int low, int high)
{
    double *d = t->diagonal, *e = t->below;
    const double half = (d[high - 1] - d[high]) / 2, square = e[high - 1] * e[high - 1];
    double x = d[low] - d[high] + square / (half + copysign(sqrt(half * half + square), half)), bulge = e[low];
    for (int k = low; k < high; k++) {
        const double length = sqrt(x * x + bulge * bulge);
        const double cosine = length > 1e-150 ? x / length : 1, sine = length > 1e-150 ? bulge / length : 0;
        const double gap = d[k + 1] - d[k], moved = sine * (sine * gap + 2 * cosine * e[k]);
        if (k > low) {
            e[k - 1] = length;
        }
        x = e[k] = cosine * sine * gap + (cosine - sine) * (cosine + sine) * e[k];
        d[k] += moved;
        d[k + 1] -= moved;
        if (k + 1 < high) {
            bulge = sine * e[k + 1];
            e[k + 1] *= cosine;
        }
        rotate(t->basis[k], t->basis[k + 1], cosine, sine);
    }
}

static bool
splits_after(const tridiagonal *t, int k)
{
    return fabs(t->below[k]) <= DBL_EPSILON / 2 * (fabs(t->diagonal[k]) + fabs(t->diagonal[k + 1])) + 1e-100;
}

void
mlx_eigen(double matrix[N][N], double values[N])
{
    tridiagonal t = {0};
    int order[N];
    for (int k = 0; k < N; k++) {
        t.basis[k][k] = 1;
    }
    for (int k = 0; k < N; k++) {
        t.diagonal[k] = matrix[k][k];
        if (k + 1 < N) {
            t.below[k] = reflect(matrix, t.basis, k);
        }
    }
    for (int high = N - 1, n_steps = 0; high > 0 && n_steps < MOST_STEPS;) {
        int low = high;
        while (low > 0 && !splits_after(&t, low - 1)) {
            low--;
        }
        if (low < high) {
            qr_step(&t, low, high);
            n_steps++;
        } else {
            high--;
        }
    }
    for (int k = 0; k < N; k++) {
        int place = k;
        for (; place > 0 && t.diagonal[order[place - 1]] > t.diagonal[k]; place--) {
            order[place] = order[place - 1];
        }
        order[place] = k;
    }
    for (int k = 0; k < N; k++) {
        values[k] = t.diagonal[order[k]];
        memcpy(matrix[k], t.basis[order[k]], sizeof matrix[k]);
    }
}
