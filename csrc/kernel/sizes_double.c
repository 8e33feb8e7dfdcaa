#define SIZES_NAME mlx_workspace_bytes_double
#define REAL_BYTES 8
#include "sizes.h"
