"""A plot's axes, and those of principal components."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlmix._types import Floats
from mlmix.report.svg import PALE, Sheet


class Panel:
    """Draws axes within a box (left, top, right, bottom), and maps values to coordinates."""

    def __init__(self, sheet: Sheet, box: tuple[float, ...], across: Sequence[float], up: Sequence[float]) -> None:
        self.left, self.top, self.right, self.bottom = box
        self._across, self._up = across, up
        for mark in up:
            sheet.line(self.left, self.y(mark), self.right, self.y(mark), PALE)
            sheet.text(self.left - 6, self.y(mark), f"{mark:.9g}", "end", font_size=11)
        for mark in across:
            sheet.text(self.x(mark), self.bottom + 12, f"{mark:.9g}", "middle", font_size=11)

    def x(self, value: float) -> float:
        return float(np.interp(value, [self._across[0], self._across[-1]], [self.left, self.right]))

    def y(self, value: float) -> float:
        """Map a value to its height. A value beyond the axis is put at the axis's end."""
        return float(np.interp(value, [self._up[0], self._up[-1]], [self.bottom, self.top]))


def principal_components(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the rows' scores on the first two components, those axes as columns, and their shares of the variance."""
    centred = rows - rows.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    axes = axes[:, :-3:-1]
    axes = axes * np.sign(axes[abs(axes).argmax(axis=0), [0, 1]])
    return centred @ axes, axes, np.maximum(variances[:-3:-1], 0) / max(variances.sum(), 1e-300)
