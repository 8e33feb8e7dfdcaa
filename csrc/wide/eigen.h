/* Eigendecompositions of reversible processes, with one class in each lane.
 *
 * Householder reflections make a symmetric matrix tridiagonal, and implicit QR steps with Wilkinson's shift make it
 * diagonal (Golub & Van Loan 2013, section 8.3). A lane that has converged waits unchanged for the others.
 */
#pragma once

#include "rows.h"

#define CLASSES_A_TASK 16
/* An eigenvalue takes about two QR steps, so this limit is generous. */
#define MOST_QR_STEPS 60

/* The original matrix is basis' x this tridiagonal matrix x basis. */
typedef struct {
    vec diagonal[MLX_STATES], below[MLX_STATES], basis[MLX_STATES][MLX_STATES];
} tridiagonal;

/* Sums the rows from `first` on, each times its factor. */
INLINE void
combine(const int n, vec rows[][MLX_STATES], const vec *factors, int first, vec *restrict result)
{
    vec sums[MLX_STATES] = {0};
    for (int i = first; i < n; i++) {
        UNROLL
        for (int j = 0; j < n; j++) {
            sums[j] += factors[i] * rows[i][j];
        }
    }
    memcpy(result, sums, sizeof sums);
}

/* Applies the Householder reflection that zeroes row k beyond column k + 1, and returns the entry in that column. */
INLINE vec
reflect(const int n, vec matrix[][MLX_STATES], vec basis[][MLX_STATES], int k)
{
    vec normal[MLX_STATES], image[MLX_STATES], across[MLX_STATES], square = {0}, along = {0};
    for (int i = k + 2; i < n; i++) {
        square += (normal[i] = matrix[k][i]) * matrix[k][i];
    }
    const ivec is_done = (ivec) (square < DBL_MIN / DBL_EPSILON);
    const vec first = matrix[k][k + 1], neighbour = -with_sign_of(root_of(square + first * first), first);
    normal[k + 1] = first - neighbour;
    const vec scale = choose(is_done, splat(0), root_of(2 / (square + normal[k + 1] * normal[k + 1])));
    for (int i = k + 1; i < n; i++) {
        normal[i] *= scale;
    }
    combine(n, matrix, normal, k + 1, image);
    combine(n, basis, normal, k + 1, across);
    for (int i = k + 1; i < n; i++) {
        along += image[i] * normal[i] / 2;
    }
    for (int i = k + 1; i < n; i++) {
        image[i] -= along * normal[i];
    }
    for (int i = k + 1; i < n; i++) {
        for (int j = k + 1; j < n; j++) {
            matrix[i][j] -= normal[i] * image[j] + image[i] * normal[j];
        }
        UNROLL
        for (int j = 0; j < n; j++) {
            basis[i][j] -= normal[i] * across[j];
        }
    }
    return choose(is_done, first, neighbour);
}

INLINE void
rotate(const int n, vec *restrict a, vec *restrict b, vec cosine, vec sine)
{
    UNROLL
    for (int j = 0; j < n; j++) {
        const vec old = a[j];
        a[j] = cosine * old + sine * b[j];
        b[j] = cosine * b[j] - sine * old;
    }
}

/* The lanes in which rows k and k + 1 are still coupled. What is not a number is not. */
INLINE ivec
is_coupled(const tridiagonal *t, int k)
{
    const vec size = magnitude_of(t->diagonal[k]) + magnitude_of(t->diagonal[k + 1]);
    return (ivec) (magnitude_of(t->below[k]) > DBL_EPSILON / 2 * size + 1e-100);
}

/* Takes one implicit QR step, which chases a bulge down to row `high`. In each lane it starts below the last pair of
 * rows that are no longer coupled. */
INLINE void
qr_step(const int n, tridiagonal *t, int high)
{
    vec *d = t->diagonal, *e = t->below, x = {0}, bulge = {0};
    ivec moves[MLX_STATES], coupled = splat_integer(-1), started = {0};
    for (int k = high - 1; k >= 0; k--) {
        moves[k] = coupled &= is_coupled(t, k);
    }
    const vec half = (d[high - 1] - d[high]) / 2, square = e[high - 1] * e[high - 1];
    const vec shift = d[high] - square / (half + with_sign_of(root_of(half * half + square), half));
    for (int k = 0; k < high; started = moves[k++]) {
        x = choose(started, x, d[k] - shift);
        bulge = choose(started, bulge, e[k]);
        const vec length = root_of(x * x + bulge * bulge);
        const ivec turns = moves[k] & (ivec) (length > 1e-150);
        const vec cosine = choose(turns, x / length, splat(1)), sine = choose(turns, bulge / length, splat(0));
        const vec gap = d[k + 1] - d[k], moved = sine * (sine * gap + 2 * cosine * e[k]);
        if (k > 0) {
            e[k - 1] = choose(started, length, e[k - 1]);
        }
        x = e[k] = cosine * sine * gap + (cosine - sine) * (cosine + sine) * e[k];
        d[k] += moved;
        d[k + 1] -= moved;
        if (k + 1 < high) {
            bulge = sine * e[k + 1];
            e[k + 1] *= cosine;
        }
        rotate(n, t->basis[k], t->basis[k + 1], cosine, sine);
    }
}

