#include "induced.h"
#include "kernel/entry.h"

#include <stdlib.h>

/* Marks the taxa that have no data in the chunk, and returns whether there are any. */
static bool
find_absent(const mlx_chunk *chunk, int32_t n_taxa, uint8_t *absent)
{
    bool any = false;
    for (int32_t taxon = chunk->n_frozen; taxon < n_taxa; taxon++) {
        const uint8_t *code = chunk->codes + (size_t) taxon * (size_t) chunk->n_patterns, *end = code + chunk->n_patterns;
        while (code < end && *code == MLX_MISSING) {
            code++;
        }
        any |= absent[taxon] = code == end;
    }
    return any;
}

static int
run_on_induced_tree(mlx_kernel *kernel, const mlx_program *program, const mlx_mixture *mixture, const mlx_chunk *chunk,
                    mlx_result *result, mlx_workspace *workspace)
{
    mlx_program induced = {0};
    uint8_t *absent = calloc((size_t) program->n_taxa, 1);
    int status = absent ? MLX_OK : MLX_ERR_NO_MEMORY;
    if (absent && mlx_program_can_be_induced(program) && find_absent(chunk, program->n_taxa, absent)) {
        status = mlx_program_induce(&induced, program, absent);
        program = &induced;
    }
    free(absent);
    status = status == MLX_OK ? kernel(program, mixture, chunk, result, workspace) : status;
    mlx_program_free(&induced);
    return status;
}

int
mlx_sweep(mlx_simd simd, bool single_precision, const mlx_program *program, const mlx_mixture *mixture,
          const mlx_chunk *chunk, mlx_result *result, mlx_workspace *workspace)
{
    static mlx_kernel *const kernels[][MLX_N_BUILDS] = {{MLX_BUILDS(mlx_sweep_double)}, {MLX_BUILDS(mlx_sweep_float)}};
    bool can_count = chunk->posteriors && result->counts && !mixture->by_site;
    bool has_bases = mixture->bases || (mixture->poisson && !program->needs_all_states);
    bool can_sum = !mixture->by_site && !chunk->term_starts && !workspace->share;
    bool can_freeze = program->n_frozen == 0 || (result->frozen && (can_sum || !program->sums_frozen));
    if (!mlx_simd_is_available(simd) || (program->has_counts && !can_count) || !has_bases || !can_freeze) {
        return MLX_ERR_UNSUPPORTED;
    }
    mlx_kernel *kernel = kernels[single_precision][mlx_build_for(simd, &chunk->alphabet)];
    return run_on_induced_tree(kernel, program, mixture, chunk, result, workspace);
}

size_t
mlx_frozen_bytes(mlx_simd simd, bool single_precision, int32_t n_components, const mlx_chunk *chunk)
{
    const size_t vector_bytes = (size_t) 16 << simd, lanes = vector_bytes / (single_precision ? 4 : 8);
    const int32_t *starts = chunk->term_starts;
    size_t n_strips = 0;
    for (int32_t c = 0; c < n_components; c++) {
        n_strips += ((size_t) (starts ? starts[c + 1] - starts[c] : chunk->n_patterns) + lanes - 1) / lanes;
    }
    const size_t n_rows = (size_t) mlx_kernel_states(&chunk->alphabet) + 1;
    return (n_strips * n_rows * vector_bytes + MLX_ALIGNMENT - 1) / MLX_ALIGNMENT * MLX_ALIGNMENT;
}

size_t
mlx_workspace_bytes(const mlx_sweep_shape *shape, bool single_precision)
{
    return single_precision ? mlx_workspace_bytes_float(shape) : mlx_workspace_bytes_double(shape);
}
