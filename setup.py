"""Builds the Cython bindings and the C library behind them. Everything else is in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

# No -march: the kernels name their own instruction sets, and one is chosen at run time.
FLAGS = ["-std=c11", "-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"]

C_SOURCES = {
    "topology": ["tree.c", "moves.c"],
    "sweep": ["moves.c", "program.c", "plan.c", "machine.c", "sweep.c", "kernel/*_float.c", "kernel/*_double.c"],
    "store": [
        *("moves.c", "program.c", "plan.c", "machine.c", "store.c", "kernel/*_store.c"),
        *("tree.c", "pieces.c", "plan_pieces.c"),
        *("mcmc/messages.c", "mcmc/regraft.c", "mcmc/tour.c"),
    ],
    "pieces": ["pieces.c"],
    "history": ["mcmc/path.c", "mcmc/history.c", "mcmc/mapping.c"],
    "areas": ["pieces.c", "mcmc/areas.c"],
    "contacts": ["contacts/*.c"],
    "events": [],
    "classes": ["mcmc/profile.c", "mcmc/reallocate.c", "mcmc/collapsed.c", "mcmc/split_merge.c"],
    "exchange": ["mcmc/exchange.c"],
    "sample": ["sample.c"],
    "parsimony": ["parsimony.c"],
    "bionj": ["bionj.c"],
    "gamma": ["gamma.c"],
    "eigen": ["eigen.c"],
    "arrays": [],
    "errors": [],
}

extensions = [
    Extension(
        f"mlmix._native.{name}",
        [
            f"mlmix/_native/{name}.pyx",
            *(path for pattern in patterns for path in sorted(glob(f"csrc/{pattern}"))),
        ],
        include_dirs=["csrc"],
        depends=sorted(glob("csrc/**/*.h", recursive=True)),
        extra_compile_args=FLAGS,
        libraries=["m"],
    )
    for name, patterns in C_SOURCES.items()
]

setup(ext_modules=cythonize(extensions, build_dir="build/cython", language_level=3, quiet=True))
