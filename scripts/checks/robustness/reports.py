"""The check of verify.py that opens every kind of report in Chromium."""

from __future__ import annotations

import os
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import mlmix
from checks.harness.programs import from_tests
from checks.harness.verdicts import verdict
from mlmix.cli import main

_MANY = 300
_FAST = "-m LG+G4 --effort fast"
# The kinds of report whose size depends on the number of taxa.
_RUNS_OF_MANY = {
    "concat": "concat genes",
    "infer": f"infer concat.fasta {_FAST} --alrt 100 -B 100",
    "gene-trees": f"infer genes {_FAST}",
    "concordance": "concordance concat.fasta --tree infer.tree --genes gene-trees.trees -m LG",
    "draw": "draw infer concordance --italic",
    "trees": "test-trees concat.fasta --trees rivals.tree -m LG --replicates 1000",
    "inspect": "inspect concat.fasta",
    "strip": "strip concat.fasta -m LG+G2 --start infer.tree --effort fast --steps 1 -B 100 --no-control",
    "rank": "rank concat.fasta -m WAG,EX2 --tree infer.tree",
    "cat-bp": "bayes run concat.fasta -m CAT{3}+BP --start infer.tree --cycles 12",
    "check": "bayes check cat-bp --samples 5",
}
_OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


def _random_tree(names: list[str]) -> str:
    """The same shape and lengths for any names."""
    rng, parts = np.random.default_rng(1), list(names)
    while len(parts) > 3:
        place, (first, second) = rng.integers(len(parts) - 1), rng.exponential(0.04, 2)
        parts[place : place + 2] = [f"({parts[place]}:{first:.4f},{parts[place + 1]}:{second:.4f})"]
    return f"({':0.1,'.join(parts)}:0.1);\n"


def _write_many() -> None:
    names = [f"Genus{n // 7}_species_{n}" for n in range(_MANY)]
    Path("rivals.tree").write_text(_random_tree(names) + _random_tree([*names[9::-1], *names[10:]]))
    Path("genes").mkdir()
    for seed in 1, 2, 3:
        alignment = mlmix.simulate(_random_tree(names), model="LG+G4{0.8}", sites=60, seed=seed).alignment
        Path(f"genes/gene{seed}.fasta").write_text(alignment.fasta())


def _write_reports(root: Path) -> None:
    """A finished run is not repeated, but its report is drawn again."""
    small = from_tests("small_runs")
    for size, write_inputs, runs in ("few", small.write_inputs, small.RUNS), ("many", _write_many, _RUNS_OF_MANY):
        (root / size).mkdir(exist_ok=True)
        with chdir(root / size):
            if not Path("genes").exists():
                write_inputs()
            for prefix, command in runs.items():
                for path in *Path().glob(f"{prefix}.html"), *Path().glob(f"{prefix}.*.svg"):
                    path.unlink()
                if main([*shlex.split(command), "--seed", "1", "--quiet", "-o", prefix]):
                    raise SystemExit(f"mlmix {command} failed.")


def reports(folder: Path) -> bool:
    """Reports of 7 and 300 taxa open with no error or request. MLMIX_REPORTS names a folder to keep their pictures."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        _write_reports(root := Path(os.environ.get("MLMIX_REPORTS", scratch)).resolve())
        browser, faults = playwright.chromium.launch(executable_path=shutil.which("chromium")), []
        page, paths = browser.new_page(viewport={"width": 1000, "height": 800}), sorted(root.glob("*/*.html"))
        page.on("console", lambda message: faults.append(f"{page.url} says: {message.text}"))
        page.on("pageerror", lambda error: faults.append(f"{page.url} raises {error}"))
        page.on("request", lambda asked: asked.is_navigation_request() or faults.append(f"{page.url} gets {asked.url}"))
        for path in paths:
            page.goto(path.as_uri())
            page.screenshot(path=path.with_suffix(".png"), full_page=True)
            page.pdf(path=path.with_suffix(".pdf"), format="A4", prefer_css_page_size=True)
            faults += [f"{path} is wider than the window"] if page.evaluate(_OVERFLOW) > 0 else []
        page.goto((root / "many/infer.html").as_uri())
        with page.expect_download() as saving:
            page.locator("[download='tree.svg']").click()
        is_saved = Path(saving.value.path()).read_text() == (root / "many/infer.tree.svg").read_text()
    passed = verdict(is_saved, "the link beside a tree saves its SVG file")
    return (
        verdict(not faults, f"{len(paths)} reports open and print{''.join(f'; {each}' for each in faults)}") and passed
    )
