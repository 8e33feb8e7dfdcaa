"""The manual's commands work, and its links lead somewhere."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
from commands import record

from mlmix.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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


def test_the_tutorial_prints_what_it_shows(run):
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
                subprocess.run(line, shell=True, check=True)
    assert n_shown > 10
    # Over ten seeds, the number of classes is 52.2 with an SD of 1.5, and z is -0.59 with an SD of 0.14.
    assert 40 < record("cat")["parameters"]["n_classes"]["mean"] < 65
    diversity = record("cat.check")["statistics"]["diversity"]
    assert diversity["observed"] == pytest.approx(3.1, abs=0.01) and abs(diversity["z"]) < 2.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], path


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
