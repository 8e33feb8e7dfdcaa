#define STORE_NAME mlx_store_avx2
#define VECTOR_BYTES 32
#define REAL_BYTES 4
#include "kernel.h"
