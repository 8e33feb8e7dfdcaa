"""The summary that `infer` and `fit` print, from their record."""

from __future__ import annotations

from collections.abc import Iterator

from mlmix.compare import criteria
from mlmix.compare.support import SUPPORT_NAMES
from mlmix.data.lines import list_names
from mlmix.data.newick import parse_newick
from mlmix.data.recoding import recoding_values
from mlmix.data.splits import smaller_side, split_keys
from mlmix.jobs.trees.partitioning import partition_values
from mlmix.run.record import Record

_MOST_WEIGHTS_SHOWN = 6
_MOST_GROUPS_SHOWN = 3


def _forced_branches(record: Record) -> str:
    """How many there are, and the smaller sides of the first few."""
    tree = parse_newick(record["tree"])
    keys = split_keys(tree)  # the two branches at a root are one
    inner = {keys[node]: node for node, forced in enumerate(record["forced"]) if forced is not None}
    nodes = [node for node in inner.values() if record["forced"][node]]
    groups = [f"({list_names(sorted(smaller_side(tree, node)))})" for node in nodes[:_MOST_GROUPS_SHOWN]]
    if len(nodes) > _MOST_GROUPS_SHOWN:
        groups.append("...")
    return f"{len(nodes)} of {len(inner)} inner ones, by the constraint{': ' if groups else ''}{', '.join(groups)}"


def _learning_in_words(learning: Record) -> str:
    start, chosen = learning["start"], learning["chosen"]
    if chosen:
        gain = f"{chosen['gain']:.3f} ± {chosen['error']:.3f} in log-likelihood a held-out site"
        return f"{chosen['n_classes']} classes from {start}, with a prior of {chosen['prior']:g}, gain {gain}"
    return f"{start} was kept, since " + (
        "held-out sites gained nothing clear"
        if learning["trials"]
        else "the sites are fewer than the parameters to learn"
    )


def summary_values(record: Record) -> Iterator[tuple[str, object]]:
    yield "Alignment", f"{record['n_taxa']} taxa, {record['n_sites']} sites"
    yield from recoding_values(record)
    if ranking := record.get("ranking"):
        n_candidates = record.get("n_candidates", len(ranking["models"]))
        yield "Model", f"{record['model']}, the best of {n_candidates} by {criteria.name_in(record)}"
    else:
        yield "Model", record["model"]
    if learning := record.get("learning"):
        yield "Learning", _learning_in_words(learning)
    yield from partition_values(record)
    if "sitefreq_digest" in record:
        yield "Site profiles", "one a site (PMSF); AIC and BIC do not count them"
    if sampling := record.get("sampling"):
        cycles = f"cycles {sampling['burn_in'] + 1} to {sampling['n_cycles']}, with {sampling['n_classes']:.0f} classes"
        yield "Sampling", f"means of {cycles}; {'stable' if sampling['stable'] else 'NOT STABLE'}"
    yield "Log-likelihood", f"{record['log_likelihood']:.4f}"
    yield "Parameters", record["n_parameters"]
    yield "AIC", f"{record['aic']:.4f}"
    yield "BIC", f"{record['bic']:.4f}"
    if "recoding" in record:
        yield "Not comparable", "with the likelihood, AIC or BIC of amino acids, or of another recoding"
    yield "Tree length", f"{record['tree_length']:.4f}"
    if record["alpha"] is not None:
        yield "Gamma shape", f"{record['alpha']:.4f}"
    if record["invariant"] is not None:
        yield "Invariant sites", f"{record['invariant']:.4f}"
    if 1 < len(record["weights"]) <= _MOST_WEIGHTS_SHOWN and "partitions" not in record:
        weights = zip(record["class_names"], record["weights"], strict=True)
        yield "Class weights", ", ".join(f"{name} {weight:.4f}" for name, weight in weights)
    if "forced" in record:
        yield "Forced branches", _forced_branches(record)
    if support := record.get("support"):
        yield "Branch labels", "/".join(words for name, words in SUPPORT_NAMES.items() if name in support)
    if support and "fast_settled" in support:
        state = "settled" if support["fast_settled"] else "NOT SETTLED, so its supports may be off"
        yield "Fast bootstrap", f"{len(support['fast_bootstrap_trees'])} replicates, {state}"
    if "first_log_likelihood" in record:
        gain = record["log_likelihood"] - record["first_log_likelihood"]
        yield "Search", f"went on from a tree that the fast bootstrap met, and gained {gain:.4f}"
    if "better_tree" in record:
        yield "Better tree", f"a search found one of log-likelihood {record['better_log_likelihood']:.4f}"
    if record["seed"] is not None:
        yield "Seed", record["seed"]
