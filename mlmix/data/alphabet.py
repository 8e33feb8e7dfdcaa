"""The amino-acid alphabet and the codes that stand for it in arrays."""

import numpy as np

from mlmix._types import Codes

STATES = "ARNDCQEGHILKMFPSTWYV"
N_STATES = len(STATES)

# A code is a letter's position in SYMBOLS: the states, three two-state ambiguities, then missing data.
SYMBOLS = STATES + "BZJ-"
MISSING = SYMBOLS.index("-")

# STATE_SETS[code, state] tells whether the code allows the state.
STATE_SETS = np.array([[state in allowed for state in STATES] for allowed in (*STATES, "ND", "QE", "IL", STATES)])
STATE_SETS.flags.writeable = False

MISSING_LETTERS = "X?-.~*!UO"
ILLEGAL = 255


def _code_table() -> Codes:
    table = np.full(256, ILLEGAL, dtype=np.uint8)
    for letter in SYMBOLS + MISSING_LETTERS:
        code = MISSING if letter in MISSING_LETTERS else SYMBOLS.index(letter)
        table[[ord(letter), ord(letter.lower())]] = code
    return table


_CODES = _code_table()
_LETTERS = np.frombuffer(SYMBOLS.encode(), dtype=np.uint8)


def encode(sequence: str) -> Codes:
    """Encode each character, in either case. One that is not a protein letter becomes ILLEGAL."""
    if sequence.isascii():
        return _CODES[np.frombuffer(sequence.encode(), dtype=np.uint8)]
    return _CODES[[min(ord(letter), 255) for letter in sequence]]


def decode(codes: Codes) -> str:
    """Return the letters of a row of codes."""
    return _LETTERS[codes].tobytes().decode()
