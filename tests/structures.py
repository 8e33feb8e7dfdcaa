"""A made-up protein, and its files."""

from itertools import combinations

import numpy as np
from Bio.SeqUtils import seq3

SEQUENCE = "MKVLAWGDEHFYCPNQRSTIALKEGWDVRFMHTPYENLCQ"


def atoms_of(sequence=SEQUENCE):
    """For each residue, its atoms by name. The chain folds back on itself every eight residues."""
    rng, residues = np.random.default_rng(1), []
    for n, letter in enumerate(sequence):
        row, step = divmod(n, 8)
        alpha = np.array([3.8 * (7 - step if row % 2 else step), 3.9 * row, 0])
        names = ["N", "C", "O", *["CB", "CG", "CD"] * (letter != "G")]
        residues.append({"CA": alpha} | {name: (alpha + rng.normal(0, 1.2, 3)).round(3) for name in names})
    return residues


def line(name, point, residue, number, chain="A", *, code=" ", kind="ATOM", location=" ", occupancy=1.0, element=None):
    place = "".join(f"{value:8.3f}" for value in point)
    label = f"{name:<4}" if element and len(element) == 2 else f" {name:<3}"
    fields = f"{label}{location}{residue:>3} {chain}{number:4}{code}   {place}{occupancy:6.2f}{20:6.2f}"
    return f"{kind:<6}{1:5} {fields}          {element or name[0]:>2}\n"


def pdb(sequence=SEQUENCE, chain="A", *, without=(), changed=None):
    """`changed` has other arguments of `line`, by the residue's index."""
    return "".join(
        line(
            name,
            point,
            **{"residue": seq3(letter).upper(), "number": n + 1, "chain": chain} | (changed or {}).get(n, {}),
        )
        for n, (letter, atoms) in enumerate(zip(sequence, atoms_of(sequence), strict=True))
        for name, point in atoms.items()
        if n not in without
    )


def contacts(rule, without=()):
    residues, found = atoms_of(), []
    centres = [
        np.mean([each[name] for name in ("CB", "CG", "CD")], axis=0) if "CB" in each else each["CA"]
        for each in residues
    ]
    for i, j in combinations(sorted(set(range(len(residues))) - set(without)), 2):
        nearest = min(np.linalg.norm(a - b) for a in residues[i].values() for b in residues[j].values())
        if (
            (j - i > 2 and nearest <= 4.5)
            if rule == "atoms"
            else (j - i > 1 and np.linalg.norm(centres[i] - centres[j]) <= 6.5)
        ):
            found.append([i, j])
    return found


def relatives(n=5):
    rng = np.random.default_rng(2)
    return {
        f"t{k}": "".join(rng.choice(list("ARNDEKLVIS")) if rng.random() < 0.08 * (k + 1) else each for each in SEQUENCE)
        for k in range(n)
    }
