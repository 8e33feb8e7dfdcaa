"""IQ-TREE 3.1.3's log-likelihoods of real data, with nothing optimised.

examples/hsp90.phy is TreeBASE's M1504, with the rows in the same order under other names.
"""

import csv
from pathlib import Path

import pytest

import mlmix

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "scripts/reference"
TABLE = csv.DictReader((REFERENCE / "fixed_likelihoods.tsv").read_text().splitlines(), delimiter="\t")
EXPECTED = {row["model"]: float(row["log_likelihood"]) for row in TABLE if row["alignment"] == "treebase57/M1504.phy"}


def test_the_table_has_every_model():
    assert len(EXPECTED) == 21


@pytest.mark.parametrize("model", EXPECTED)
def test_the_likelihood_is_that_of_iqtree(model, simd):
    found = mlmix.fit(ROOT / "examples/hsp90.phy", REFERENCE / "trees/hsp90.nwk", model=model, fixed=True, threads=1)
    assert found.log_likelihood == pytest.approx(EXPECTED[model], abs=5e-4)
