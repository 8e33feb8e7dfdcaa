"""Builds the C library and its Cython bindings. Everything else is in pyproject.toml.

MLMIX_BUILD_JOBS limits the compilers that run at once, and MLMIX_BUILD_FLAGS adds flags for compiling and linking.
"""

import os
import shlex
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from itertools import product
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No -march: the kernels name their own instruction sets, and one is chosen at run time.
FLAGS = ["-std=c11", "-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]
MORE_FLAGS = shlex.split(os.environ.get("MLMIX_BUILD_FLAGS", ""))
CPUS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
JOBS = int(os.environ.get("MLMIX_BUILD_JOBS") or min(CPUS, 16))
KERNEL, WIDE = "csrc/kernel/kernel.c", "csrc/wide/wide.c"
# The drivers of the kernel: the macro that names a build, the start of that name, and the bytes of a number.
DRIVERS = ("KERNEL_NAME", "mlx_sweep_float", 4), ("KERNEL_NAME", "mlx_sweep_double", 8), ("STORE_NAME", "mlx_store", 4)
# Cython's code for memoryviews goes in this module. In each binding, it would double the time to compile.
MEMORYVIEWS = "mlmix._native._memoryviews"


def compilations() -> list[tuple[str, str, list[tuple[str, object]]]]:
    """List each object's source, folder and macros. The kernels take the longest, so they come first."""
    listed = []
    for n_states, vector_bytes, (macro, start, real_bytes) in product((20, 6, 4), (16, 32, 64), DRIVERS):
        name = f"{start}_{vector_bytes}_{n_states}"
        macros = [(macro, name), ("N_STATES", n_states), ("VECTOR_BYTES", vector_bytes), ("REAL_BYTES", real_bytes)]
        listed.append((KERNEL, name, macros))
    for vector_bytes in 16, 32, 64:
        name = f"mlx_wide_{vector_bytes}"
        listed.append((WIDE, name, [("WIDE_NAME", name), ("VECTOR_BYTES", vector_bytes)]))
    others = sorted(set(glob("csrc/**/*.c", recursive=True)) - {KERNEL, WIDE})
    return listed + [(source, "", []) for source in others]


class BuildLibraryOnce(build_ext):
    """Compiles csrc/ into one static library, from which each binding takes the parts that it calls."""

    def build_extensions(self) -> None:
        def compile_source(source: str, folder: str, macros: list[tuple[str, object]]) -> str:
            Path(self.build_temp, folder, source).parent.mkdir(parents=True, exist_ok=True)
            options = {"macros": macros, "include_dirs": ["csrc"], "extra_postargs": FLAGS + MORE_FLAGS}
            return self.compiler.compile([source], os.path.join(self.build_temp, folder), **options)[0]

        with ThreadPoolExecutor(JOBS) as pool:
            objects = list(pool.map(compile_source, *zip(*compilations(), strict=True)))
        library = Path(self.compiler.library_filename("mlmix", output_dir=self.build_temp))
        library.unlink(missing_ok=True)
        self.compiler.create_static_lib(objects, "mlmix", output_dir=self.build_temp)
        for extension in self.extensions:
            extension.extra_objects = [str(library)]
        self.parallel, self.force = JOBS, True
        super().build_extensions()


def extension(name: str, sources: list[str]) -> Extension:
    options = {"extra_compile_args": FLAGS + MORE_FLAGS, "extra_link_args": MORE_FLAGS, "libraries": ["m", "pthread"]}
    return Extension(name, sources, include_dirs=["csrc"], **options)


# Cython's workers may import this file.
if __name__ == "__main__":
    extensions = cythonize(
        [extension("mlmix._native.*", ["mlmix/_native/*.pyx"]), extension(MEMORYVIEWS, [])],
        build_dir="build/cython",
        language_level=3,
        nthreads=JOBS if JOBS > 1 else 0,
        quiet=True,
        shared_utility_qualified_name=MEMORYVIEWS,
    )
    setup(ext_modules=extensions, cmdclass={"build_ext": BuildLibraryOnce})
