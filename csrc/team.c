#define _POSIX_C_SOURCE 200809L

#include "team.h"

#include "kernel/entry.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

/* Runs follow each other within microseconds, and waking a thread takes longer. So an idle thread keeps looking for work
 * for this many seconds before it sleeps. */
#define PATIENCE 0.002
#define LOOKS_BETWEEN_YIELDS 64
/* What different threads write lies this many bytes apart, and so in different cache lines. */
#define APART 128

/* A thread starts with its own range of tasks, whose data are still in its cache, and then helps with the others'. */
typedef struct {
    _Alignas(APART) atomic_int next;
    int32_t stop;
    int status;
    mlx_team *team;
    pthread_t thread;
} member;

struct mlx_team {
    _Alignas(APART) atomic_ulong open; /* the number of the run that helpers may join, or zero */
    atomic_bool ends;
    mlx_team_task *task;
    void *context;
    _Alignas(APART) atomic_int n_inside, n_asleep;
    _Alignas(APART) unsigned long n_runs;
    double seconds;
    int32_t size;
    pid_t process;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    member members[];
};

static double
now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double) time.tv_sec + 1e-9 * (double) time.tv_nsec;
}

/* Pauses between two looks at what another thread is to write. Returns whether it gave the processor away. */
static bool
relax(unsigned n_looks)
{
#if MLX_X86
    __builtin_ia32_pause();
#endif
    return n_looks % LOOKS_BETWEEN_YIELDS == 0 && sched_yield() <= 0;
}

static void
take_tasks(mlx_team *team, int32_t thread)
{
    const unsigned int mode = mlx_flush_denormals();
    int lowest = MLX_OK;
    for (int32_t i = 0; i < team->size; i++) {
        member *owner = &team->members[(thread + i) % team->size];
        for (int32_t task; owner->next < owner->stop && (task = owner->next++) < owner->stop;) {
            const int status = team->task(team->context, task, thread);
            lowest = status < lowest ? status : lowest;
        }
    }
    if (lowest < team->members[thread].status) {
        team->members[thread].status = lowest;
    }
    mlx_restore_denormals(mode);
}

static bool
has_news(mlx_team *team, unsigned long last_run)
{
    const unsigned long open = team->open;
    return (open != 0 && open != last_run) || team->ends;
}

static void
await_news(mlx_team *team, unsigned long last_run)
{
    const double end = now() + PATIENCE;
    for (unsigned n_looks = 1; !has_news(team, last_run); n_looks++) {
        if (relax(n_looks) && now() > end) {
            pthread_mutex_lock(&team->lock);
            team->n_asleep++;
            if (!has_news(team, last_run)) {
                pthread_cond_wait(&team->wake, &team->lock);
            }
            team->n_asleep--;
            pthread_mutex_unlock(&team->lock);
            return;
        }
    }
}

static void *
help(void *own)
{
    mlx_team *team = ((member *) own)->team;
    for (unsigned long last_run = 0; !team->ends; await_news(team, last_run)) {
        /* A run ends only when no helper is inside, so one that is seen to be open stays as it is. */
        team->n_inside++;
        const unsigned long open = team->open;
        if (open != 0) {
            take_tasks(team, (int32_t) ((member *) own - team->members));
            last_run = open;
        }
        team->n_inside--;
    }
    return NULL;
}

static void
wake_helpers(mlx_team *team)
{
    if (team->n_asleep > 0) {
        pthread_mutex_lock(&team->lock);
        pthread_cond_broadcast(&team->wake);
        pthread_mutex_unlock(&team->lock);
    }
}

mlx_team *
mlx_team_new(int32_t n_threads)
{
    const size_t size = sizeof(mlx_team) + (size_t) n_threads * sizeof(member);
    mlx_team *team = aligned_alloc(APART, size);
    if (team == NULL) {
        return NULL;
    }
    memset(team, 0, size);
    team->process = getpid();
    pthread_mutex_init(&team->lock, NULL);
    pthread_cond_init(&team->wake, NULL);
    for (team->size = 1; team->size < n_threads; team->size++) {
        member *helper = &team->members[team->size];
        helper->team = team;
        if (pthread_create(&helper->thread, NULL, help, helper) != 0) {
            break;
        }
    }
    return team;
}

void
mlx_team_free(mlx_team *team)
{
    /* A forked process has the team's memory, but not its threads. */
    if (team && team->process == getpid()) {
        team->ends = true;
        wake_helpers(team);
        for (int32_t i = 1; i < team->size; i++) {
            pthread_join(team->members[i].thread, NULL);
        }
        pthread_cond_destroy(&team->wake);
        pthread_mutex_destroy(&team->lock);
    }
    free(team);
}

int32_t
mlx_team_size(const mlx_team *team)
{
    return team->size;
}

double
mlx_team_seconds(const mlx_team *team)
{
    return team->seconds;
}

int
mlx_team_run(mlx_team *team, int32_t n_tasks, mlx_team_task *task, void *context)
{
    const double start = n_tasks > 1 ? now() : 0;
    team->task = task;
    team->context = context;
    for (int64_t i = 0; i < team->size; i++) {
        atomic_store_explicit(&team->members[i].next, (int) (n_tasks * i / team->size), memory_order_relaxed);
        team->members[i].stop = (int32_t) (n_tasks * (i + 1) / team->size);
        team->members[i].status = MLX_OK;
    }
    if (n_tasks > 1) {
        team->open = ++team->n_runs;
        wake_helpers(team);
    }
    take_tasks(team, 0);
    team->open = 0;
    for (unsigned n_looks = 1; team->n_inside > 0; n_looks++) {
        relax(n_looks);
    }
    int lowest = MLX_OK;
    for (int32_t i = 0; i < team->size; i++) {
        lowest = team->members[i].status < lowest ? team->members[i].status : lowest;
    }
    team->seconds += n_tasks > 1 ? now() - start : 0;
    return lowest;
}
