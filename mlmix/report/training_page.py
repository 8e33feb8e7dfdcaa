"""The report on a trained model."""

from __future__ import annotations

import numpy as np

from mlmix.report.class_figure import MOST_CLASSES, draw_classes
from mlmix.report.pages import render
from mlmix.report.training_figures import MOST_MATRICES, draw_curves, draw_matrices
from mlmix.report.training_methods import training_methods
from mlmix.run.record import Record
from mlmix.training.likeness import likenesses
from mlmix.training.results import TrainedClass, TrainedMixture


def _nearest(trained: TrainedClass, published: str, feature: str) -> tuple[float | None, str]:
    best = max(likenesses(trained, published), key=lambda likeness: getattr(likeness, feature) or 0)
    return (None, "") if getattr(best, feature) is None else (getattr(best, feature), best.name)


def _heaviest(training: TrainedMixture, n: int) -> list[TrainedClass]:
    """The `n` classes of the most weight, in their own order."""
    weights = np.array([each.weight for each in training.classes])
    return [training.classes[index] for index in sorted(np.argsort(-weights, kind="stable")[:n])]


def _classes_with_matrices(training: TrainedMixture) -> list[TrainedClass]:
    return _heaviest(training, MOST_MATRICES if training.kind == "matrices" else 1)


def training_figures(training: TrainedMixture) -> dict[str, str]:
    classes, drawn = training.classes, _classes_with_matrices(training)
    names, weights = [each.name for each in classes], np.array([each.weight for each in classes])
    return {
        "curves": draw_curves(training),
        "classes": draw_classes(names, np.array([each.frequencies for each in classes]), weights),
        "matrices": draw_matrices(
            [f"Class {each.name}" for each in drawn] if training.kind == "matrices" else ["All classes"],
            np.array([each.exchangeabilities for each in drawn]),
        ),
    }


def training_report(training: TrainedMixture, run: Record, title: str) -> dict[str, str]:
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
        for each in _heaviest(training, MOST_CLASSES)
    ]
    facts = {
        "training": training,
        "rows": rows,
        "n_matrices": len(_classes_with_matrices(training)),
        "notes": training.notes,
    }
    figures = training_figures(training)
    return render("training.html", figures, title=title, run=run, methods=training_methods(training, run), **facts)
