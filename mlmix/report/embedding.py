"""Figures as a page holds them: with a link that saves each, and in strips if one is taller than a printed page."""

from __future__ import annotations

import base64
import copy
import re
from collections.abc import Iterator
from itertools import pairwise
from xml.etree.ElementTree import Element, fromstring, tostring

import numpy as np
from markupsafe import Markup

_PAGE_HEIGHT, _STRIP_HEIGHT = 1150, 200
# A cut between two strips may move up by this much, to avoid text.
_LEEWAY = 80
# What the width of a line or a relative step of a path may add to an element's extent.
_MARGIN = 12
_NAMESPACE = ' xmlns="http://www.w3.org/2000/svg"'


def embedded(svg: str, file_name: str) -> Markup:
    address = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
    link = Markup('<a class="save" download="{}" href="{}">Save as SVG</a>').format(file_name, address)
    height = float(re.findall(r' height="(\d+)"', svg[: svg.index(">")])[0])
    # The extent of what is turned or stretched is not known, so such a figure is shrunk to a page instead.
    if height <= _PAGE_HEIGHT or re.search(r"<\w+ [^<>]*\btransform=", svg):
        return link + Markup(svg)
    return link + Markup(f'<div class="strips">{"".join(_strips(svg, height))}</div>')


def _extent(element: Element) -> tuple[float, float]:
    """The least and the greatest y of an element."""
    if element.tag == "path":
        found = re.findall(r"[ML]\s*[-\d.e]+[ ,]([-\d.e]+)|V([-\d.e]+)", element.attrib["d"])
        ys = [float(first or second) for first, second in found]
        return min(ys), max(ys)
    ys = [float(element.attrib[name]) for name in ("y", "cy", "y1", "y2") if name in element.attrib]
    size = float(element.get("font-size", 12)) if element.tag == "text" else 0
    return min(ys) - 0.8 * size, max(ys) + 0.2 * size + float(element.get("height", 0))


def _pieces(root: Element) -> Iterator[Element]:
    """The elements in order, with each path that is only a line divided into its strokes."""
    for element in root:
        if element.tag != "path" or element.get("fill") != "none":
            yield element
            continue
        for stroke in re.findall("M[^M]*", element.attrib["d"]):
            piece = copy.copy(element)
            piece.attrib = element.attrib | {"d": stroke}
            yield piece


def _strips(svg: str, height: float) -> Iterator[str]:
    """Strips that join up on a screen. A printer can end a page between them, where the least text is cut."""
    root = fromstring(svg.replace(_NAMESPACE, "", 1))
    pieces = list(_pieces(root))
    tops, bottoms = np.transpose([_extent(piece) for piece in pieces])
    is_text, cuts = np.array([piece.tag == "text" for piece in pieces]), [0.0]
    while height - cuts[-1] > _STRIP_HEIGHT + _LEEWAY:
        places = cuts[-1] + _STRIP_HEIGHT - np.arange(_LEEWAY)[:, None]
        near = is_text & (tops < places.max()) & (bottoms > places.min())
        cuts.append(places[((tops[near] < places) & (bottoms[near] > places)).sum(axis=1).argmin()].item())
    for top, bottom in pairwise([*cuts, height]):
        box = {"height": f"{bottom - top:.0f}", "viewBox": f"0 {top:.0f} {root.get('width')} {bottom - top:.0f}"}
        strip, margins = Element("svg", root.attrib | box), np.where(is_text, 0, _MARGIN)
        strip.extend(pieces[i] for i in np.flatnonzero((bottoms + margins > top) & (tops - margins < bottom)))
        yield tostring(strip, encoding="unicode")
