#!/usr/bin/env bash
# Cross-compiles mlmix for 64-bit Arm, and runs the tests of its likelihoods and of its C core under qemu.
#
#     [PYTHON=path/to/python] scripts/check_aarch64.sh [pytest options]
#
# It needs Debian with gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user, and a Python with pip, Cython and
# setuptools. Debian's Python for Arm is unpacked into a temporary folder. The checkout and the system are left untouched.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$("${PYTHON:-python}" -c 'import sys; print(sys.executable)')
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$checkout" --exclude='*.so' --exclude=__pycache__ -cf - \
    csrc examples matrices mlmix scripts tests README.md pyproject.toml setup.py | tar -C "$copy" -xf -
cd "$copy"

mkdir -p apt/lists/partial apt/archives/partial arm
touch apt/status
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::Cache=$copy/apt"
    -o "Dir::State::lists=$copy/apt/lists" -o "Dir::State::status=$copy/apt/status")
"${apt[@]}" update
"${apt[@]}" install --yes --download-only --no-install-recommends python3 libpython3-dev libstdc++6
for package in apt/archives/*.deb; do dpkg --extract "$package" arm; done
[[ -e arm/lib ]] || ln -s usr/lib arm/lib
version=$(basename arm/usr/include/python3.* | sed s/python//)
"$python" -m pip install --quiet --target packages --python-version "$version" --only-binary :all: \
    --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 \
    numpy scipy jinja2 joblib rich threadpoolctl 'typer<0.29' pytest
compiler="aarch64-linux-gnu-gcc -I$copy/arm/usr/include/python$version -idirafter $copy/arm/usr/include"
CC=$compiler LDSHARED="$compiler -shared" AR=aarch64-linux-gnu-ar SETUPTOOLS_EXT_SUFFIX=.so \
    "$python" setup.py --quiet build_ext --inplace
mv matrices mlmix/matrices

emulated() { PYTHONPATH=$copy:$copy/packages OPENBLAS_NUM_THREADS=1 qemu-aarch64 -L "$copy/arm" arm/usr/bin/python3 "$@"; }
emulated -c 'import platform, mlmix._native.sweep as s; print(platform.machine(), s.__file__, s.available_instruction_sets())'
emulated -m pytest -q -p no:cacheprovider -m "not statistical" "$@" tests/test_reference_likelihoods.py \
    tests/test_engine_likelihood.py tests/test_native_store.py tests/test_native_eigen.py tests/test_native_classes.py
