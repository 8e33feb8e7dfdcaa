from libc.stdint cimport int32_t

cdef extern from "mcmc/events.h" nogil:
    ctypedef struct mlx_event:
        pass
    ctypedef struct mlx_events:
        mlx_event *items
        int32_t n, capacity


cdef class EventList:
    cdef mlx_events c
    cdef object array(self)
