#!/usr/bin/env bash
# Builds a Linux wheel from the source archive, repairs it with auditwheel, and tries it with no compiler on the path.
#
#     [PYTHON=path/to/python] scripts/build_wheel.sh [FOLDER]
#
# The archive and the wheel go to FOLDER, by default dist/. The wheel suits that Python, and any C library that is as
# new as the symbols that it uses. Its name says which.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${PYTHON:-python3}
mkdir -p "${1:-$checkout/dist}"
folder=$(cd "${1:-$checkout/dist}" && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m venv tools
tools/bin/pip install --quiet build auditwheel patchelf
# What an earlier build has left must not hide a file that the archive lacks.
mkdir source
tar -C "$checkout" --exclude='./.*' --exclude=./build --exclude=./dist --exclude='*.egg-info' --exclude='*.so' \
    --exclude=__pycache__ -cf - . | tar -C source -xf -
tools/bin/python -m build --outdir built source >build.log 2>&1 || { tail -n 50 build.log >&2 && exit 1; }
PATH=$scratch/tools/bin:$PATH auditwheel repair --wheel-dir repaired built/*.whl

"$python" -m venv fresh
alone() { env -i PATH="$scratch/fresh/bin" HOME="$scratch" "$@"; }
PATH=$scratch/fresh/bin pip install --quiet --only-binary :all: repaired/*.whl
alone mlmix infer "$checkout/examples/hsp90.phy" --seed 1 --quiet
alone python - <<'PYTHON'
import shutil

import mlmix
from mlmix._native.sweep import available_instruction_sets
from mlmix.run.instruction_set import instruction_set

assert not any(map(shutil.which, ["cc", "gcc", "clang"]))
print(f"The main job gives {mlmix.load('hsp90.infer').log_likelihood:.2f}.")
print(f"The wheel picks {instruction_set()} among {', '.join(available_instruction_sets())}.")
PYTHON
cp built/*.tar.gz repaired/*.whl "$folder"
ls -l "$folder"
