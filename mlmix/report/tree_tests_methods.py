"""The methods paragraph for tests of trees."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mlmix._types import Ints
from mlmix.compare.results import ComparedTree
from mlmix.compare.significance import REJECTED, SCALES
from mlmix.data.lines import count
from mlmix.models.partitioned import AnyModel
from mlmix.report.fit_methods import fit_methods, say_search
from mlmix.report.methods import Methods, listed
from mlmix.report.references import KH, RELL
from mlmix.run.record import Record

_SH = "Shimodaira & Hasegawa 1999, Molecular Biology and Evolution 16:1114-1116"
_AU = "Shimodaira 2002, Systematic Biology 51:492-508"
_UNNAMED, _MOST_NAMED = re.compile(r"constraint \d+"), 8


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
    if names := [
        f'"{each.name}"' for each in trees if each.origin == "constrained" and not _UNNAMED.fullmatch(each.name)
    ]:
        which += f" ({', '.join(names)})" if len(names) == n_constraints <= _MOST_NAMED else ""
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
    tests = [
        f"the approximately unbiased (AU) test{methods.cite(_AU)}",
        f"the Shimodaira-Hasegawa test{methods.cite(_SH)}",
    ]
    if not n_constraints:  # it is not valid for trees that were chosen on the same data
        tests.append(f"the one-sided Kishino-Hasegawa (KH) test{methods.cite(KH)}")
    methods.say(
        f"Each tree had its own estimates. The trees were tested by {listed(tests)}, from {options['replicates']:,} "
        f"RELL replicates{methods.cite(RELL)} at each of {len(SCALES)} scales from {SCALES[0]:g} to {SCALES[-1]:g}."
    )
    if "partitions" in run:
        methods.say("Sites were resampled within partitions.")
    methods.say(f"A tree was rejected at p < {REJECTED:g} in the AU test.")
    if any(each.same_as for each in trees):
        methods.say("Trees that the data could not tell apart were tested as one.")
    return methods
