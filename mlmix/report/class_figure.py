"""A mixture's classes: their profiles as logos, and their weights."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from mlmix._types import Floats
from mlmix.data.alphabet import AMINO_ACIDS, Alphabet
from mlmix.report.svg import AMBER, BLUE, COLOURS, GREEN, GREY, INK, ORANGE, SKY, Sheet, text_width

MOST_CLASSES = 90

_GROUPS = {
    "AVILMC": (INK, "Hydrophobic"),
    "FWY": (SKY, "Aromatic"),
    "STNQ": (GREEN, "Polar"),
    "KRH": (BLUE, "Basic"),
    "DE": (ORANGE, "Acidic"),
    "GP": (AMBER, "Gly, Pro"),
}
_COLOURS = {letter: colour for letters, (colour, _) in _GROUPS.items() for letter in letters}
# These are the dimensions of a capital letter in a monospaced font, in ems.
_LETTER_WIDTH, _LETTER_HEIGHT = 0.6, 0.72
_LEFT, _PER_ROW, _BAR = 56, 30, 36


def shown_classes(weights: Floats) -> list[int]:
    """Choose the classes with the largest weights, and list them in the model's order."""
    return sorted(np.argsort(-weights, kind="stable")[:MOST_CLASSES].tolist())


def short_name(name: str, longest: int = 24) -> str:
    return name if len(name) <= longest else f"{name[: longest - 6]}\u2026{name[-5:]}"


def draw_classes(names: Sequence[str], profiles: Floats, weights: Floats, alphabet: Alphabet = AMINO_ACIDS) -> str:
    shown = shown_classes(weights)
    names = [short_name(name) for name in names]
    few = len(shown) <= 10
    longest = max(text_width(names[index], 11) for index in shown)
    pitch, logo = (80, 260) if few else (820 / min(len(shown), _PER_ROW), 150)
    upright = longest > pitch
    row_height = logo + _BAR + 54 + (longest if upright else 0)
    sheet = Sheet(880, 32 + row_height * -(-len(shown) // _PER_ROW), "The classes' profiles and weights")
    letters = alphabet.symbols[: alphabet.n_states]
    colours, legend = _COLOURS, dict(_GROUPS.values())
    if alphabet.is_recoded:
        colours = dict(zip(letters, cycle(COLOURS), strict=False))
        named = {colours[letter]: f"{letter}: {group}" for letter, group in zip(letters, alphabet.groups, strict=True)}
        legend = named if len(named) == len(letters) else {}
    sheet.legend(_LEFT, 10, legend)
    styles = [(letter, colours[letter]) for letter in letters]
    for place, index in enumerate(shown):
        x, floor = _LEFT + place % _PER_ROW * pitch, 32 + place // _PER_ROW * row_height + logo
        width, bottom = 0.8 * pitch, floor + _BAR + 20
        if x == _LEFT:
            sheet.text(0, floor - logo / 2, "Profile", fill=GREY)
            sheet.text(0, bottom - _BAR / 2, "Weight", fill=GREY)
        _stack(sheet, styles, profiles[index], x + 0.1 * pitch, floor, width, logo)
        top, middle = bottom - _BAR * weights[index] / weights.max(), x + pitch / 2
        sheet.box(x + 0.1 * pitch, top, x + 0.9 * pitch, bottom, BLUE, f"{names[index]}: {weights[index]:.4f}")
        sheet.text(
            middle,
            top - 7,
            f"{weights[index]:.3f}".removeprefix("" if few else "0"),
            "middle",
            font_size=11 if few else 9,
        )
        if upright:
            turn = f"rotate(-90 {middle:.1f} {bottom + 5:.1f})"
            sheet.text(middle, bottom + 5, names[index], "end", font_size=11, transform=turn)
        else:
            sheet.text(middle, bottom + 11, names[index], "middle", font_size=11)
    return sheet.svg()


def _stack(
    sheet: Sheet,
    styles: Sequence[tuple[str, str]],
    profile: Floats,
    x: float,
    floor: float,
    width: float,
    height: float,
) -> None:
    """Draw one profile as a logo: each letter is as tall as its frequency, and the commonest is on top.

    `styles` has each state's letter and colour.
    """
    for state in np.argsort(profile, kind="stable"):
        (letter, colour), tall = styles[state], height * profile[state]
        if tall > 1:
            across, up = width / _LETTER_WIDTH / 20, 0.88 * tall / _LETTER_HEIGHT / 20
            sheet.add(
                "text",
                letter,
                transform=f"matrix({across:.3f} 0 0 {up:.3f} {x:.1f} {floor:.1f})",
                style="font:bold 20px 'DejaVu Sans Mono',Menlo,Consolas,monospace",
                fill=colour,
            )
        floor -= tall
