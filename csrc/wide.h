/* The work on classes and sites that gains from wide vectors. wide/wide.c is built once for each instruction set. */
#ifndef MLX_WIDE_H
#define MLX_WIDE_H

#include "sweep.h"
#include "team.h"

/* Reversible processes, whose rate from a to b is exchangeability x profile[b]. */
typedef struct {
    int32_t n_states, n_classes;
    const double *exchangeabilities; /* [class][pair of the lower triangle], or one row for all */
    bool share_exchangeabilities;
    const double *profiles; /* [class][state] */
} mlx_processes;

/* What the sites' histories say of profiles. The likelihood of a class's profile is the product of profile^counts, times
 * exp(-profile . exposures / Z) / Z^events. Z is the class's rate if classes are normalised, and otherwise one. */
typedef struct {
    int32_t n_states, n_sites;
    const double *counts;    /* [site][state] */
    const double *exposures; /* [site][state]; NULL if their term is the same for all profiles */
    const double *events;    /* [site] */
    const double *matrix;    /* [state][state] with a zero diagonal; NULL unless classes are normalised */
    const double *base;      /* the shapes of the profiles' Dirichlet prior */
} mlx_site_statistics;

/* The allocation of sites to classes. No class is empty, before or after a move. The arrays are the caller's.
 *
 * In the prior, a site joins a class of n others with the weight n - discount, and starts one beside K others with the
 * weight strength + discount x K. A Dirichlet process has no discount. A mixture of `strength` classes with uniform
 * weights has a discount of -1, and its empty classes are integrated out.
 */
typedef struct {
    double strength, discount;
    int32_t n_classes;
    int32_t *classes;     /* of each site */
    double *log_profiles; /* [class][state], with room for as many classes as sites */
} mlx_partition;

/* The rate categories of unscaled classes, for a move that draws them together with the classes. */
typedef struct {
    int32_t n_categories;
    const double *weights, *rates; /* [category] */
    double *site_rates;            /* which the move updates; the sites' exposures are those at the rate one */
} mlx_rate_choice;

/* The moves that take one site or one pair of classes after another. They run within random groups of classes. */
typedef struct {
    int32_t n_groups;
    double fewest_counts, chance; /* a site with so many counts gets a collapsed move with this chance */
    int32_t n_split_merges;       /* in each group */
} mlx_class_moves;

/* The rate categories of sites with given histories. At the rate r, a site's likelihood is r^events x exp(-r x exposure).
 */
typedef struct {
    int32_t n_sites, n_categories;
    const double *events, *exposures; /* [site] */
    const double *weights, *rates;    /* [category][site] if `by_site`, and otherwise [category] */
    bool by_site;
} mlx_site_rates;

/* A row over the states, padded with zeros to whole vectors of any width. */
#define MLX_PADDED_STATES 24

typedef struct {
    /* Decomposes each process, scaled to rate one, into the `eigenvalues` and `bases` of mlx_mixture, but without padding.
     * A class's result does not depend on the other classes. */
    int (*decompose)(mlx_team *team, const mlx_processes *processes, double *eigenvalues, double *bases);

    /* Updates `log_profiles`, [class][state]. Sites of the class MLX_NONE are passed over. */
    int (*update_profiles)(mlx_team *team, const mlx_site_statistics *data, const int32_t *classes, int32_t n_classes,
                           double *log_profiles, uint64_t seed);
    /* Draws all sites' classes at once, and their rates too unless `rates` is NULL. See wide/reallocate.h. */
    int (*reallocate)(mlx_team *team, const mlx_site_statistics *data, mlx_partition *partition, const mlx_rate_choice *rates,
                      uint64_t seed);
    /* See wide/groups.h, wide/collapsed.h and wide/split_merge.h. */
    int (*move_in_groups)(mlx_team *team, const mlx_site_statistics *data, mlx_partition *partition,
                          const mlx_class_moves *moves, uint64_t seed);

    /* Gives the log-likelihood with the categories summed out. Unless `drawn` is NULL, it receives a category for each
     * site, from its posterior. */
    int (*sum_categories)(mlx_team *team, const mlx_site_rates *sites, double *log_likelihood, int32_t *drawn,
                          uint64_t seed);

    /* Sums the first n rows, each times its factor. Returns the greatest of the sums. */
    double (*combine_rows)(int32_t n, const double rows[][MLX_PADDED_STATES], const double *factors,
                           double sums[MLX_PADDED_STATES]);
} mlx_wide;

/* Returns NULL if the processor lacks that instruction set. */
const mlx_wide *mlx_wide_for(mlx_simd simd);

#endif
