"""The report of `inspect`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mlmix.data.lines import count
from mlmix.report.inspection_figures import MOST_ROWS, TEST_NAMES
from mlmix.report.methods import Methods, say_recoding
from mlmix.report.pages import render
from mlmix.report.supermatrix_page import MOST_NAMED_ROWS
from mlmix.run.record import Record

_BOWKER = "Bowker 1948, Journal of the American Statistical Association 43:572-574"
_STUART = "Stuart 1955, Biometrika 42:412-416"
_ABABNEH = "Ababneh, Jermiin, Ma & Robinson 2006, Bioinformatics 22:1225-1231"
_MOST_LISTED = 1000


def inspection_report(
    figures: Mapping[str, str], run: Record, title: str, notes: Sequence[str], level: float, nearly_empty: float
) -> Mapping[str, str]:
    n_failing = sum(taxon["composition_p"] is not None and taxon["composition_p"] < level for taxon in run["taxa"])
    is_sampled = run["n_pairs"] < run["n_taxa"] * (run["n_taxa"] - 1) // 2
    return render(
        "inspection.html",
        dict(figures),
        title=title,
        run=run,
        notes=notes,
        level=level,
        nearly_empty=nearly_empty,
        n_failing=n_failing,
        is_sampled=is_sampled,
        is_averaged=run["n_taxa"] > MOST_NAMED_ROWS,
        most_rows=MOST_ROWS,
        listed=sorted(run["taxa"], key=lambda taxon: -taxon["composition_chi2"])[:_MOST_LISTED],
        test_names=TEST_NAMES,
        methods=_methods(run, level, n_failing, is_sampled),
    )


def _methods(run: Record, level: float, n_failing: int, is_sampled: bool) -> Methods:
    methods = Methods()
    methods.say(
        f"An alignment of {run['n_taxa']:,} sequences and {count(run['n_sites'], 'amino-acid site')} was inspected "
        f"with mlmix {run['mlmix_version']}."
    )
    say_recoding(methods, run)
    methods.say(
        f"It had {run['missing']:.1%} gaps and missing data, and "
        f"{count(run['n_informative'], 'parsimony-informative site')}."
    )
    methods.say(
        f"Each sequence's composition was compared with that of the whole alignment by Pearson's chi-square test, "
        f"with {count(run['composition_df'], 'degree')} of freedom, and {n_failing:,} differed at p < {level:g}."
    )
    pairs = f"A random sample of {run['n_pairs']:,} pairs (seed {run['seed']})" if is_sampled else "Every pair"
    methods.say(
        f"{pairs} of sequences had the matched-pairs tests of symmetry{methods.cite(_BOWKER)}, marginal symmetry"
        f"{methods.cite(_STUART)} and internal symmetry{methods.cite(_ABABNEH)}, without correction for their number."
    )
    return methods
