cdef void *hold(list owner, values, dtype, tuple shape) except? NULL
cdef int check_below(indices, Py_ssize_t end) except -1
