"""A sheet to draw on. Text stays text, so that it can be searched here and edited in a drawing program."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, tostring

# The hues are from the palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, SKY, AMBER = "#0072b2", "#d55e00", "#009e73", "#56b4e9", "#e69f00"
INK, GREY, PALE, LIGHT_BLUE = "#1c2430", "#667080", "#dfe3e8", "#a9c7e4"
# For series that must be told apart.
COLOURS = BLUE, ORANGE, GREEN, SKY, AMBER, INK

# XML cannot hold these characters, even escaped.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Value = str | float


def text_width(text: str, size: float) -> float:
    """Estimate a text's width generously, since the reader's fonts are not known."""
    return size * sum(0.57 if letter.islower() else 0.72 if letter < "\u2e80" else 1.05 for letter in text)


def round_step(span: float, n_steps: float) -> float:
    """Return the least step of one, two or five times a power of ten that is at least span / n_steps."""
    least = span / n_steps
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-9))


def ticks(low: float, high: float, n_steps: float, least_step: float = 0.0) -> list[float]:
    """Return evenly spaced round values that enclose the range."""
    step = max(round_step(high - low or 1.0, n_steps), least_step)
    first = math.floor(low / step + 1e-9)
    return [n * step for n in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]


class Sheet:
    def __init__(self, width: float, height: float, title: str) -> None:
        size = {"width": f"{width:.0f}", "height": f"{height:.0f}", "viewBox": f"0 0 {width:.0f} {height:.0f}"}
        style = {"font-family": "Helvetica, Arial, sans-serif", "font-size": "12", "fill": INK}
        self._root = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "aria-label": title, **size, **style})

    def add(self, tag: str, content: str = "", hint: str = "", **attributes: Value) -> None:
        """Add an element. An underscore in an attribute's name stands for a hyphen, and `hint` is the tooltip."""
        spelled = {
            name.replace("_", "-"): value if isinstance(value, str) else f"{round(value, 2):.8g}"
            for name, value in attributes.items()
        }
        element = SubElement(self._root, tag, spelled)
        element.text = _FORBIDDEN.sub("\ufffd", content)
        if hint:
            SubElement(element, "title").text = _FORBIDDEN.sub("\ufffd", hint)

    def text(self, x: float, y: float, content: str, anchor: str = "start", **style: Value) -> None:
        """Write text that is centred vertically on `y`."""
        aligned = {} if anchor == "start" else {"text_anchor": anchor}
        self.add("text", content, "", x=x, y=y + 0.35 * float(style.get("font_size", 12)), **aligned, **style)

    def spans(self, x: float, y: float, runs: Iterable[tuple[str, bool]], font_size: float) -> None:
        """Write one text from runs, of which those that are flagged are in italics."""
        self.text(x, y, "", font_size=font_size)
        for content, is_italic in runs:
            span = SubElement(self._root[-1], "tspan", {"font-style": "italic"} if is_italic else {})
            span.text = _FORBIDDEN.sub("\ufffd", content)

    def line(self, x1: float, y1: float, x2: float, y2: float, colour: str = GREY) -> None:
        self.add("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=colour)

    def box(self, x1: float, y1: float, x2: float, y2: float, colour: str, hint: str = "") -> None:
        self.add("rect", "", hint, x=min(x1, x2), y=min(y1, y2), width=abs(x2 - x1), height=abs(y2 - y1), fill=colour)

    def legend(self, x: float, y: float, entries: dict[str, str]) -> None:
        """Draw a legend in one row. `entries` maps each colour to its name."""
        for colour, name in entries.items():
            self.box(x, y - 5, x + 10, y + 5, colour)
            self.text(x + 15, y, name)
            x += 28 + text_width(name, 11)

    def svg(self) -> str:
        return tostring(self._root, encoding="unicode") + "\n"
