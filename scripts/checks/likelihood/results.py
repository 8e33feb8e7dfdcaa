"""The checks of verify.py on likelihoods, fits and searches, against stored values and iqtree2."""

from __future__ import annotations

import gzip
import os
import re
from pathlib import Path
from unittest.mock import patch

import mlmix
from checks.harness import programs
from checks.harness.programs import REFERENCE, Run, read_table
from checks.harness.verdicts import verdict
from mlmix._native.sweep import available_instruction_sets
from mlmix.data.sitefreq import format_sitefreq, parse_sitefreq
from mlmix.models.export import export_model, iqtree_model_string
from mlmix.models.published import published_profile
from mlmix.models.strings import parse_model


def fixed(folder: Path) -> bool:
    """Likelihoods with nothing optimised, on every instruction set."""
    rows, passed = read_table(REFERENCE / "fixed_likelihoods.tsv"), []
    for simd in available_instruction_sets():
        errors = []
        for row in rows:
            with patch.dict(os.environ, MLMIX_SIMD=simd):
                one, two = (
                    mlmix.fit(
                        folder / row["alignment"],
                        REFERENCE / row["tree"],
                        model=row["model"],
                        fixed=True,
                        threads=n,
                    )
                    for n in (1, 2)
                )
            same = one.log_likelihood == two.log_likelihood
            errors.append(abs(one.log_likelihood - float(row["log_likelihood"])) if same else float("inf"))
        good = sum(error <= 0.002 for error in errors)
        claim = f"{simd}: {good} of {len(rows)} within 0.002 and equal on two threads; worst {max(errors):.5f}"
        passed.append(verdict(good == len(rows), claim))
    return all(passed)


def threads(folder: Path) -> bool:
    """One and two threads give the same record, to the last digit."""
    large = folder / "large"
    commands = {
        "infer M1291": ["infer", folder / "treebase57/M1291.phy", "--seed", 1],
        "infer M1487, C20": [
            "infer",
            folder / "treebase57/M1487.phy",
            "-m",
            "C20",
            "--effort",
            "fast",
            "--seed",
            1,
        ],
        "fit microsporidia": ["fit", large / "microsporidia.phy", "--tree", large / "microsporidia.LG.tre"],
    }
    passed = []
    for name, command in commands.items():
        one, two = (programs.mlmix(*command, threads=n) for n in (1, 2))
        passed.append(verdict(one.record == two.record, f"{name}: {one.log_likelihood!r}, {two.log_likelihood!r}"))
    return all(passed)


def _rescore(alignment: Path, run: Run) -> float:
    """iqtree2's log-likelihood for a run's tree and parameters, with nothing optimised."""
    model = parse_model(run.record["fitted_model"])
    files = {
        "fitted.nex": export_model(model, "nexus", name="FITTED", values=True),
        "tree": run.record["tree"],
    }
    options = ["-mdef", "fitted.nex", "-te", "tree", "-blfix", "-blmin", 1e-7]
    return programs.iqtree(alignment, iqtree_model_string(model, "FITTED"), *options, files=files).log_likelihood


def _search_all(folder: Path, effort: str, seed: int) -> tuple[list[float], list[float]]:
    """For each row of search.tsv, our lead over IQ-TREE's default search, and iqtree2's error in rescoring."""
    leads, errors = [], []
    for row in read_table(REFERENCE / "search.tsv"):
        alignment = folder / row["alignment"]
        run = programs.mlmix("infer", alignment, "-m", row["model"], "--effort", effort, "--seed", seed, threads=2)
        leads.append(run.log_likelihood - float(row["default_lnl"]))
        errors.append(abs(_rescore(alignment, run) - run.log_likelihood))
        print(f"      {alignment.stem} {run.log_likelihood:12.3f} {leads[-1]:+7.2f}  rescored within {errors[-1]:.4f}")
    return leads, errors


def search(folder: Path) -> bool:
    """The default search against IQ-TREE's, for three seeds; iqtree2 rescores each result."""
    passed = []
    for seed in 1, 2, 3:
        leads, errors = _search_all(folder, "default", seed)
        close = sum(lead >= -0.5 for lead in leads)
        claim = f"seed {seed}: {close} of {len(leads)} within 0.5 or above; worst {min(leads):+.2f}"
        passed.append(verdict(close >= len(leads) - 1 and min(leads) > -3, claim))
        passed.append(verdict(all(error <= 0.002 for error in errors), f"seed {seed}: iqtree2 agrees within 0.002"))
    return all(passed)


def thorough(folder: Path) -> bool:
    """The thorough search against IQ-TREE's default one."""
    leads, _ = _search_all(folder, "thorough", 1)
    return verdict(min(leads) >= -0.1, f"all {len(leads)} within 0.1 or above; worst {min(leads):+.2f}")


