"""Lists of substitutions. See csrc/mcmc/events.h."""

from libc.stdlib cimport free

import numpy as np

EVENT = np.dtype([("fraction", np.float64), ("cell", np.int32), ("before", np.uint8), ("after", np.uint8)], align=True)


cdef class EventList:
    """It owns a list that C fills."""

    def __dealloc__(self):
        free(self.c.items)

    cdef object array(self):
        return np.frombuffer((<char *> self.c.items)[: self.c.n * sizeof(mlx_event)] if self.c.n else b"", EVENT)
