"""The sizes beyond which input is refused. docs/inputs.md states them."""

from mlmix.errors import InputError

MAX_TAXA = 100_000
MAX_SITES = 20_000_000
MAX_CLASSES = 10_000
# This limits a tree's pairs of parentheses, and so its depth. A binary tree has one fewer of them than it has tips.
MAX_CLADES = MAX_TAXA
MAX_TREES = 10_000
MAX_COMMENT_DEPTH = 100

MB = 2**20
MAX_FILE_BYTES = 4096 * MB
MAX_MODEL_BYTES = 64 * MB
# Beyond this size, unpacked data may be at most MAX_EXPANSION times the packed size. Real alignments stay far below.
FREELY_UNPACKED_BYTES = 128 * MB
MAX_EXPANSION = 100


def too_many(noun: str, limit: int, place: str) -> InputError:
    start = f"{place}: there" if place else "there"
    return InputError(
        f"{start} are more than {limit:,} {noun}, which is mlmix's limit. Check that the input is right, or use fewer."
    )


def check_size(n_taxa: int, n_sites: int, place: str) -> None:
    if n_taxa > MAX_TAXA:
        raise too_many("sequences", MAX_TAXA, place)
    if n_sites > MAX_SITES:
        raise too_many("sites", MAX_SITES, place)
    if n_taxa * n_sites > MAX_FILE_BYTES:
        raise too_many("residues and gaps", MAX_FILE_BYTES, place)
