/* The one kernel source. setup.py compiles it for each VECTOR_BYTES and N_STATES: with the driver of sweeps for each
 * REAL_BYTES, and with that of stores. KERNEL_NAME or STORE_NAME is then one of the names that entry.h lists. */
#include "entry.h"

#if MLX_X86 || VECTOR_BYTES == 16

#include "../mcmc/by_class.h"

#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "target.h"
#include "vector.h"

#ifdef STORE_NAME
#pragma GCC diagnostic ignored "-Wunused-function"
#include "stored.h"
#else
#include "driver.h"
#endif

END_TARGET

#endif
