"""The report on a trained model."""

from __future__ import annotations

import numpy as np

from mlmix.report.class_figure import MOST_CLASSES, draw_classes
from mlmix.report.methods import training_methods
from mlmix.report.pages import render
from mlmix.report.training_figures import MOST_MATRICES, draw_curves, draw_matrices
from mlmix.run.record import Record
from mlmix.training.likeness import likenesses
from mlmix.training.results import TrainedClass, Training


def _nearest(trained: TrainedClass, published: str, feature: str) -> tuple[float | None, str]:
    best = max(likenesses(trained, published), key=lambda likeness: getattr(likeness, feature) or 0)
    return (None, "") if getattr(best, feature) is None else (getattr(best, feature), best.name)


def training_report(training: Training, run: Record, title: str) -> dict[str, str]:
    classes = training.classes
    names, weights = [each.name for each in classes], np.array([each.weight for each in classes])

    def heaviest(n: int) -> list[TrainedClass]:
        return [classes[index] for index in sorted(np.argsort(-weights, kind="stable")[:n])]

    drawn = heaviest(MOST_MATRICES if training.kind == "matrices" else 1)
    figures = {
        "curves": draw_curves(training),
        "classes": draw_classes(names, np.array([each.frequencies for each in classes]), weights),
        "matrices": draw_matrices(
            [f"Class {each.name}" for each in drawn] if training.kind == "matrices" else ["All classes"],
            np.array([each.exchangeabilities for each in drawn]),
        ),
    }
    rows = [
        (
            each,
            likenesses(each, "LG")[0],
            [
                _nearest(each, name, feature)
                for name in ("EX2", "EHO")
                for feature in ("frequencies", "exchangeabilities")
            ],
        )
        for each in heaviest(MOST_CLASSES)
    ]
    facts = {"training": training, "rows": rows, "n_matrices": len(drawn), "notes": training.notes}
    return render("training.html", figures, title=title, run=run, methods=training_methods(training, run), **facts)
