"""Checks that mlmix works as users install it: outside the checkout, with only the dependencies that it declares.

    python scripts/check_install.py                  a wheel, with the newest and then the lowest versions
    python scripts/check_install.py --python PATH    a wheel, with the newest versions on another Python
    python scripts/check_install.py --git            the last commit, through a git URL

The wheel is built from a source archive. In the first form it is built with the lowest tools that we declare.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
DECLARED = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
PROJECT = DECLARED["project"]
# What an earlier build has left must not hide a file that the archive lacks.
LEFT_BY_BUILDS = ".*", "build", "dist", "*.egg-info", "*.so", "__pycache__"


def call(*command: str | Path, folder: Path | None = None) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout[-3000:]}{done.stderr[-6000:]}")


def lowest(requirements: Iterable[str]) -> list[str]:
    pins = []
    for requirement in requirements:
        if not (found := re.fullmatch(r"([\w\[\]-]+)>=([0-9.]+)(,<[0-9.]+)?", requirement)):
            sys.exit(f"The requirement {requirement} has no lower bound.")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


def oldest_python() -> str:
    """The lowest versions of NumPy and SciPy have no wheels for later ones."""
    version = PROJECT["requires-python"].removeprefix(">=")
    if version == f"{sys.version_info.major}.{sys.version_info.minor}":
        return sys.executable
    return shutil.which(f"python{version}") or sys.exit(f"The lowest versions need Python {version}. Install it.")


def make_environment(python: str, folder: Path, *requirements: str) -> Path:
    call(python, "-m", "venv", folder)
    install(folder / "bin" / "python", *requirements)
    return folder / "bin" / "python"


def install(python: Path, *requirements: str) -> None:
    call(python, "-m", "pip", "install", *requirements)


def build_wheel(python: str, scratch: Path, tools: Iterable[str]) -> Path:
    # Before version 70.1, setuptools needs `wheel` beside it.
    builder = make_environment(python, scratch / "builder", "build", "wheel", *tools)
    shutil.copytree(CHECKOUT, scratch / "source", ignore=shutil.ignore_patterns(*LEFT_BY_BUILDS))
    call(builder, "-m", "build", "--no-isolation", "--outdir", scratch / "dist", scratch / "source")
    return next((scratch / "dist").glob("*.whl"))


def try_installed(python: Path, title: str, *options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        call(python, CHECKOUT / "scripts" / "try_installed.py", *options, folder=Path(folder))
    print(f"Passed: {title}", flush=True)


def check(scratch: Path, python: str | None, git: bool) -> None:
    tools, with_lowest = DECLARED["build-system"]["requires"], not (python or git)
    python = python or oldest_python()
    if git:
        try_installed(make_environment(python, scratch / "git", f"git+{CHECKOUT.as_uri()}"), "a git URL")
        return
    wheel = str(build_wheel(python, scratch, lowest(tools) if with_lowest else tools))
    try_installed(make_environment(python, scratch / "newest", wheel), "a wheel, with the newest versions")
    if with_lowest:
        pins = lowest(PROJECT["dependencies"])
        try_installed(installed := make_environment(python, scratch / "lowest", wheel, *pins), " ".join(pins))
        extra = lowest(PROJECT["optional-dependencies"]["cluster"])
        install(installed, *pins, *extra)
        try_installed(installed, " ".join(extra), "--cluster")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--python")
    parser.add_argument("--git", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch), arguments.python, arguments.git)
