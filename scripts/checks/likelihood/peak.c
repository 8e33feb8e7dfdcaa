/* Prints a core's peak rate of fused multiply-adds, in vector instructions a second.
 *
 *     cc -O2 -DBYTES=64 -mavx512f -mfma peak.c    or    -DBYTES=32 -mavx2 -mfma
 */
#include <stdio.h>
#include <time.h>

typedef double vec __attribute__((vector_size(BYTES)));

/* More independent sums than the latency of four cycles on two units needs, and few enough for sixteen registers. */
#define CHAINS 12
#define ROUNDS 5000000

static double
now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double) time.tv_sec + 1e-9 * (double) time.tv_nsec;
}

int
main(void)
{
    double best = 0;
    for (int trial = 0; trial < 40; trial++) {
        vec sums[CHAINS] = {0}, factor = 1e-3 + (vec){0};
        double start = now();
        for (int round = 0; round < ROUNDS; round++) {
            _Pragma("GCC unroll 12") for (int i = 0; i < CHAINS; i++) {
                __asm__ volatile("vfmadd231pd %1, %1, %0" : "+x"(sums[i]) : "x"(factor));
            }
        }
        double rate = (double) CHAINS * ROUNDS / (now() - start);
        best = rate > best ? rate : best;
    }
    printf("%.4g\n", best);
    return 0;
}
