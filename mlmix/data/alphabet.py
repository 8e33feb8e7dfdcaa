"""The amino-acid alphabet, those of groups of amino acids, and the codes that stand for them in arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmix._types import Bools, Codes, Floats, Ints

STATES = "ARNDCQEGHILKMFPSTWYV"
N_STATES = len(STATES)

# A code is a letter's position in SYMBOLS: the states, three two-state ambiguities, then missing data.
SYMBOLS = STATES + "BZJ-"
MISSING = SYMBOLS.index("-")
_AMBIGUITIES = "ND", "QE", "IL"

MISSING_LETTERS = "X?-.~*!UO"
ILLEGAL = 255

# Four groups are written as nucleotides, which most programs read, and any other number as morphological states.
_BASES, _DIGITS = "ACGT", "0123456789ABCDEFGHI"
_PAIRS_OF_BASES = {(0, 1): "M", (0, 2): "R", (0, 3): "W", (1, 2): "S", (1, 3): "Y", (2, 3): "K"}


@dataclass(frozen=True, repr=False)
class Alphabet:
    """The states of an alignment or a model, each of which is a group of amino acids.

    The codes of the states start from 0. Those of the ambiguities end just below MISSING, which all alphabets share.
    """

    name: str
    groups: tuple[str, ...]

    @property
    def n_states(self) -> int:
        return len(self.groups)

    @property
    def n_pairs(self) -> int:
        return self.n_states * (self.n_states - 1) // 2

    @property
    def is_recoded(self) -> bool:
        return self.n_states < N_STATES

    @cached_property
    def _states_of_residues(self) -> list[tuple[int, ...]]:
        """The one or two states of each amino acid, and then of B, Z and J."""
        states = {letter: state for state, group in enumerate(self.groups) for letter in group}
        return [tuple(sorted({states[letter] for letter in allowed})) for allowed in (*STATES, *_AMBIGUITIES)]

    @cached_property
    def ambiguities(self) -> tuple[tuple[int, ...], ...]:
        """The two states of each ambiguous code."""
        return tuple(dict.fromkeys(states for states in self._states_of_residues if len(states) > 1))

    @cached_property
    def _codes(self) -> dict[tuple[int, ...], int]:
        ambiguous = {pair: code for code, pair in enumerate(self.ambiguities, MISSING - len(self.ambiguities))}
        return {(state,): state for state in range(self.n_states)} | ambiguous

    @cached_property
    def state_sets(self) -> Bools:
        """A table (codes, states) that tells whether a code allows a state."""
        table = np.zeros((MISSING + 1, self.n_states), dtype=bool)
        table[MISSING] = True
        for states, code in self._codes.items():
            table[code, list(states)] = True
        table.flags.writeable = False
        return table

    @cached_property
    def state_bits(self) -> Ints:
        """For each code, a bit for each state that it allows."""
        return self.state_sets @ (1 << np.arange(self.n_states))

    @cached_property
    def symbols(self) -> str:
        """The letter of each code. Among morphological states, an ambiguity has none, and is a question mark."""
        if not self.is_recoded:
            return SYMBOLS
        letters = ["?"] * MISSING + ["-"]
        for states, code in self._codes.items():
            if self.n_states == len(_BASES):
                letters[code] = _BASES[code] if len(states) == 1 else _PAIRS_OF_BASES[states[0], states[1]]
            elif len(states) == 1:
                letters[code] = _DIGITS[code]
        return "".join(letters)

    @cached_property
    def members(self) -> Floats:
        """A table (amino acids, states) of ones and zeros. A product with it sums frequencies within the groups."""
        return np.array([[letter in group for group in self.groups] for letter in STATES], dtype=float)

    def recode(self, codes: Codes) -> Codes:
        """Turn the codes of amino acids into this alphabet's."""
        return np.array([*map(self._codes.__getitem__, self._states_of_residues), MISSING], dtype=np.uint8)[codes]

    def decode(self, codes: Codes) -> str:
        """Return the letters of a row of codes."""
        return np.frombuffer(self.symbols.encode(), dtype=np.uint8)[codes].tobytes().decode()

    def __repr__(self) -> str:
        return f"<Alphabet {self.name}>"


AMINO_ACIDS = Alphabet("amino acids", tuple(STATES))
STATE_SETS = AMINO_ACIDS.state_sets
decode = AMINO_ACIDS.decode


def _code_table() -> Codes:
    table = np.full(256, ILLEGAL, dtype=np.uint8)
    for letter in SYMBOLS + MISSING_LETTERS:
        code = MISSING if letter in MISSING_LETTERS else SYMBOLS.index(letter)
        table[[ord(letter), ord(letter.lower())]] = code
    return table


_CODES = _code_table()


def encode(sequence: str) -> Codes:
    """Encode each character, in either case. One that is not a protein letter becomes ILLEGAL."""
    if sequence.isascii():
        return _CODES[np.frombuffer(sequence.encode(), dtype=np.uint8)]
    return _CODES[[min(ord(letter), 255) for letter in sequence]]
