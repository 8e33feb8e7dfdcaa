/* setup.py compiles this file for each VECTOR_BYTES, with WIDE_NAME as one of the names that ../wide.c lists. */
#include "../wide.h"
#include "../kernel/entry.h"

#if MLX_X86 || VECTOR_BYTES == 16

#include "../mcmc/by_class.h"

#include <float.h>
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "../kernel/target.h"

#define REAL_BYTES 8
#define N_STATES MLX_STATES

#include "categories.h"
#include "eigen.h"
#include "groups.h"
#include "profile_update.h"
#include "reallocate.h"

const mlx_wide WIDE_NAME = {decompose, update_profiles, reallocate, move_in_groups, sum_categories, combine_rows};

END_TARGET

#endif
