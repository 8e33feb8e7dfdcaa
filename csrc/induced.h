/* Rewrites a program for a block of patterns at which some taxa have no data, so that it works on the induced tree.
 *
 * A subtree without data sends a message of ones under any model, and the two branches that meet it act as one. The new
 * program has the same outputs as the old. Those that must be zero, such as the derivative in an empty subtree's
 * branch, are never written.
 */
#ifndef MLX_INDUCED_H
#define MLX_INDUCED_H

#include "program.h"

/* Whether the program has only messages and scores. One that needs every node of the tree cannot be rewritten. */
bool mlx_program_can_be_induced(const mlx_program *program);

/* Fills a zeroed program, which the caller frees whatever the result. `absent` marks the taxa without data. */
int mlx_program_induce(mlx_program *induced, const mlx_program *program, const uint8_t *absent);

#endif
