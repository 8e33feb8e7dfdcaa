#include "wide.h"

#include "kernel/entry.h"

extern const mlx_wide mlx_wide_16, mlx_wide_32, mlx_wide_64;

const mlx_wide *
mlx_wide_for(mlx_simd simd)
{
#if MLX_X86
    static const mlx_wide *const builds[] = {&mlx_wide_16, &mlx_wide_32, &mlx_wide_64};
#else
    static const mlx_wide *const builds[] = {&mlx_wide_16};
#endif
    return mlx_simd_is_available(simd) ? builds[simd] : NULL;
}
