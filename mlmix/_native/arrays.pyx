"""Arrays on their way to C, which checks nothing."""

from libc.stdint cimport uint8_t

import numpy as np


cdef void *hold(list owner, values, dtype, tuple shape) except? NULL:
    """The address of `values` as a C array of that type and shape, which lives as long as `owner`."""
    if values is None:
        return NULL
    array = np.ascontiguousarray(values, dtype=dtype)
    if array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {array.shape}")
    owner.append(array)
    cdef const uint8_t[::1] view = array.reshape(-1).view(np.uint8)
    return <void *> &view[0] if view.shape[0] else NULL


cdef int check_below(indices, Py_ssize_t end) except -1:
    if indices.size and not (indices.min() >= 0 and indices.max() < end):
        raise ValueError(f"expected indices below {end}")
    return 0
