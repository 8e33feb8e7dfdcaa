/* A growing list of substitution events. */
#ifndef MLX_EVENTS_H
#define MLX_EVENTS_H

#include "../core.h"

#include <stdbool.h>
#include <stdlib.h>

typedef struct {
    double fraction; /* of the edge, from its end nearer to the root */
    int32_t cell;    /* site x edges + edge */
    uint8_t before, after;
} mlx_event;

/* It starts zeroed, and its owner frees `items`. */
typedef struct {
    mlx_event *items;
    int32_t n, capacity;
} mlx_events;

static inline bool
mlx_add_event(mlx_events *list, mlx_event event)
{
    if (list->n == list->capacity) {
        const int32_t capacity = list->n < INT32_MAX / 4 ? 2 * list->n + 256 : 0;
        mlx_event *items = capacity ? realloc(list->items, (size_t) capacity * sizeof *items) : NULL;
        if (!items) {
            return false;
        }
        *list = (mlx_events){items, list->n, capacity};
    }
    list->items[list->n++] = event;
    return true;
}

#endif
