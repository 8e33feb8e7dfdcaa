/* Sites in the order of their classes, and the sums and products over them that several moves need. */
#ifndef MLX_BY_CLASS_H
#define MLX_BY_CLASS_H

#include "../random.h"
#include "../team.h"

typedef struct {
    int32_t n_classes, n_tasks;
    int32_t *starts; /* of each class among `sites`, and then the end of the last */
    int32_t *sites;
} mlx_by_class;

/* Sites of the class MLX_NONE are left out. Call mlx_by_class_free whatever the result. */
int mlx_by_class_init(mlx_by_class *order, int32_t n_sites, const int32_t *classes, int32_t n_classes);
void mlx_by_class_free(mlx_by_class *order);

/* The classes of one of the order's tasks. Tasks have about equal numbers of sites, as far as whole classes allow. */
mlx_range mlx_classes_of(const mlx_by_class *order, int32_t task);

/* A row of `width` numbers for each site, each row times its factor unless `factors` is NULL. */
typedef struct {
    int32_t n_sites, width;
    const double *values, *factors;
} mlx_site_rows;

/* Writes the sums of the rows, as [class][width]. */
int mlx_sum_by_class(mlx_team *team, const mlx_site_rows *rows, const int32_t *classes, int32_t n_classes, double *sums);

/* Writes each site's dot product with its class's row of `by_class`. */
void mlx_dot_by_class(mlx_team *team, const mlx_site_rows *rows, const int32_t *classes, const double *by_class,
                      double *products);

/* Writes each row times a square matrix. It is fast where rows are mostly zero. */
void mlx_rows_times(mlx_team *team, const mlx_site_rows *rows, const double *matrix, double *products);

/* For each state, draws the number of tables that the classes' `counts` occupy in Chinese restaurant processes with the
 * concentrations `base`. Given those numbers, each shape has the likelihood of a Poisson mean (Teh et al. 2006). */
void mlx_count_tables(mlx_team *team, int32_t n_states, int32_t n_classes, const double *counts, const double *base,
                      uint64_t seed, double *tables);

#endif
