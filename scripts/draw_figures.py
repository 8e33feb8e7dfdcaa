"""Draws the figures in docs/figures again, from the commands of the README and the tutorial and the table of speeds."""

import math
import re
import shlex
import tempfile
from contextlib import chdir
from pathlib import Path

from mlmix.cli import main
from mlmix.report.svg import BLUE, GREEN, GREY, ORANGE, PALE, Sheet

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


def draw_speeds() -> str:
    """The ratios in the first table of docs/performance.md, as dots on a logarithmic axis."""
    table = re.search(r"^\|---.*\n((?:\|.*\n)+)", (CHECKOUT / "docs/performance.md").read_text(), re.MULTILINE)[1]
    rows = [[cell.strip() for cell in line.replace("`", "").split("|")[1:]] for line in table.splitlines()]
    left, span, top, pitch = 520, 320, 34, 21
    bottom, most = top + pitch * len(rows), math.log(300)
    sheet = Sheet(880, bottom + 46, "How many times as fast mlmix is as other programs")
    for tick in 1, 3, 10, 30, 100, 300:
        sheet.line(x := left + span * math.log(tick) / most, top - 6, x, bottom, GREY if tick == 1 else PALE)
        sheet.text(x, bottom + 12, str(tick), "middle", fill=GREY)
    sheet.text(left + span / 2, bottom + 32, "Times as fast, on one core", "middle")
    for x, heading in (10, "Analysis"), (250, "Data"), (390, "Against"):
        sheet.text(x, 14, heading, font_weight="bold")
    for number, (analysis, data, peer, _, _, ratio, *_) in enumerate(rows):
        x, y = left + span * math.log(float(ratio)) / most, top + pitch * (number + 0.4)
        colour = BLUE if peer.startswith("IQ-TREE") else ORANGE if peer == "FastTree" else GREEN
        for place, text in (10, analysis), (250, data), (390, peer):
            sheet.text(place, y, text)
        sheet.line(left, y, x, y, colour)
        sheet.add("circle", cx=x, cy=y, r=4.5, fill=colour)
        sheet.text(x + 9, y, ratio, font_weight="bold")
    return sheet.svg()


if __name__ == "__main__":
    FIGURES.mkdir(exist_ok=True)
    draw_runs()
    save("speed.svg", draw_speeds())
