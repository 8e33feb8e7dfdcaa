"""Small files of kinds that are easy to misread. Their likelihoods are IQ-TREE's or a plain NumPy program's."""

from pathlib import Path

import pytest
from commands import record

FAULTS = Path(__file__).parent / "samples" / "faults"
FIX = "--tree base.nwk --fixed"
BASE = -537.4239  # of base.fa on base.nwk, under LG


def has_likelihood(prefix, expected, tolerance=1e-4):
    return record(prefix)["log_likelihood"] == pytest.approx(expected, abs=tolerance)
