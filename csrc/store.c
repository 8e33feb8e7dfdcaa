#include "kernel/entry.h"

int
mlx_store_init(mlx_store *store, mlx_simd simd, mlx_team *team, const mlx_alphabet *alphabet, bool poisson,
               int32_t n_taxa, int32_t n_sites, int32_t most_points, const uint8_t *codes)
{
    static const struct mlx_store_kernel *const kernels[] = {MLX_BUILDS(mlx_store)};
    *store = (mlx_store){.alphabet = *alphabet, .poisson = poisson, .n_taxa = n_taxa, .n_sites = n_sites, .codes = codes};
    if (!mlx_simd_is_available(simd)) {
        return MLX_ERR_UNSUPPORTED;
    }
    store->n_slots = 2 * n_taxa - 3 + most_points + MLX_SPARE_SLOTS;
    store->most_points = most_points;
    store->team = team;
    store->kernel = kernels[mlx_build_for(simd, alphabet)];
    return store->kernel->init(store);
}

void
mlx_store_free(mlx_store *store)
{
    mlx_workspace_free(&store->memory);
    mlx_workspace_free(&store->areas);
    mlx_workspace_free(&store->bases);
    mlx_workspace_free(&store->sums);
}

int
mlx_store_load(mlx_store *store, const mlx_site_classes *classes)
{
    return store->poisson || classes->bases ? store->kernel->load(store, classes) : MLX_ERR_UNSUPPORTED;
}

void
mlx_store_set_rates(mlx_store *store, const double *rates)
{
    store->kernel->set_rates(store, rates);
}

int
mlx_store_run(mlx_store *store, const mlx_program *program, const mlx_store_result *result)
{
    if (program->status != MLX_OK || program->n_slots > store->n_slots) {
        return program->status != MLX_OK ? program->status : MLX_ERR_UNSUPPORTED;
    }
    return store->kernel->run(store, program, result);
}
