"""Draws the figures in docs/figures again, by running the commands of the README and the tutorial."""

import re
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

from mlmix.cli import main

CHECKOUT = Path(__file__).resolve().parents[1]
FIGURES = CHECKOUT / "docs/figures"
PAGES = CHECKOUT / "README.md", CHECKOUT / "docs/tutorial.md"
MAIN_JOB = "mlmix infer examples/hsp90.phy --seed 1"


def save(name: str, svg: str) -> None:
    """A viewer may show a page on a dark ground, so each figure gets a white one."""
    (FIGURES / name).write_text(svg.replace(">", '><rect width="100%" height="100%" fill="white" />', 1))


def draw_runs() -> None:
    commands = [MAIN_JOB, *re.findall(r"^mlmix .*", PAGES[1].read_text(), re.MULTILINE)]
    shown = {name for page in PAGES for name in re.findall(r"figures/([\w.]+\.svg)", page.read_text())}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("examples").symlink_to(CHECKOUT / "examples")
        for command in commands:
            if main([*shlex.split(command)[1:], "--quiet"]):
                raise SystemExit(f"{command} failed.")
        for name in shown:
            save(name, Path(name).read_text())


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    draw_runs()
