#!/usr/bin/env bash
# Runs the tests of the C core under AddressSanitizer and UndefinedBehaviorSanitizer. Any report fails the run.
#
#     [PYTHON=path/to/python] [CC=gcc] [JOBS=n] scripts/sanitize.sh [pytest options]
#
# The Python needs Cython, setuptools, pytest and mlmix's dependencies. The checkout is left untouched.
set -euo pipefail

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$("${PYTHON:-python}" -c 'import sys; print(sys.executable)')
export CC=${CC:-gcc} JOBS=${JOBS:-$(nproc)}

runtime=$($CC -print-file-name=libasan.so)
if [[ ! -e $runtime ]]; then
    echo "$CC has no libasan.so. Install GCC's sanitizer runtimes, or set CC to a GCC that has them." >&2
    exit 2
fi

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
tar -C "$checkout" --exclude='*.so' --exclude=__pycache__ -cf - \
    csrc examples matrices mlmix tests README.md pyproject.toml setup.py | tar -C "$copy" -xf -
cd "$copy"

echo "Compiling with sanitizers, $JOBS files at a time" >&2
MLMIX_BUILD_JOBS=$JOBS \
    MLMIX_BUILD_FLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -O1 -g1" \
    "$python" setup.py --quiet build_ext --inplace
mv matrices mlmix/matrices

# Leaks are not looked for, because the interpreter and NumPy keep memory until exit on purpose.
# libstdc++ is preloaded because ASan must find its exception hook before SciPy first throws.
sanitized() {
    LD_PRELOAD="$runtime libstdc++.so.6" PYTHONPATH=$copy PYTHONMALLOC=malloc OPENBLAS_NUM_THREADS=1 \
        ASAN_OPTIONS="detect_leaks=0:log_path=$copy/report" \
        UBSAN_OPTIONS="print_stacktrace=1:log_path=$copy/report" "$python" "$@"
}

run() {
    # An installed mlmix must not stand in for the copy.
    sanitized - <<'PYTHON' || return
import importlib
import sys
from pathlib import Path

for binding in sorted(Path("mlmix/_native").glob("*.pyx")):
    library = Path(importlib.import_module(f"mlmix._native.{binding.stem}").__file__).resolve()
    code = library.read_bytes()
    if Path.cwd() not in library.parents or b"__asan_report" not in code or b"__ubsan_handle" not in code:
        sys.exit(f"{library} was imported, which is not the sanitised build.")
PYTHON
    shopt -s nullglob
    # Capturing at the level of files would swallow what a sanitizer prints as it ends the process.
    sanitized -m pytest -q --capture=sys -p no:cacheprovider "$@" \
        tests/test_bayes_moves.py tests/test_break_points.py tests/test_constraints.py tests/test_potentials.py \
        tests/test_absent_taxa.py tests/test_concordance.py tests/test_inspect.py tests/test_recoded_engine.py \
        tests/test_bayes_threads.py \
        tests/test_sectors.py tests/test_engine_*.py tests/test_native_*.py tests/test_optimize.py tests/test_search*.py
}

status=0
run "$@" || status=$?
# A report from a child process would not reach the exit status.
for report in "$copy"/report.*; do
    if [[ -e $report ]]; then
        cat "$report" >&2
        status=1
    fi
done
if ((status == 0)); then
    echo "The tests passed, and the sanitizers reported nothing." >&2
fi
exit "$status"
