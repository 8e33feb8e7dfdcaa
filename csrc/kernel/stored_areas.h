/* A store's operations for areas, each of which has its own profiles. */
#pragma once

#include "stored_sites.h"

/* Takes a message from one area into the next. A message that points away from the root is the joint probability of a
 * state and of the data behind it, divided by the state's frequency in the current area. It travels within an area like
 * any other message, so only the crossing needs an operation of its own. */
static void
cross_areas(int k, const pass *entered, const strip *left, const mlx_op *op)
{
    const vec *from = linear_slot(k, entered, op->from[0]);
    vec *to = linear_slot(k, entered, op->to);
    for (int w = 0; w < entered->width; w++, from += k + 1, to += k + 1) {
        for (int i = 0; i < k; i++) {
            to[i] = from[i] * (left[w].profile[i] / at_least(entered->strips[w].profile[i], (real) 1e-12));
        }
        to[k] = from[k];
    }
}

/* The gradient under equal exchangeabilities: the expected number of events that bring each state, divided by its
 * frequency. */
static void
linear_gradients(int k, const vec *profile, const vec *x, const vec *y, const vec *branch, vec *gradients)
{
    vec below = splat(0), above = splat(0), both = splat(0);
    for (int i = 0; i < k; i++) {
        below += profile[i] * x[i];
        above += profile[i] * y[i];
        both += profile[i] * x[i] * y[i];
    }
    const vec drawn = branch[JUMP] * above, factor = drawn / at_least(branch[STAY] * both + drawn * below, (real) 1e-35);
    for (int i = 0; i < k; i++) {
        gradients[i] = factor * x[i];
    }
}

static void
times_rates(const eigen_branch *rates, const vec *x, vec *to)
{
    vec modes[N_MODES];
    rates->shared ? to_modes(true, rates, x, modes) : to_modes(false, rates, x, modes);
    rates->shared ? from_modes(true, rates, x, modes, to) : from_modes(false, rates, x, modes, to);
}

/* The gradient under a matrix: the same expected events, less those expected without the data. By the midpoint rule it
 * is (x Q y - Q (x y)) / likelihood. */
static void
eigen_gradients(const strip_process *process, vec time, const vec *profile, const vec *x, const vec *y, vec *gradients)
{
    vec weights[N_MODES], both[N_STATES], of_both[N_STATES], likelihood = splat(0);
    for (int m = 0; m < N_MODES; m++) {
        weights[m] = process->eigenvalues[m] * time;
    }
    for (int i = 0; i < N_STATES; i++) {
        likelihood += profile[i] * (both[i] = x[i] * y[i]);
    }
    const eigen_branch rates = {process->bases, process->shared, process->inverses, weights, true};
    times_rates(&rates, y, gradients);
    times_rates(&rates, both, of_both);
    const vec inverse = 1 / at_least(likelihood, (real) 1e-35);
    for (int i = 0; i < N_STATES; i++) {
        gradients[i] = (x[i] * gradients[i] - of_both[i]) * inverse;
    }
}

static void
add_gradients(int k, bool linear, const pass *p, const strip_process *processes, real length, const mlx_op *op)
{
    for (int w = 0; w < p->width; w++) {
        const vec *x = linear_slot(k, p, op->from[0]) + w * (k + 1), *y = linear_slot(k, p, op->from[1]) + w * (k + 1);
        vec *to = linear_slot(k, p, op->to) + w * (k + 1), time = processes[w].rates * length, branch[2];
        if (linear) {
            linear_branch(processes[w].eigenvalues[0], time, splat(0), branch);
            linear_gradients(k, p->strips[w].profile, x, y, branch, to);
        } else {
            eigen_gradients(&processes[w], time, p->strips[w].profile, x, y, to);
        }
        for (int i = 0; op->from[2] != MLX_NONE && i < k; i++) {
            to[i] += linear_slot(k, p, op->from[2])[w * (k + 1) + i];
        }
    }
}

/* Writes the gradients, centred because frequencies sum to one. The residues that a site does not show get the value of
 * its merged state. */
static void
write_gradients(int k, const mlx_store *store, const pass *p, const mlx_op *op, float *results)
{
    for (int w = 0; w < p->width; w++) {
        const strip *st = &p->strips[w];
        const vec *gradients = linear_slot(k, p, op->from[0]) + w * (k + 1);
        vec mean = splat(0);
        for (int i = 0; i < k; i++) {
            mean += st->profile[i] * gradients[i];
        }
        for (int lane = 0; lane < LANES && st->patterns[lane] != MLX_NONE; lane++) {
            float *row = results + (size_t) st->patterns[lane] * N_STATES;
            for (int i = k - 1; i >= 0; i--) {
                const int residue = store->poisson ? st->tips[store->n_taxa + i][lane] : i;
                const float gradient = gradients[i][lane] - mean[lane];
                for (int a = 0; residue == MERGED && a < N_STATES; a++) {
                    row[a] = gradient;
                }
                if (residue < N_STATES) {
                    row[residue] = gradient;
                }
            }
        }
    }
}
