"""The manual's commands work, and its links lead somewhere."""

import operator
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from commands import record

import mlmix
from mlmix.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted(
    page for folder in (".", "docs", "examples", "scripts", "scripts/*") for page in ROOT.glob(f"{folder}/*.md")
)
TAXA = mlmix.read_tree(ROOT / "examples/true.tree").tip_names
NUMBER = re.compile(r"(?<![\w.])-?\d+\.\d+")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def is_printed(line, printed):
    """Another processor rounds differently, and resamples alike."""
    words, numbers = NUMBER.sub("#", line).split(), [float(each) for each in NUMBER.findall(line)]
    return any(
        NUMBER.sub("#", found).split()[: len(words)] == words
        and [float(each) for each in NUMBER.findall(found)] == pytest.approx(numbers, abs=0.06)
        for found in printed.splitlines()
    )


def test_the_tutorial_prints_what_it_shows_and_tells_the_truth_about_its_trees(run):
    Path("examples").symlink_to(ROOT / "examples")
    n_shown, printed = 0, ""
    for kind, text in blocks(ROOT / "docs/tutorial.md"):
        for line in text.splitlines():
            if kind == "text":
                assert is_printed(line, printed), printed
                n_shown += 1
            elif line.startswith("mlmix "):
                printed = run(line.removeprefix("mlmix ")).out
            else:
                printed = subprocess.run(line, shell=True, check=True, capture_output=True, text=True).stdout
    assert n_shown > 10
    truth, wrong, found = (mlmix.read_tree(path).splits() for path in ("examples/true.tree", "lg.tree", "species.tree"))
    first = {"Parasite", "Archaeon_1", "Archaeon_2"}
    assert len(found - truth) <= 1 and any(first in (side, set(TAXA) - side) for side in wrong - found)
    for figure in re.findall(r"figures/([\w.]+)", (ROOT / "docs/tutorial.md").read_text()):
        assert words_in(figure) == words_in(ROOT / "docs/figures" / figure), "Run scripts/draw_figures.py."


def words_in(figure):
    return set(re.findall(r"[A-Za-z]\w+", " ".join(ElementTree.parse(figure).getroot().itertext())))


def test_the_commands_of_the_readme_run(run):
    """Its commands that install mlmix and run these tests are what `.ci/run` starts with."""
    Path("examples").symlink_to(ROOT / "examples")
    (_, first), (_, tests), *others = blocks(ROOT / "README.md")
    assert tests in (ROOT / ".ci/run").read_text() if (ROOT / ".ci").exists() else "test.sh" in tests
    run(first.rpartition("bin/mlmix ")[2])
    assert words_in("hsp90.infer.tree.svg") == words_in(ROOT / "docs/figures/hsp90.infer.tree.svg")
    for kind, text in others:
        if kind == "python":
            exec(text)
        else:
            for line in text.splitlines():
                run(line.removeprefix("mlmix ").partition("#")[0])
    assert record("species")["n_taxa"] == len(TAXA) and record("hsp90")["n_taxa"] == 37


def test_the_chart_of_speeds_shows_the_table():
    drawn = ElementTree.fromstring(runpy.run_path(ROOT / "scripts/draw_figures.py")["draw_speeds"]())
    stored = ElementTree.parse(ROOT / "docs/figures/speed.svg").getroot()
    assert list(drawn.itertext()) == list(stored.itertext()), "Run scripts/draw_figures.py."


def test_the_example_genes_are_those_that_their_script_simulates():
    simulate_genes = runpy.run_path(ROOT / "scripts/simulate_example.py")["simulate_genes"]
    for name, text in simulate_genes(mlmix.read_tree(ROOT / "examples/true.tree")).items():
        # Another processor may round a probability differently, and so draw another residue.
        stored = (ROOT / "examples/genes" / name).read_text()
        assert sum(map(operator.ne, text, stored)) <= 20 and len(text) == len(stored)


def test_the_slurm_script_runs_a_study(run):
    Path("genes").mkdir()
    for name in "gene01.fasta", "gene02.fasta":
        shutil.copy(ROOT / "examples/genes" / name, "genes")
    Path("hypothesis.nwk").write_text("((Parasite,Fungus_2),Animal_2,Plant_2);")
    Path("mlmix").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m mlmix "$@"\n')
    Path("mlmix").chmod(0o755)
    environment = os.environ | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}", "SLURM_CPUS_PER_TASK": "1"}
    command = ["bash", ROOT / "examples/study.slurm", "genes", "LG", "hypothesis.nwk"]
    subprocess.run(command, check=True, env=environment, capture_output=True)
    assert record("study/factors")["n_gene_trees"] == 2 and len(record("study/test")["trees"]) == 2


def test_the_citation_has_this_version():
    assert f"\nversion: {mlmix.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"""(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)""", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], path


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in (ROOT / "README.md").read_text() for page in (ROOT / "docs").glob("*.md"))


def test_commands_in_the_manual_have_the_options_that_it_gives_them(capsys):
    text, helps = "\n".join(page.read_text().replace("\\\n", "") for page in PAGES), {}
    commands = re.findall(r"(?:^|`)mlmix ([a-z][^`#\n]*)", text, re.MULTILINE)
    known = re.compile(
        r"(bayes \w+|models (show|export)|infer|fit|rank|concat|concordance|inspect|strip|test-trees|train|simulate)\b"
    )
    for command in filter(known.match, commands):
        if (name := known.match(command)[0]) not in helps:
            assert main([*name.split(), "--help"]) == 0
            helps[name] = set(re.findall(r"-[\w-]+", capsys.readouterr().out))
        assert {word for word in shlex.split(command) if word.startswith("-")} <= helps[name], command
    assert len(helps) >= 12
