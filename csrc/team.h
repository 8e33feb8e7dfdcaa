/* The threads of one Markov chain, which share out short tasks.
 *
 * The division of work into tasks must depend on the data alone. Each task has its own random stream, and the tasks'
 * results are combined in their order. The number of threads then changes no result.
 */
#ifndef MLX_TEAM_H
#define MLX_TEAM_H

#include "core.h"

typedef struct mlx_team mlx_team;

/* Does one task and returns its status. `thread` is below the team's size, and no two running tasks have the same. */
typedef int mlx_team_task(void *context, int32_t task, int32_t thread);

/* The calling thread counts as one of the threads. If the system refuses some, the team is smaller. Returns NULL if
 * memory is short. */
mlx_team *mlx_team_new(int32_t n_threads);
void mlx_team_free(mlx_team *team);
int32_t mlx_team_size(const mlx_team *team);

/* Runs all tasks, with denormal numbers taken as zero, and returns the lowest status. A team does one run at a time. */
int mlx_team_run(mlx_team *team, int32_t n_tasks, mlx_team_task *task, void *context);

/* The time that the team has spent in runs of several tasks. On one thread, all other time is a chain's serial work. */
double mlx_team_seconds(const mlx_team *team);

/* The items from `first` up to `stop`. */
typedef struct {
    int32_t first, stop;
} mlx_range;

static inline int32_t
mlx_count_tasks(int32_t n_items, int32_t items_a_task)
{
    return (n_items + items_a_task - 1) / items_a_task;
}

static inline mlx_range
mlx_items_of(int32_t task, int32_t n_items, int32_t items_a_task)
{
    const int32_t first = task * items_a_task;
    return (mlx_range){first, n_items - first < items_a_task ? n_items : first + items_a_task};
}

#endif
