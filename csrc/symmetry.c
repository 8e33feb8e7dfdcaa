#include "symmetry.h"

/* Neighbouring sites often show the same pair, so they are counted in separate tables, which need not wait for each
 * other. */
#define N_TABLES 2

/* Stuart's statistic is d' V^- d, where d holds the differences of the margins. V is the Laplacian of the graph whose
 * edges have the weights `links`. Eliminating one state after another leaves such a graph, with no subtraction, so a
 * pivot is exactly zero at the last state of each connected set. */
static void
add_stuart(int n_states, double links[MLX_STATES][MLX_STATES], double *differences, mlx_symmetry *test)
{
    for (int k = 0; k < n_states; k++) {
        double pivot = 0;
        for (int i = k + 1; i < n_states; i++) {
            pivot += links[k][i];
        }
        if (pivot == 0) {
            continue;
        }
        test->stuart += differences[k] * differences[k] / pivot;
        test->stuart_df++;
        for (int i = k + 1; i < n_states; i++) {
            const double share = links[k][i] / pivot;
            differences[i] += share * differences[k];
            for (int j = i + 1; j < n_states; j++) {
                links[i][j] += share * links[k][j];
            }
        }
    }
}

mlx_symmetry
mlx_test_symmetry(int32_t n_states, size_t n_sites, const uint8_t *first, const uint8_t *second)
{
    uint32_t tables[N_TABLES][MLX_CODES * MLX_CODES] = {0};
    for (size_t site = 0; site < n_sites; site++) {
        tables[site % N_TABLES][first[site] * MLX_CODES + second[site]]++;
    }
    mlx_symmetry test = {0};
    double links[MLX_STATES][MLX_STATES], differences[MLX_STATES] = {0};
    for (int i = 0; i < n_states; i++) {
        for (int j = i; j < n_states; j++) {
            double there = 0, back = 0;
            for (int t = 0; t < N_TABLES; t++) {
                there += tables[t][i * MLX_CODES + j];
                back += tables[t][j * MLX_CODES + i];
            }
            links[i][j] = i == j ? there : there + back;
            test.n_shared += links[i][j];
            if (i != j && links[i][j] > 0) {
                test.n_different += links[i][j];
                test.bowker += (there - back) * (there - back) / links[i][j];
                test.bowker_df++;
                differences[i] += there - back;
                differences[j] -= there - back;
            }
        }
    }
    add_stuart(n_states, links, differences, &test);
    return test;
}
