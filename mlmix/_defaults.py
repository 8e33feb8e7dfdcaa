"""Defaults that the API and the command line share."""

from typing import Literal

Effort = Literal["fast", "default", "thorough"]


class DefaultModel(str):
    """Marks a model that the user did not name, so that recoded data can have a default of their own."""


DEFAULT_MODEL: str = DefaultModel("UL3+G4")
RECODED_MODEL = "GTR+F+G4"
REFERENCE_MODEL = "LG+G4"
# The ten of Le, Lartillot & Gascuel 2008, and two later ones.
RANKED_MODELS = "LG+G4,JTT+G4,WAG+G4,EHO+G4,EX2+G4,EX3+G4,UL2+G4,UL3+G4,C20+G4,C60+G4,LG4X,LG+C20+G4"
# What `infer --learn` may start from.
LEARNING_STARTS = "LG+G4,UL3+G4,MX4+G4,MX16+G4,MX32+G4,C20+G4,C60+G4,LG+C20+G4,LG+C60+G4"
BAYESIAN_MODEL, DEFAULT_PRIORS, DEFAULT_PRECISION = "CAT", "hierarchical", "default"
CHECK_SAMPLES = 500
CV_FOLDS, CV_REPEATS, CV_CYCLES = 10, 10, 400
FACTOR_STEPS = 8000
# In millimetres: the two columns of a journal's page.
FIGURE_WIDTH = 170.0
STRIP_STEPS, STRIP_REPLICATES = 10, 1000
TEST_REPLICATES = 10_000
TRAINING_PRIOR, TRAINING_ITERATIONS, TRAINING_TOLERANCE = 0.5, 200, 1e-4

FORMATS = (
    "fasta",
    "a2m",
    "a3m",
    "nexus",
    "clustal",
    "stockholm",
    "msf",
    "hssp",
    "mega",
    "pir",
    "paml",
    *(
        f"phylip{names}{layout}"
        for names in ("", "-strict", "-relaxed")
        for layout in ("", "-interleaved", "-sequential")
    ),
)