INLINE void
diagonalise(const int n, vec matrix[][MLX_STATES], tridiagonal *t)
{
    memset(t, 0, sizeof *t);
    for (int k = 0; k < n; k++) {
        t->basis[k][k] = splat(1);
    }
    for (int k = 0; k < n; k++) {
        t->diagonal[k] = matrix[k][k];
        if (k + 1 < n) {
            t->below[k] = reflect(n, matrix, t->basis, k);
        }
    }
    for (int high = n - 1; high > 0; high--) {
        for (int step = 0; step < MOST_QR_STEPS && any_lane(is_coupled(t, high - 1)); step++) {
            qr_step(n, t, high);
        }
    }
}

/* Loads the symmetric matrices that are similar to the rate matrices of the classes from `first` on. */
static void
load_symmetric(const mlx_processes *given, int32_t first, vec *roots, vec matrix[][MLX_STATES])
{
    const size_t n = (size_t) given->n_states, n_pairs = n * (n - 1) / 2;
    vec profile[MLX_STATES], leaving[MLX_STATES] = {0}, rate = {0};
    size_t classes[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        classes[lane] = (size_t) (first + lane < given->n_classes ? first + lane : first);
        for (size_t a = 0; a < n; a++) {
            profile[a][lane] = given->profiles[classes[lane] * n + a];
        }
    }
    for (size_t a = 0, pair = 0; a < n; a++) {
        roots[a] = root_of(profile[a]);
        for (size_t b = 0; b < a; b++, pair++) {
            vec exchangeability = splat(given->exchangeabilities[pair]);
            for (int lane = 0; !given->share_exchangeabilities && lane < LANES; lane++) {
                exchangeability[lane] = given->exchangeabilities[classes[lane] * n_pairs + pair];
            }
            leaving[a] += exchangeability * profile[b];
            leaving[b] += exchangeability * profile[a];
            matrix[a][b] = exchangeability * roots[a] * roots[b];
        }
    }
    for (size_t a = 0; a < n; a++) {
        rate += profile[a] * leaving[a];
    }
    const vec inverse = 1 / rate;
    for (size_t a = 0; a < n; a++) {
        matrix[a][a] = -leaving[a] * inverse;
        for (size_t b = 0; b < a; b++) {
            matrix[b][a] = matrix[a][b] *= inverse;
        }
    }
}

/* Writes one lane's result, in the ascending order of the eigenvalues. The last is zero but for rounding. */
static void
write_spectrum(int n, const tridiagonal *t, int lane, double *eigenvalues, double *basis)
{
    int order[MLX_STATES];
    for (int k = 0; k < n; k++) {
        int place = k;
        for (; place > 0 && t->diagonal[order[place - 1]][lane] > t->diagonal[k][lane]; place--) {
            order[place] = order[place - 1];
        }
        order[place] = k;
    }
    for (int k = 0; k < n; k++) {
        const double value = t->diagonal[order[k]][lane];
        eigenvalues[k] = value > 0 || k == n - 1 ? 0 : value;
        for (int a = 0; a < n; a++) {
            basis[k * n + a] = t->basis[order[k]][a][lane];
        }
    }
}

typedef struct {
    const mlx_processes *given;
    double *eigenvalues, *bases;
} decomposition;

static int
decompose_some(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const decomposition *d = context;
    const int n = d->given->n_states;
    const mlx_range classes = mlx_items_of(task, d->given->n_classes, CLASSES_A_TASK);
    vec roots[MLX_STATES], matrix[MLX_STATES][MLX_STATES];
    tridiagonal t;
    for (int32_t first = classes.first; first < classes.stop; first += LANES) {
        load_symmetric(d->given, first, roots, matrix);
        n == MLX_STATES ? diagonalise(MLX_STATES, matrix, &t) : diagonalise(n < MLX_STATES ? n : 0, matrix, &t);
        for (int k = 0; k < n; k++) {
            for (int a = 0; a < n; a++) {
                t.basis[k][a] *= roots[a];
            }
        }
        for (int lane = 0; lane < LANES && first + lane < classes.stop; lane++) {
            const size_t start = (size_t) (first + lane) * (size_t) n;
            write_spectrum(n, &t, lane, d->eigenvalues + start, d->bases + start * (size_t) n);
        }
    }
    return MLX_OK;
}

static int
decompose(mlx_team *team, const mlx_processes *processes, double *eigenvalues, double *bases)
{
    decomposition d = {processes, eigenvalues, bases};
    return mlx_team_run(team, mlx_count_tasks(processes->n_classes, CLASSES_A_TASK), decompose_some, &d);
}
