"""The commands of `mlmix bayes`."""

from typing import Annotated

import typer
from typer import Argument, Option

from mlmix._defaults import (
    BAYESIAN_MODEL,
    CHECK_SAMPLES,
    CV_CYCLES,
    CV_FOLDS,
    CV_REPEATS,
    DEFAULT_PRECISION,
    DEFAULT_PRIORS,
    FACTOR_STEPS,
)
from mlmix.cli import options

app = typer.Typer(help="Sample trees and models from their posterior.", no_args_is_help=True, rich_markup_mode=None)

_Tree = Annotated[str | None, Option("--tree", metavar="TREE", help="Keep this topology fixed.")]
_Outgroup = Annotated[
    str | None,
    Option("--outgroup", metavar="A,B", help="With break points, hold the root on the branch above these taxa."),
]
_Priors = Annotated[str, Option("--priors", metavar="PRESET", help=f"{DEFAULT_PRIORS} or lartillot2004.")]
_Prior = Annotated[
    list[str] | None,
    Option(
        "--prior",
        metavar="NAME=VALUE",
        help="Change one prior: mean_length, mean_concentration, max_break_points, max_length or max_concentration. "
        "Repeat it for more.",
    ),
]
_PRECISION = "rough (splits within 0.3, ESS 50) or default (0.1 and 400)."
_Run = Annotated[str, Argument(metavar="PREFIX", help="The prefix of a run, which may still be going on.")]
_BurnIn = Annotated[
    int | None,
    Option(
        "--burn-in",
        metavar="N",
        help="The cycles to discard. Default: a quarter; in a short run, half but at most 100.",
    ),
]
_Models = Annotated[
    str,
    Option("-m", "--models", "--model", metavar="M1,M2,...", help="The models to compare. The first is the reference."),
]


@app.command()
def run(
    alignment: options.AlignmentFile,
    model: Annotated[
        str,
        Option(
            "-m", "--model", metavar="MODEL", help="CAT, CAT-GTR, CAT-BP, AVERAGE, DPGTR, JTT+BAS, or any of `infer`."
        ),
    ] = BAYESIAN_MODEL,
    tree: _Tree = None,
    start: Annotated[str | None, Option("--start", metavar="TREE", help="Start all chains from this topology.")] = None,
    outgroup: _Outgroup = None,
    structure: options.Structure = None,
    recode: options.Recode = None,
    chains: Annotated[int, Option("--chains", metavar="N", help="The number of independent chains.")] = 2,
    cycles: Annotated[
        int | None,
        Option(
            "--cycles", metavar="N", help="Each chain's total; raise it to extend a run. Default: until they agree."
        ),
    ] = None,
    max_hours: Annotated[
        float | None, Option("--max-hours", metavar="H", help="Stop and summarise after this time at the latest.")
    ] = None,
    precision: Annotated[
        str, Option("--precision", metavar="LEVEL", help=f"How well chains must agree: {_PRECISION}")
    ] = DEFAULT_PRECISION,
    priors: _Priors = DEFAULT_PRIORS,
    prior: _Prior = None,
    prior_only: Annotated[bool, Option("--prior-only", help="Ignore the data.")] = False,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: options.Prune = False,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    threads: Annotated[
        int | None,
        Option(
            "--threads", metavar="N", help="Threads, shared among the chains. Default: the CPUs this process may use."
        ),
    ] = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Run Markov chains until they agree, and summarise them."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.bayes.run import SampleJob

    run_job(SampleJob, given)


@app.command()
def summarize(
    prefixes: Annotated[
        list[str],
        Argument(metavar="PREFIX...", help="The prefix of a run, which may still be going on, or of several to pool."),
    ],
    burn_in: _BurnIn = None,
    precision: Annotated[
        str | None, Option("--precision", metavar="LEVEL", help=f"{_PRECISION} Default: the first run's.")
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "-o",
            "--prefix",
            metavar="PREFIX",
            help="Where the summary goes. Default: one run's own prefix, and for several the first's with .pooled.",
        ),
    ] = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    refresh: Annotated[bool, Option("--refresh", help="Replace any other run's summary or files.")] = False,
) -> None:
    """Judge the chains of one run or several, and write their consensus, classes and report anew."""
    from mlmix.cli.reporter import Reporter
    from mlmix.jobs.bayes.summarize import SummaryOptions, summarize_runs

    reporter = Reporter(quiet)
    with reporter.watching():
        summarize_runs(prefixes, SummaryOptions(output, burn_in, precision, not no_report, refresh), reporter)


@app.command()
def check(
    run: _Run,
    clades: Annotated[
        str | None, Option("--clades", metavar="FILE", help="Four lines of taxa, for homoplasies on the tree AB|CD.")
    ] = None,
    burn_in: _BurnIn = None,
    samples: Annotated[
        int, Option("--samples", metavar="N", help="The most samples to simulate a replicate from.")
    ] = CHECK_SAMPLES,
    prefix: Annotated[
        str | None,
        Option("-o", "--prefix", metavar="PREFIX", help="The start of the output files' names. Default: PREFIX.check."),
    ] = None,
    seed: Annotated[int | None, Option("--seed", metavar="N", help="The random seed. Default: the run's.")] = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Test a run's model by posterior predictive simulation."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.bayes.check import CheckJob

    run_job(CheckJob, given)


@app.command()
def cv(
    alignment: options.AlignmentFile,
    models: _Models,
    tree: _Tree = None,
    outgroup: _Outgroup = None,
    structure: Annotated[
        str | None, Option("--structure", metavar="FILE", help="Refused: compare contact potentials with `factor`.")
    ] = None,
    priors: _Priors = DEFAULT_PRIORS,
    prior: _Prior = None,
    folds: Annotated[int, Option("--folds", metavar="K", help="A test set holds one site in K.")] = CV_FOLDS,
    repeats: Annotated[int, Option("--repeats", metavar="N", help="The number of test sets.")] = CV_REPEATS,
    cycles: Annotated[
        int, Option("--cycles", metavar="N", help="The length of the chain for each model and test set.")
    ] = CV_CYCLES,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: options.Prune = False,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Compare models by how well they predict sites that are held out."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.bayes.cv import CrossValidationJob

    run_job(CrossValidationJob, given)


@app.command()
def factor(
    alignment: options.AlignmentFile,
    models: _Models,
    tree: _Tree = None,
    outgroup: _Outgroup = None,
    structure: options.Structure = None,
    priors: _Priors = DEFAULT_PRIORS,
    prior: _Prior = None,
    steps: Annotated[
        int,
        Option("--steps", metavar="N", help="The steps from the prior to the posterior. More steps lower the error."),
    ] = FACTOR_STEPS,
    permute: Annotated[
        float | None,
        Option("--permute", metavar="SHARE", help="Shuffle this share of the columns, to check a potential."),
    ] = None,
    format: options.Format = None,
    protein: options.Protein = False,
    names: options.Names = None,
    drop_excluded: options.DropExcluded = False,
    prune: options.Prune = False,
    prefix: options.Prefix = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    quiet: options.Quiet = False,
    no_report: options.NoReport = False,
    force: options.Force = False,
    refresh: options.Refresh = False,
) -> None:
    """Compare models by their Bayes factors against the first."""
    given = dict(locals())
    from mlmix.cli.running import run_job
    from mlmix.jobs.bayes.factor import FactorJob

    run_job(FactorJob, given)
