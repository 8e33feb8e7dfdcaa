/* Random numbers in all lanes at once. */
#pragma once

#include "rows.h"

/* One task's generators: one for single numbers, and one of the same kind in each lane. */
typedef struct {
    uvec words[4];
    mlx_random single;
} generator;

static generator
generator_for(uint64_t seed, int32_t task)
{
    generator random = {.single = mlx_random_for(seed, task)};
    for (int lane = 0; lane < LANES; lane++) {
        const mlx_random own = mlx_random_from(mlx_random_bits(&random.single));
        for (int i = 0; i < 4; i++) {
            random.words[i][lane] = own.words[i];
        }
    }
    return random;
}

/* Draws numbers strictly between zero and one. */
INLINE vec
uniforms(generator *random)
{
    uvec *w = random->words;
    const uvec sum = w[0] + w[3], bits = (sum << 23 | sum >> 41) + w[0], carried = w[1] << 17;
    w[2] ^= w[0];
    w[3] ^= w[1];
    w[1] ^= w[2];
    w[0] ^= w[3];
    w[2] ^= carried;
    w[3] = w[3] << 45 | w[3] >> 19;
    return (vec) (bits >> 12 | (uvec) splat(1)) - (1 - 0x1p-53);
}

/* By the transform of Box and Muller, with the sine from its series. */
INLINE vec
normals(generator *random)
{
    const vec angle = 3.14159265358979324 * (uniforms(random) - 0.5);
    vec series = splat(1);
    UNROLL
    for (int k = 18; k > 0; k -= 2) {
        series = 1 - series * (angle * angle * (1.0 / (k * (k + 1))));
    }
    return root_of(-2 * vector_log(uniforms(random))) * (angle * series);
}

/* Draws the logarithms of gamma variates, as mlx_log_of_gamma does. A lane whose first try fails is drawn on its own. */
INLINE vec
log_gammas(generator *random, vec shapes, vec rates)
{
    const ivec small = (ivec) (shapes < 1);
    const vec centres = choose(small, shapes + 2.0 / 3, shapes - 1.0 / 3), x = normals(random);
    const vec roots = 1 + x / root_of(9 * centres), cubes = at_least(roots * roots * roots, 1e-200);
    const vec log_cubes = vector_log(cubes), bounds = x * x / 2 + centres * (1 - cubes + log_cubes);
    const ivec failed = (ivec) (roots <= 0) | (ivec) (vector_log(uniforms(random)) >= bounds);
    const vec shrinkage = choose(small, vector_log(uniforms(random)) / shapes, splat(0));
    vec logs = vector_log(centres / rates) + log_cubes + shrinkage;
    for (int lane = any_lane(failed) ? 0 : LANES; lane < LANES; lane++) {
        if (failed[lane]) {
            logs[lane] = mlx_log_of_gamma(&random->single, shapes[lane]) - log(rates[lane]);
        }
    }
    return logs;
}
