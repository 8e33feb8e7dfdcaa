"""How often each model finds the true tree of data with two long branches, simulated under other processes.

The outcomes are added to scripts/reference/accuracy.tsv as they come, so the study can be stopped and goes on where it
was. The table is printed at the end. The design of `infer --learn` may draw on the replicates of `design` alone.
"""

import argparse
from pathlib import Path

from checks.training import accuracy

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data folder, which scripts/README.md describes")
    parser.add_argument("replicates", choices=list(accuracy.REPLICATES))
    parser.add_argument("--models", default=",".join(accuracy.MODELS), help="default: %(default)s")
    given = parser.parse_args()
    accuracy.run(given.folder, given.replicates, given.models.split(","))
    accuracy.report(given.replicates)
