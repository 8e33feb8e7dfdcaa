"""The files that summarise a posterior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from mlmix.bayes.results import BreakPoints, SampledExchangeabilities
from mlmix.data.alignment import fasta_records
from mlmix.data.alphabet import STATES, Alphabet
from mlmix.data.contacts import ContactMap
from mlmix.data.recoding import RECODED, stored_alphabet
from mlmix.data.sitefreq import format_sitefreq
from mlmix.data.tree import Tree
from mlmix.jobs.base.job import Texts, lazily
from mlmix.jobs.bayes.chain_files import sampled_alignment
from mlmix.jobs.bayes.posterior import Posterior
from mlmix.models.mixture import MIN_FREQUENCY, pair_names
from mlmix.models.paml import format_paml
from mlmix.run.checkpoint import State
from mlmix.run.record import Record
from mlmix.run.tables import table


def summary_suffixes(description: State, report: bool) -> list[str]:
    """The suffixes of the summary's files, for the run with this description."""
    has_free_matrix = description["exchange_prior"] is not None
    has_groups = isinstance(description["exchange_prior"], float)
    has_breaks = description.get("break_points", False)
    contacts = description.get("contacts")
    wanted = {
        ".tree": True,
        # Under a potential the frequencies are not those of the equilibrium, and would mislead a model without it.
        ".sitefreq": not contacts,
        ".paml": has_free_matrix and not contacts and "recoding" not in description,
        RECODED: "recoding" in description,
        ".exchangeabilities.tsv": has_free_matrix,
        ".branches.tsv": has_breaks and not contacts,
        ".contacts.tsv": contacts,
        ".map.tsv": contacts and contacts["chain"] is not None,
    }
    if report:
        wanted |= {
            **dict.fromkeys([".html", ".traces.svg", ".tree.svg"], True),
            ".counts.svg": description["classes"] == "process" or has_groups,
            **dict.fromkeys([".classes.svg", ".pca.svg"], description["classes"] in ("process", "fixed")),
            ".matrices.svg": has_free_matrix and "recoding" not in description,
            **dict.fromkeys([".shifts.svg", ".breaks.svg", ".saturation.svg"], has_breaks),
            ".contacts.svg": contacts,
        }
    return [suffix for suffix, is_wanted in wanted.items() if is_wanted]


def _columns(found: ContactMap) -> Iterator[Record]:
    degrees = np.bincount(found.pairs.ravel(), minlength=len(found.letters or ""))
    for column, (number, letter) in enumerate(zip(found.numbers or (), found.letters or "", strict=True)):
        residue = {"chain": found.chain, "residue_number": _as_number(number), "residue": letter}
        yield {"column": column + 1, **(residue if number else dict.fromkeys(residue)), "n_contacts": degrees[column]}


def _as_number(text: str) -> str | int:
    """A residue's number, unless it has an insertion code. As text, a negative one would be guarded as a formula."""
    return int(text) if text[-1:].isdigit() else text


def _branches(tree: Tree, found: BreakPoints) -> Iterator[Record]:
    """A row for each branch, which is named by the taxa on its smaller side."""
    below: list[list[str]] = [[] for _ in tree.labels]
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[node] += [tree.labels[node]] if tree.is_tip[node] else []
        below[parent] += below[node]
        side = below[node] if 2 * len(below[node]) <= tree.n_tips else set(tree.tip_names) - set(below[node])
        yield {
            "taxa": ",".join(sorted(side)),
            "length": tree.lengths[node],
            "break_point": found.probabilities[node],
            "root": found.root_probabilities[node],
            **dict(zip(STATES, found.shifts[node].round(6), strict=True)),
        }


def _pairs(found: SampledExchangeabilities, alphabet: Alphabet) -> Iterator[Record]:
    for pair, name in enumerate(pair_names(alphabet)):
        cells = {"pair": name, "mean": found.mean[pair], "divergence": found.divergences[pair]}
        cells |= {} if found.groups is None else {"group": found.groups[pair]}
        checks = {"ess": found.ess, "rhat": found.rhat}
        yield cells | {
            key: None if np.isnan(each[pair]) else each[pair] for key, each in checks.items() if each is not None
        }


def posterior_texts(posterior: Posterior, record: Record, description: State) -> Texts:
    profiles = np.maximum(posterior.site_profiles, MIN_FREQUENCY)
    texts: dict[str, Iterable[str]] = {
        ".tree": posterior.consensus.newick() + "\n",
        ".sitefreq": format_sitefreq(profiles),
    }
    if (alphabet := stored_alphabet(description)).is_recoded:
        texts[RECODED] = fasta_records(sampled_alignment(description))
    if (found := posterior.exchangeabilities) and not alphabet.is_recoded:
        texts[".paml"] = format_paml(np.maximum(found.mean / found.mean.mean(), 1e-9), profiles.mean(axis=0)) + "\n"
    if found:
        texts[".exchangeabilities.tsv"] = table(list(_pairs(found, alphabet)))
    if posterior.break_points:
        texts[".branches.tsv"] = table(list(_branches(posterior.consensus, posterior.break_points)))
    if contacts := posterior.contacts:
        texts[".contacts.tsv"] = table([{"first": low, "second": high} for low, high in (contacts.pairs + 1).tolist()])
        texts[".map.tsv"] = table(list(_columns(contacts)))

    def report() -> Mapping[str, str]:
        from mlmix.report.posterior_page import posterior_report

        return posterior_report(posterior, record, description)

    return lazily(texts, report)
