#!/usr/bin/env bash
# Cross-compiles mlmix for 64-bit Arm, and runs the tests of its likelihoods and of its C core under qemu.
#
#     [PYTHON=path/to/python] scripts/check_aarch64.sh [pytest options]
#
# It needs micromamba, Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, and a Python with Cython and
# setuptools. The Python that runs the tests is conda-forge's build for Arm. The checkout is left untouched.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$("${PYTHON:-python}" -c 'import sys; print(sys.executable)')
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$checkout" --exclude='*.so' --exclude=__pycache__ -cf - \
    csrc examples matrices mlmix scripts tests README.md pyproject.toml setup.py | tar -C "$copy" -xf -
cd "$copy"

CONDA_OVERRIDE_GLIBC=2.28 micromamba create --yes --quiet --no-pyc --platform linux-aarch64 --prefix "$copy/arm" \
    --override-channels --channel conda-forge "python=$version" numpy scipy biopython jinja2 joblib rich threadpoolctl \
    typer pytest hypothesis
compiler="aarch64-linux-gnu-gcc -I$copy/arm/include/python$version"
CC=$compiler LDSHARED="$compiler -shared" AR=aarch64-linux-gnu-ar SETUPTOOLS_EXT_SUFFIX=.so \
    "$python" setup.py --quiet build_ext --inplace
mv matrices mlmix/matrices

emulated() { PYTHONPATH=$copy OPENBLAS_NUM_THREADS=1 qemu-aarch64 -L /usr/aarch64-linux-gnu arm/bin/python "$@"; }
emulated -c 'import platform, mlmix._native.sweep as s; print(platform.machine(), s.__file__, s.available_instruction_sets())'
emulated -m pytest -q -p no:cacheprovider -m "not statistical" "$@" tests/test_reference_likelihoods.py \
    tests/test_engine_likelihood.py tests/test_native_store.py tests/test_native_eigen.py tests/test_native_classes.py
