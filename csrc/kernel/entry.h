/* The builds of kernel.c, among which sweep.c and store.c choose. */
#ifndef MLX_KERNEL_ENTRY_H
#define MLX_KERNEL_ENTRY_H

#include "../store.h"

#if defined(__x86_64__)
#define MLX_X86 1
#else
#define MLX_X86 0
#endif

typedef int mlx_kernel(const mlx_program *, const mlx_mixture *, const mlx_chunk *, mlx_result *, mlx_workspace *);

/* These list a name's builds, by the bytes of a vector and then by the states. */
#define MLX_BY_STATES(prefix, name) prefix name##_4, prefix name##_6, prefix name##_20
#if MLX_X86
#define MLX_NAMES(prefix, name)                                                                                      \
    MLX_BY_STATES(prefix, name##_16), MLX_BY_STATES(prefix, name##_32), MLX_BY_STATES(prefix, name##_64)
#else
#define MLX_NAMES(prefix, name) MLX_BY_STATES(prefix, name##_16)
#endif
#define MLX_BUILDS(name) MLX_NAMES(&, name)
#define MLX_N_BUILDS 9

/* Returns the place of a build in those lists. */
static inline int
mlx_build_for(mlx_simd simd, const mlx_alphabet *alphabet)
{
    const int32_t n_states = mlx_kernel_states(alphabet);
    return 3 * (int) simd + (n_states > 4) + (n_states > 6);
}

mlx_kernel MLX_NAMES(, mlx_sweep_double), MLX_NAMES(, mlx_sweep_float);

size_t mlx_workspace_bytes_double(const mlx_sweep_shape *), mlx_workspace_bytes_float(const mlx_sweep_shape *);

struct mlx_store_kernel {
    int (*init)(mlx_store *);
    int (*load)(mlx_store *, const mlx_site_classes *);
    void (*set_rates)(mlx_store *, const double *);
    int (*run)(mlx_store *, const mlx_program *, const mlx_store_result *);
};

extern const struct mlx_store_kernel MLX_NAMES(, mlx_store);

/* Makes the processor treat denormal numbers as zero, and returns the mode to restore. Values so small never matter,
 * and each costs a hundred cycles. */
unsigned int mlx_flush_denormals(void);
void mlx_restore_denormals(unsigned int mode);

/* Grows the workspace to at least `size` bytes, a multiple of MLX_ALIGNMENT. The contents are not kept. */
int mlx_workspace_reserve(mlx_workspace *workspace, size_t size);

/* Asks the system for large pages, which suit a large workspace that is visited in scattered places. */
void mlx_prefer_large_pages(const mlx_workspace *workspace);

#endif
