/* Definitions that the whole library shares. The library has no globals, prints nothing and never exits. */
#ifndef MLX_CORE_H
#define MLX_CORE_H

#include <stddef.h>
#include <stdint.h>

/* The amino acids. A recoded alphabet has fewer states. */
#define MLX_STATES 20
/* An alignment's codes: the states from 0, three ambiguities from MLX_STATES, then missing data. */
#define MLX_CODES 24
#define MLX_MISSING 23
#define MLX_NONE (-1)

/* Functions that can fail return one of these. */
enum {
    MLX_OK = 0,
    MLX_ERR_NO_MEMORY = -1,
    MLX_ERR_BAD_TREE = -2,
    MLX_ERR_BAD_MOVE = -3,
    MLX_ERR_UNSUPPORTED = -4,
    MLX_ERR_INTERRUPTED = -5,
};

/* Long work calls such a function often, and ends with MLX_ERR_INTERRUPTED unless it returns 0. */
typedef int mlx_poll(void);

/* The amino acids, or groups of them. */
typedef struct {
    int32_t n_states;
    int32_t n_ambiguous;   /* the ambiguous codes that are in use, which are the last ones */
    uint32_t ambiguous[3]; /* the two states that each allows, with a bit for each */
} mlx_alphabet;

/* Returns the states that a code allows, with a bit for each. */
static inline uint32_t
mlx_code_states(const mlx_alphabet *alphabet, int code)
{
    if (code == MLX_MISSING) {
        return (1u << alphabet->n_states) - 1;
    }
    return code < MLX_STATES ? 1u << code : alphabet->ambiguous[code - MLX_STATES];
}

/* The kernels for 4 and 6 states have this many codes. They take each of an alignment's codes modulo this number. */
#define MLX_FEW_CODES 8

/* Returns the states of the smallest kernel that has room for an alphabet's codes: 4, 6 or 20. The arrays that a kernel
 * reads and writes have that many, with zeros for any that the alphabet lacks. */
static inline int32_t
mlx_kernel_states(const mlx_alphabet *alphabet)
{
    const int32_t n = alphabet->n_states <= 4 ? 4 : 6;
    return alphabet->n_states <= n && n + alphabet->n_ambiguous < MLX_FEW_CODES ? n : MLX_STATES;
}

#endif
