/* Draws the profiles of all classes. */
#pragma once

#include "../mcmc/slice.h"
#include "profile.h"

/* A class with more counts than this gets a slice-sampling step for every residue, and not for just one. */
#define LARGE_CLASS 1000

typedef struct {
    profile start, *moved;
    const histories *data;
    const sums *of_class;
    const row *shapes;
    int32_t residue;
} residue_shift;

static double
density_of_shift(void *context, double shift)
{
    const residue_shift *s = context;
    const double share = s->start.values.at[s->residue], total = 1 + share * expm1(shift), log_total = log(total);
    EACH_VECTOR(v) {
        s->moved->values.of[v] = s->start.values.of[v] / total;
        s->moved->logs.of[v] = s->start.logs.of[v] - log_total;
    }
    s->moved->values.at[s->residue] *= exp(shift);
    s->moved->logs.at[s->residue] += shift;
    return dot(s->shapes, &s->moved->logs) + log_waiting(s->data, s->of_class, &s->moved->values);
}

/* Slice-samples the frequencies of single residues. For a normalised class, the ratio of the posterior to the proposal
 * has no bound, so proposals alone might all be refused. */
static void
slice_residues(const histories *data, const sums *of_class, const proposal *fit, profile *moved, mlx_random *random)
{
    const int32_t first = mlx_below(random, data->n_states);
    for (int32_t i = 0; i < (fit->total > LARGE_CLASS ? data->n_states : 1); i++) {
        residue_shift s = {*moved, moved, data, of_class, &fit->shapes, (first + i) % data->n_states};
        mlx_slice(random, density_of_shift, &s, 0, 2);
    }
}

static void
update_profile(const histories *data, const sums *of_class, double *logs, generator *random)
{
    const proposal fit = proposal_for(data, of_class, PROPOSAL_STEPS);
    profile moved = draw_profile(data, &fit, random);
    if (data->has_exposures) {
        const profile old = stored_profile(data, logs);
        const double weight = profile_weight(data, of_class, &fit, &moved.values);
        if (!mlx_accepts(&random->single, weight - profile_weight(data, of_class, &fit, &old.values))) {
            moved = old;
        }
    }
    if (data->normalised) {
        slice_residues(data, of_class, &fit, &moved, &random->single);
    }
    store_profile(data, &moved, logs);
}

typedef struct {
    histories data;
    mlx_by_class order;
    double *log_profiles;
    uint64_t seed;
} profile_update;

static int
update_some_profiles(void *context, int32_t task, int32_t thread)
{
    (void) thread;
    const profile_update *u = context;
    const mlx_range classes = mlx_classes_of(&u->order, task);
    generator random = generator_for(u->seed, task);
    for (int32_t k = classes.first; k < classes.stop; k++) {
        sums of_class = {0};
        for (int32_t i = u->order.starts[k]; i < u->order.starts[k + 1]; i++) {
            add_site(&of_class, &u->data, u->order.sites[i]);
        }
        update_profile(&u->data, &of_class, u->log_profiles + (size_t) k * (size_t) u->data.n_states, &random);
    }
    return MLX_OK;
}

static int
update_profiles(mlx_team *team, const mlx_site_statistics *data, const int32_t *classes, int32_t n_classes,
                double *log_profiles, uint64_t seed)
{
    profile_update u = {.log_profiles = log_profiles, .seed = seed};
    load_histories(&u.data, data);
    int status = mlx_by_class_init(&u.order, data->n_sites, classes, n_classes);
    status = status == MLX_OK ? mlx_team_run(team, u.order.n_tasks, update_some_profiles, &u) : status;
    mlx_by_class_free(&u.order);
    return status;
}
