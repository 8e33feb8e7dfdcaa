"""Supports and signal against the sites removed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from mlmix.compare.results import StripStep
from mlmix.report.panel import Panel
from mlmix.report.svg import BLUE, GREY, Sheet, text_width, ticks

_PER_ROW, _HEIGHT = 3, 196
_PERCENTS = [0, 25, 50, 75, 100]

Value = Callable[[StripStep], float | None]


class _Panels:
    """Small plots in rows, each with the ranked steps and their control."""

    def __init__(
        self, steps: Sequence[StripStep], control: Sequence[StripStep], n: int, title: str, order: str
    ) -> None:
        self._steps, self._control, self._place = steps, control, 0
        self._width = 880 / min(max(n, 2), _PER_ROW)
        self.sheet = Sheet(880, 30 + _HEIGHT * -(-n // _PER_ROW), title)
        self.sheet.legend(0, 10, {BLUE: order.capitalize()} | ({GREY: "At random"} if control else {}))

    def add(self, title: str, value: Value, up: Sequence[float] | None = None, hint: str = "") -> None:
        sheet, (row, column) = self.sheet, divmod(self._place, _PER_ROW)
        self._place += 1
        left, top = 46 + column * self._width, 56 + row * _HEIGHT
        known = [x for step in (*self._steps, *self._control) if (x := value(step)) is not None]
        box = left, top, left + self._width - 62, top + _HEIGHT - 70
        panel = Panel(sheet, box, _PERCENTS, up or ticks(0, max(known), 4))
        while text_width(title, 11) > self._width - 14:
            title = title[:-2] + "\u2026"
        sheet.add("text", title, hint, x=left - 40, y=top - 14, font_weight="bold")
        sheet.text((box[0] + box[2]) / 2, box[3] + 28, "Sites removed (%)", "middle", fill=GREY, font_size=11)
        for series, colour, dashes in (self._control, GREY, "4 3"), (self._steps, BLUE, "none"):
            values = {step: x for step in series if (x := value(step)) is not None}
            points = [(panel.x(100 - 100 * step.n_sites / series[0].n_sites), panel.y(x)) for step, x in values.items()]
            line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            sheet.add("polyline", points=line, fill="none", stroke=colour, stroke_width=1.6, stroke_dasharray=dashes)
            for (step, x), (across, height) in zip(values.items(), points, strict=True):
                about = f"Step {step.step}, {step.n_sites:,} sites: {x:,.4g}"
                sheet.add("circle", "", about, cx=across, cy=height, r=3 if colour == BLUE else 2.2, fill=colour)


def draw_supports(
    steps: Sequence[StripStep],
    control: Sequence[StripStep],
    clades: Mapping[str, Sequence[str]],
    are_named: bool,
    order: str,
) -> str:
    def support_of(name: str) -> Value:
        return lambda step: None if step.log_likelihood is None else 100 * step.clades[name]

    if not clades:
        return Sheet(880, 1, "No clade changes").svg()
    panels = _Panels(steps, control, len(clades), "The clades' supports as sites are removed", order)
    for name, taxa in clades.items():
        title = name if are_named else f"{name} ({len(taxa):,}): {', '.join(taxa[:6])}"
        panels.add(title[:80], support_of(name), _PERCENTS, ", ".join(taxa))
    return panels.sheet.svg()


def draw_signal(steps: Sequence[StripStep], control: Sequence[StripStep], order: str) -> str:
    def mean_support(step: StripStep) -> float | None:
        return None if step.mean_support is None else 100 * step.mean_support

    panels = _Panels(steps, control, 3, "The signal that is left", order)
    panels.add("Mean support of all branches (%)", mean_support, _PERCENTS)
    panels.add("Informative sites", lambda step: step.n_informative)
    panels.add("Summed chi-square of composition", lambda step: step.composition_chi2)
    return panels.sheet.svg()
