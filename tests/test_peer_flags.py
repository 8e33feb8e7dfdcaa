"""Other programs' flags get mlmix's spelling, and mlmix's own command lines are left alone."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from mlmix.cli.app import app
from mlmix.cli.peer_flags import refuse_peer_flags
from mlmix.errors import InputError
from mlmix.peers import FLAGS

ROOT = get_command(app)


def commands(command=ROOT, words=()):
    if not hasattr(command, "commands"):
        yield words, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*words, name))


def options_of(command):
    return {name for each in command.params if each.param_type_name == "option" for name in each.opts}


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("-bb 1000", "-bb: for a fast bootstrap (IQ-TREE), use -B N"),
        ("-B 1000 -bnni", "-bnni: for refining a fast bootstrap's trees (IQ-TREE), leave it out"),
        ("-g given.tree", "--constraint TREE"),
        ("-j1000", "-j: the jackknife (IQ-TREE) is not offered"),
        ("-alrt 1000", "write --alrt"),
        ("-mwopt", "use --fit-weights"),
        ("-mwopt -m C10", "use --fit-weights"),
        ("-mdef my.nex", "-m FILE:NAME"),
        ("-te given.tree", "mlmix fit ALN --tree TREE"),
        ("-nt AUTO", "use --threads N"),
        ("-pre out", "use -o PREFIX"),
        ("-s", "give it without a flag"),
        ("-out my.tree", "use -o PREFIX"),
        ("--bs-trees=100", "--bootstrap N"),
        ("-bb 1000 -o human", "--outgroup"),
    ],
)
def test_a_flag_gets_our_spelling(run, flags, advice):
    assert advice in run(f"infer small.fasta {flags}", status=2).err
    assert {path.name for path in Path().iterdir()} == {"small.fasta", "given.tree"}


@pytest.mark.parametrize(
    ("command", "programs"),
    [
        ("infer -s small.fasta -nt 2 -pre out", {"IQ-TREE"}),
        ("infer -nt -gamma small.fasta", {"FastTree"}),
        ("infer -s small.fasta -f a -x 1 -p 1 -N 100", {"RAxML"}),
        ("infer -i small.fasta -d aa -c 4", {"PhyML"}),
        ("infer -d aa", {"PhyML"}),
        ("bayes run -d small.fasta", {"PhyloBayes"}),
    ],
)
def test_the_command_line_decides_whose_flag_it_is(run, command, programs):
    assert set(re.findall(r"\((.*?)\)", run(command, status=2).err)) == programs


@pytest.mark.parametrize(("group", "meant"), [("", "mlmix infer"), ("bayes", "mlmix bayes run")])
def test_a_missing_command_is_named(run, group, meant):
    assert f"A command must come first, as in `{meant} ALN" in run(f"{group} -s small.fasta -m LG", status=2).err


def test_every_flag_in_the_table_is_ours_or_gets_advice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    theirs = {flag for row in FLAGS for flags in row.theirs.values() for flag in flags.split()}
    for flag in theirs - options_of(ROOT.commands["infer"]):
        with pytest.raises(InputError, match=f"\n  {re.escape(flag)}: "):
            refuse_peer_flags(ROOT, ["infer", "small.fasta", flag, "1"])


def test_the_advice_names_only_options_that_exist():
    options = {" ".join(words): options_of(command) for words, command in commands()}
    anywhere = set().union(*options.values(), options_of(ROOT))
    for advice in (f"{row.ours} {row.note}" for row in FLAGS):
        assert set(re.findall(r"--[a-z-]+", advice)) <= anywhere, advice
        for name, rest in re.findall(r"`mlmix ((?:bayes )?[a-z][a-z-]*)([^`]*)`", advice):
            assert set(re.findall(r" (-[a-z-]+)", rest)) <= options[name], advice


def test_each_option_of_each_command_passes_whatever_its_value():
    for words, command in commands():
        for option in (each for each in command.params if each.param_type_name == "option"):
            for name in option.opts:
                refuse_peer_flags(ROOT, [*words, name] if option.is_flag else [*words, name, "-bb"])


@pytest.mark.parametrize(
    "command",
    [
        "infer small.fasta -mLG -oresult --dry-run",
        "infer small.fasta -m LG -out --dry-run",
        "infer small.fasta --model=LG --prefix=-bb --dry-run",
        "infer small.fasta -mdef --dry-run",
        "infer -m LG --dry-run -- -s",
        "infer --help",
        "--version",
    ],
)
def test_valid_command_lines_that_look_like_a_peers_still_run(run, command):
    shutil.copy("small.fasta", "./-s")
    run("models export LG --format paml -o def")
    assert run(command).out


def test_an_unknown_flag_gets_the_usual_message(run):
    assert "No such option" in run("infer small.fasta --sed 1", status=2).err


def test_the_table_loads_nothing_heavy():
    arguments = shlex.split("infer small.fasta -bb 1000")
    code = f"import sys, mlmix.cli; sys.exit(mlmix.cli.main({arguments}) != 2 or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False, capture_output=True).returncode == 0
