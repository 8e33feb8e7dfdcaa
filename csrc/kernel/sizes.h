/* The size of a sweep's workspace, from the layout that the kernels use. It is compiled for the widest vectors and
 * the most states, which take the most room, but it does no arithmetic on them and so runs on any processor. */
#define VECTOR_BYTES 64
#define N_STATES 20

#include "entry.h"

#include "state.h"

size_t
SIZES_NAME(const mlx_sweep_shape *shape)
{
    /* Of these arrays, the layout only asks whether they are there. */
    int32_t term_start = 0;
    double posterior = 0;
    const mlx_program program = {
        .n_taxa = shape->n_taxa,
        .n_slots = shape->n_slots,
        .n_matrices = shape->n_matrices,
        .n_outputs = shape->n_outputs,
    };
    const mlx_mixture mixture = {.n_components = shape->n_posteriors, .by_site = shape->by_site};
    const mlx_chunk chunk = {.n_patterns = shape->n_patterns, .term_starts = shape->listed ? &term_start : NULL};
    mlx_result result = {.posteriors = &posterior};
    sweep s = {.program = &program, .mixture = &mixture, .chunk = &chunk, .result = &result, .linear = shape->linear};
    s.n_sums = shape->n_sums;
    s.has_repeats = suits_repeats(&s);
    return lay_out(&s, NULL);
}
