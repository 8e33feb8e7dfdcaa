#define STORE_NAME mlx_store_avx512
#define VECTOR_BYTES 64
#define REAL_BYTES 4
#include "kernel.h"
