"""The methods paragraph for tests of trees."""

from __future__ import annotations

from collections.abc import Sequence

from mlmix._types import Ints
from mlmix.compare.results import ComparedTree
from mlmix.compare.significance import REJECTED, SCALES
from mlmix.data.lines import count
from mlmix.models.partitioned import AnyModel
from mlmix.report.fit_methods import fit_methods, say_search
from mlmix.report.methods import Methods
from mlmix.report.references import KH, RELL
from mlmix.run.record import Record

_SH = "Shimodaira & Hasegawa 1999, Molecular Biology and Evolution 16:1114-1116"
_AU = "Shimodaira 2002, Systematic Biology 51:492-508"


def tree_tests_methods(trees: Sequence[ComparedTree], model: AnyModel, labels: Ints | None, run: Record) -> Methods:
    """`model` is as it was asked for, and `run` has the settings."""
    methods, options = fit_methods(model, labels, run), run["options"]
    # The paragraph on one fit names the model at the end of its first sentence, and then says what was estimated.
    opening, *on_estimates = methods.sentences
    methods.sentences = []
    under = opening[opening.index("under the model") :].removesuffix(".")
    n_constraints, n_given = (sum(each.origin == origin for each in trees) for origin in ("constrained", "given"))
    data = f"an alignment of {run['n_taxa']:,} sequences and {count(run['n_sites'], 'amino-acid site')}"
    program = f"mlmix {run['mlmix_version']}"
    which = f"each of {n_constraints} topological constraints" if n_constraints > 1 else "a topological constraint"
    if n_constraints:
        methods.say(
            f"Maximum-likelihood trees were inferred from {data} with {program} ({options['effort']} search, seed "
            f"{run['seed']}) {under}: one without a constraint, and one under {which}."
        )
        say_search(methods, run)
        if n_given:
            methods.say(f"They were compared with {count(n_given, 'given tree')}.")
    else:
        methods.say(f"{n_given:,} given trees were compared on {data} with {program} (seed {run['seed']}) {under}.")
    methods.sentences += on_estimates
    methods.say(
        f"Each tree had its own estimates. The trees were tested by the approximately unbiased (AU) test"
        f"{methods.cite(_AU)}, the Shimodaira-Hasegawa test{methods.cite(_SH)} and the one-sided Kishino-Hasegawa (KH) "
        f"test{methods.cite(KH)}, from {options['replicates']:,} RELL replicates{methods.cite(RELL)} at each of "
        f"{len(SCALES)} scales from {SCALES[0]:g} to {SCALES[-1]:g}."
    )
    if "partitions" in run:
        methods.say("Sites were resampled within partitions.")
    methods.say(f"A tree was rejected at p < {REJECTED:g} in the AU test.")
    if n_constraints:
        methods.say("The KH test is not valid here, since the trees were chosen on the same data.")
    if any(each.same_as for each in trees):
        methods.say("Trees that the data could not tell apart were tested as one.")
    return methods
