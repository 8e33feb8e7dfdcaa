"""Trains MX32, without the families that resemble a gene of treebase57. It can be stopped, and goes on where it was.

Each stage writes its files in the current folder. The last one is MX32.model.
"""

import argparse
import warnings
from pathlib import Path

from checks.training import families

import mlmix

CLEANING = {"identity": (40, 99), "min_taxa": 10, "max_taxa": 40, "max_gaps": 10}
# The loci of one clade would otherwise outweigh all other data, so only one in so many is taken.
ONE_IN = {"hssp200": 1, "cb513": 1, "homstrad": 1, "plant_train": 3, "mammal": 6}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data folder, which scripts/README.md describes")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--search", action="store_true", help="find the resembling families again, with DIAMOND")
    given = parser.parse_args()
    if given.search:
        families.store(given.folder)
    files = {name: families.unlike_the_genes(given.folder, name, Path())[::step] for name, step in ONE_IN.items()}
    everything = [path for paths in files.values() for path in paths]
    common = {"prior": 1, "searches": 1, "seed": 1, "threads": given.threads}
    warnings.simplefilter("ignore", mlmix.InputWarning)
    mlmix.train(files["hssp200"], classes=32, start="split", iterations=40, prefix="first", **common)
    mlmix.train(everything, start="first.model", iterations=35, prefix="MX32", **CLEANING, **common)
