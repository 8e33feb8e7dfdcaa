/* The matched-pairs tests of symmetry, on the table of the states that two sequences show at their shared sites. */
#ifndef MLX_SYMMETRY_H
#define MLX_SYMMETRY_H

#include "core.h"

typedef struct {
    double n_shared, n_different; /* sites at which both have a state, and at which those differ */
    /* Bowker's statistic has a degree of freedom for each pair of states that some site shows. */
    double bowker, bowker_df;
    /* Stuart's has one for each state, less one for each set of states that those pairs connect. */
    double stuart, stuart_df;
} mlx_symmetry;

/* Ambiguous and missing codes are left out. */
mlx_symmetry mlx_test_symmetry(int32_t n_states, size_t n_sites, const uint8_t *first, const uint8_t *second);

#endif
