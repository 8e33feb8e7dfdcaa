"""The threads and the instruction set with which a Markov chain computes. See csrc/team.h and csrc/wide.h."""

from mlmix._native.sweep import INSTRUCTION_SETS

cdef extern from "wide.h" nogil:
    mlx_team *mlx_team_new(int32_t)
    void mlx_team_free(mlx_team *)
    int32_t mlx_team_size(const mlx_team *)
    double mlx_team_seconds(const mlx_team *)
    const mlx_wide *mlx_wide_for(mlx_simd)


cdef class Team:
    def __cinit__(self, instruction_set, int32_t threads=1):
        self.simd = INSTRUCTION_SETS[instruction_set]
        self.wide = mlx_wide_for(self.simd)
        if threads < 1 or not self.wide:
            raise ValueError("expected a thread or more, and an instruction set of this processor")
        self.c = mlx_team_new(threads)
        if not self.c:
            raise MemoryError()

    def __dealloc__(self):
        mlx_team_free(self.c)

    @property
    def size(self):
        return mlx_team_size(self.c)

    @property
    def shared_seconds(self):
        return mlx_team_seconds(self.c)
