#define SIZES_NAME mlx_workspace_bytes_float
#define REAL_BYTES 4
#include "sizes.h"