def microsporidia(folder: Path) -> bool:
    """Fits of 24,294 sites under LG+C20 reach IQ-TREE 3.1.3's likelihoods."""
    large, passed = folder / "large", []
    for tree, wanted in {"LG": -723568.13, "GTR-CAT-PMSF": -723304.62}.items():
        found = mlmix.fit(large / "microsporidia.phy", large / f"microsporidia.{tree}.tre", model="LG+C20")
        lead = found.log_likelihood - wanted
        passed.append(verdict(lead >= -0.01, f"the {tree} tree: {found.log_likelihood:.2f}, {lead:+.2f}"))
    return all(passed)


def pmsf(folder: Path) -> bool:
    """Site profiles, and the likelihood under them, against iqtree2's with nothing optimised."""
    alignment, passed = folder / "treebase57/M1291.phy", []
    tree = mlmix.infer(alignment, model="LG+G4", effort="fast", seed=1).tree.newick()
    for matrix in "LG", "Poisson":
        ours = mlmix.fit(alignment, tree, model=f"{matrix}+C20+G4{{0.7}}", pmsf=True, fixed=True)
        options, files = ["-te", "tree", "-blfix", "-blmin", 1e-7], {"tree": tree}
        given = {"profiles": "".join(format_sitefreq(ours.site_profiles)), **files}
        peer = programs.iqtree(alignment, f"{matrix}+G4{{0.7}}", *options, "-fs", "profiles", files=given)
        error = abs(peer.log_likelihood - ours.log_likelihood)
        passed.append(verdict(error <= 0.002, f"{matrix}: under our profiles, iqtree2 agrees within {error:.4f}"))
        peer = programs.iqtree(alignment, f"{matrix}+G4{{0.7}}+C20", *options, "-ft", "tree", files=files)
        error = abs(parse_sitefreq(peer.files["sitefreq"], ours.n_sites, "iqtree2") - ours.site_profiles).max()
        passed.append(verdict(error <= 1e-4, f"{matrix}: iqtree2's profiles are ours within {error:.1e}"))
    return all(passed)


def _with_profiles_written_out(text: str) -> str:
    """IQ-TREE 2 cannot read MATRIX+FC60pi1 within MIX{...}, so each such class becomes a matrix of its own."""
    matrices = {name: body.split()[:190] for name, body in re.findall(r"model (\w+) =([^;{]*);", text)}
    matrices["POISSON"] = ["1"] * 190
    entry, statements = re.compile(r"(\w+)\+F(C60pi\d+)"), []
    for matrix, name in entry.findall(text):
        profile = published_profile(name)
        assert profile is not None
        statements.append(f"model With{name} = {' '.join([*matrices[matrix], *map(str, profile / profile.sum())])};")
    return entry.sub(r"With\2", text).replace("begin models;", "\n".join(["begin models;", *statements]))


def model_files(folder: Path) -> bool:
    """Other programs' model files load, and give iqtree2's likelihoods with nothing optimised."""
    files, alignment, passed = folder / "model_files", folder / "treebase57/M1291.phy", []
    tree = mlmix.infer(alignment, model="LG+G4", effort="fast", seed=1).tree.newick()
    udm, mixture = files / "udm_hogenom_0064_lclr_iqtree.nex.gz", files / "S28pfamC60.nex"
    cases = [
        (f"LG+{udm}:UDM0064LCLR", "LG+UDM0064LCLR", gzip.decompress(udm.read_bytes()).decode()),
        (str(mixture), "S28pfamC60", _with_profiles_written_out(mixture.read_text())),
    ]
    for ours, theirs, definitions in cases:
        options = ["-mdef", "models.nex", "-te", "tree", "-blfix", "-blmin", 1e-7]
        peer = programs.iqtree(
            alignment, theirs + "+G4{0.7}", *options, files={"tree": tree, "models.nex": definitions}
        )
        found = mlmix.fit(alignment, tree, model=ours + "+G4{0.7}", fixed=True)
        error = abs(peer.log_likelihood - found.log_likelihood)
        passed.append(verdict(error <= 0.002, f"{theirs}: iqtree2 agrees within {error:.4f}"))
    for size in 256, 4096:
        model = parse_model(f"{files}/udm_hogenom_{size:04}_lclr_iqtree.nex.gz:UDM{size:04}LCLR")
        passed.append(verdict(model.n_classes == size and not model.free, f"UDM: {size} profiles with their weights"))
    means = parse_model(files / "microsporidia.meanrr").exchangeabilities
    published = parse_model(folder / "large/microsporidia.CAT-GTR.exchangeabilities").exchangeabilities
    error = abs(means - published).max()  # the published values have six decimals
    passed.append(verdict(error <= 1e-6, f"the .meanrr file holds the published exchangeabilities within {error:.1e}"))
    return all(passed)
