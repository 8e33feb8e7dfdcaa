from libc.stdint cimport int32_t, uint64_t

cdef extern from "wide.h" nogil:
    enum:
        MLX_STATES
    ctypedef enum mlx_simd:
        pass
    ctypedef struct mlx_team:
        pass
    ctypedef struct mlx_processes:
        int32_t n_states, n_classes
        const double *exchangeabilities
        bint share_exchangeabilities
        const double *profiles
    ctypedef struct mlx_site_statistics:
        int32_t n_states, n_sites
        const double *counts
        const double *exposures
        const double *events
        const double *matrix
        const double *base
    ctypedef struct mlx_partition:
        double strength, discount
        int32_t n_classes
        int32_t *classes
        double *log_profiles
    ctypedef struct mlx_rate_choice:
        int32_t n_categories
        const double *weights
        const double *rates
        double *site_rates
    ctypedef struct mlx_class_moves:
        int32_t n_groups
        double fewest_counts, chance
        int32_t n_split_merges
    ctypedef struct mlx_site_rates:
        int32_t n_sites, n_categories
        const double *events
        const double *exposures
        const double *weights
        const double *rates
        bint by_site
    ctypedef struct mlx_wide:
        int (*decompose)(mlx_team *, const mlx_processes *, double *, double *) nogil
        int (*update_profiles)(mlx_team *, const mlx_site_statistics *, const int32_t *, int32_t, double *, uint64_t)
        int (*reallocate)(
            mlx_team *, const mlx_site_statistics *, mlx_partition *, const mlx_rate_choice *, uint64_t
        ) nogil
        int (*move_in_groups)(
            mlx_team *, const mlx_site_statistics *, mlx_partition *, const mlx_class_moves *, uint64_t
        ) nogil
        int (*sum_categories)(mlx_team *, const mlx_site_rates *, double *, int32_t *, uint64_t)


cdef class Team:
    cdef mlx_team *c
    cdef mlx_simd simd
    cdef const mlx_wide *wide
