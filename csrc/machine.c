/* What the kernels ask of the machine: aligned memory, instruction sets, and the handling of denormals. */
#define _DEFAULT_SOURCE

#include "kernel/entry.h"

#include <stdlib.h>
#include <sys/mman.h>

#if MLX_X86
#include <xmmintrin.h>
#endif

int
mlx_workspace_reserve(mlx_workspace *workspace, size_t size)
{
    if (size > workspace->size) {
        mlx_workspace_free(workspace);
        workspace->memory = aligned_alloc(MLX_ALIGNMENT, (size + MLX_ALIGNMENT - 1) / MLX_ALIGNMENT * MLX_ALIGNMENT);
        if (workspace->memory == NULL) {
            return MLX_ERR_NO_MEMORY;
        }
        workspace->size = size;
    }
    return MLX_OK;
}

void
mlx_prefer_large_pages(const mlx_workspace *workspace)
{
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 1 << 21, start = ((uintptr_t) workspace->memory + page - 1) / page * page;
    const uintptr_t end = ((uintptr_t) workspace->memory + workspace->size) / page * page;
    if (start < end) {
        madvise((void *) start, end - start, MADV_HUGEPAGE);
    }
#else
    (void) workspace;
#endif
}

void
mlx_workspace_free(mlx_workspace *workspace)
{
    free(workspace->memory);
    workspace->memory = NULL;
    workspace->size = 0;
}

bool
mlx_simd_is_available(mlx_simd simd)
{
#if MLX_X86
    if (simd == MLX_AVX2) {
        return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    }
    if (simd == MLX_AVX512) {
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    }
#endif
    return simd == MLX_BASELINE;
}

unsigned int
mlx_flush_denormals(void)
{
#if MLX_X86
    const unsigned int mode = _mm_getcsr(), flush_to_zero = 0x8000u, denormals_are_zero = 0x40u;
    _mm_setcsr(mode | flush_to_zero | denormals_are_zero);
    return mode;
#else
    return 0;
#endif
}

void
mlx_restore_denormals(unsigned int mode)
{
#if MLX_X86
    _mm_setcsr(mode);
#else
    (void) mode;
#endif
}
