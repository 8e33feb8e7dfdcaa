/* A sweep runs a program over a chunk of site patterns, and sums its outputs over a mixture's components.
 *
 * Taxa that have no data in the chunk cost nothing, unless the program needs every node of the tree (induced.h).
 *
 * The caller owns every array. Sweeps with separate workspaces and results may run at the same time.
 */
#ifndef MLX_SWEEP_H
#define MLX_SWEEP_H

#include "program.h"

typedef enum { MLX_BASELINE, MLX_AVX2, MLX_AVX512 } mlx_simd;

/* Class k has the rate matrix Q[i][j] = sum over m of basis[m][i] / profile[i] * eigenvalue[m] * basis[m][j].
 * The last eigenvalue is zero. The states and the modes are as many as mlx_kernel_states says. */
typedef struct {
    int32_t n_classes, n_components;
    bool poisson;              /* all exchangeabilities are equal, which allows the linear-time kernel */
    bool by_site;              /* class k is that of the chunk's pattern k, in every component */
    const double *profiles;    /* [class][state] */
    const double *eigenvalues; /* [class][m] */
    const double *bases;       /* [class][m][state]; the linear-time kernel needs none */
    const int32_t *classes;    /* of each component; equal ones should be neighbours */
    const double *rates, *weights;
    /* The components are summed in parts, which threads can share, and the parts are then added in order. Part i starts
     * at component parts[i], and parts[n_parts] is their number. No two parts may write to one row of a result. */
    int32_t n_parts;
    const int32_t *parts;
} mlx_mixture;

typedef struct {
    mlx_alphabet alphabet;
    int32_t n_patterns;
    const uint8_t *codes;    /* [taxon][pattern]; the linear-time kernel likes them sorted by distinct residues */
    const double *counts;    /* of the sites that show each pattern */
    const double *invariant; /* a term of each pattern's likelihood that no tree changes, or NULL */
    /* With `term_starts`, component c covers only the patterns listed from term_starts[c] to
     * term_starts[c + 1], each at most once, with its weight multiplied by the factors listed. */
    const int32_t *term_starts;
    const uint16_t *term_patterns;
    const double *term_factors;
    const double *posteriors; /* [component][pattern]; needed by programs that gather counts */
    /* The first `n_frozen` taxa stand for whole subtrees, and their codes must be missing data. Each has the partial
     * likelihoods that a sweep froze, for the same patterns, terms, mixture, precision and instruction set. */
    int32_t n_frozen;
    const void *const *frozen;
    const uint32_t *residues; /* [pattern]: with frozen subtrees, a bit for each residue that the whole tree shows */
} mlx_chunk;

/* An output's ratio is the output over its likelihood; a likelihood's is the log of it over output 0.
 * Any array but `log_likelihoods` may be NULL. */
typedef struct {
    double *log_likelihoods; /* [pattern], of output 0 */
    double *ratios;          /* [output][pattern] */
    double *sums;            /* [output]: its ratio, summed over sites */
    int32_t band;
    /* [output][j < band]: its ratio times that of output - j, summed over sites. It is zero if j reaches back to a
     * likelihood or beyond. */
    double *products;
    /* With `rows`, the next two arrays have `n_rows` rows, and each component is added to the row that it names. */
    const int32_t *rows;
    int32_t n_rows;
    double *posteriors; /* [component][pattern] */
    double *stretches;  /* [component][pattern]: d log-likelihood / d log rate, from a gradient program */
    /* [class][m][n]: d log-likelihood / d rate matrix in the eigenbasis, and in one more row the expected
     * number of sites with each state at the root. */
    double *counts;
    void *const *frozen; /* for each subtree that the program freezes, zeroed and aligned room of mlx_frozen_bytes */
} mlx_result;

typedef struct mlx_workspace mlx_workspace;

/* Runs parts of a sweep until none is left. The sweep's own thread passes no workspace. */
typedef void mlx_task(void *argument, mlx_workspace *workspace);

/* Memory that sweeps reuse. It starts zeroed. */
struct mlx_workspace {
    void *memory;
    size_t size;
    /* If set, a long sweep calls it several times a second, and ends with MLX_ERR_INTERRUPTED unless it returns 0. */
    int (*poll)(void *context);
    /* If set, a sweep that is worth sharing calls it. It must run the task, may let other threads run it too, and
     * returns when all have ended. */
    void (*share)(void *context, mlx_task *task, void *argument);
    void *context;
};

void mlx_workspace_free(mlx_workspace *workspace);

/* What the size of a sweep's workspace depends on. */
typedef struct {
    int32_t n_taxa, n_slots, n_matrices, n_outputs; /* of the program */
    int32_t n_patterns;
    int32_t n_posteriors; /* for each pattern: the rows of the result's posteriors, or zero if it has none */
    int32_t n_sums;       /* the parts of the mixture if threads share them, and otherwise at most two */
    bool linear;          /* the linear-time kernel is used */
    bool by_site;         /* as in mlx_mixture */
    bool listed;          /* the chunk lists its terms */
} mlx_sweep_shape;

/* The most that such a sweep reserves, under any instruction set and alphabet. */
size_t mlx_workspace_bytes(const mlx_sweep_shape *shape, bool single_precision);

/* Frozen subtrees start at a multiple of this many bytes, and their size is one too. */
#define MLX_ALIGNMENT 64

size_t mlx_frozen_bytes(mlx_simd simd, bool single_precision, int32_t n_components, const mlx_chunk *chunk);

bool mlx_simd_is_available(mlx_simd simd);

int mlx_sweep(mlx_simd simd, bool single_precision, const mlx_program *program, const mlx_mixture *mixture,
              const mlx_chunk *chunk, mlx_result *result, mlx_workspace *workspace);

#endif
