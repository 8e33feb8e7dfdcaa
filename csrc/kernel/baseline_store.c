#define STORE_NAME mlx_store_baseline
#define VECTOR_BYTES 16
#define REAL_BYTES 4
#include "kernel.h"
