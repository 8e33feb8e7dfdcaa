"""Arguments and options that several commands share."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option


class Effort(StrEnum):
    fast = "fast"
    default = "default"
    thorough = "thorough"


ALIGNMENT_HELP = (
    "Aligned proteins: FASTA, PHYLIP, NEXUS, Clustal, Stockholm, MSF, MEGA, PIR, HSSP, A2M or A3M. It may be "
    "compressed with gzip, and - is standard input."
)
AlignmentFile = Annotated[str, Argument(metavar="ALN", help=ALIGNMENT_HELP)]
Alignments = Annotated[
    list[str], Argument(metavar="ALN_OR_DIR...", help="Alignments, or folders of them.", show_default=False)
]
Format = Annotated[
    str | None,
    Option(
        "--format",
        metavar="NAME",
        help="Settle an alignment that can be read in two ways: fasta, a3m, phylip-sequential, phylip-strict, ...",
    ),
]
Protein = Annotated[bool, Option("--protein", help="Read the letters as amino acids, even if they look like DNA.")]
Names = Annotated[
    str | None,
    Option("--names", metavar="header|first-word", help="How much of a header names a sequence. Default: header."),
]
DropExcluded = Annotated[
    bool,
    Option("--drop-excluded", help="Leave out the columns that a NEXUS file excludes, and a profile's insert columns."),
]
Prune = Annotated[bool, Option("--prune", help="Drop the tips that the alignment lacks from the trees that you give.")]
Model = Annotated[
    str,
    Option("-m", "--model", metavar="MODEL", help="A model string or file; `mlmix models` lists the names."),
]
Fixed = Annotated[
    bool, Option("--fixed", help="Optimise nothing: take lengths from the tree and values from the model.")
]
FitWeights = Annotated[bool, Option("--fit-weights", help="Estimate the weights of a profile mixture such as C20.")]
Structure = Annotated[
    str | None,
    Option("--structure", metavar="FILE[:CHAIN]", help="For +BAS or +MJ: a PDB or mmCIF file, or a list of contacts."),
]
Outgroup = Annotated[
    str | None, Option("--outgroup", metavar="A,B", help="Root the tree on the branch above these taxa.")
]
SiteLabels = Annotated[
    str | None, Option("--site-labels", metavar="FILE", help="The known class of each site, or ? for none.")
]
Partitions = Annotated[
    str | None,
    Option(
        "--partitions",
        metavar="FILE",
        help="Give each partition its own rate and parameters, on shared branch lengths. The file is in RAxML's format "
        "or NEXUS, and its models apply unless -m is given.",
    ),
]
Recode = Annotated[
    str | None,
    Option(
        "--recode",
        metavar="SCHEME",
        help="Analyse groups of amino acids: SR4, SR6, Dayhoff6, KGB6, or your own, as in AGNPST,CHWY,DEKQR,FILMV.",
    ),
]
Taxon = Annotated[
    str | None,
    Option("--taxon", metavar="REGEX", help="Take each gene's taxa from its names, as this expression's first group."),
]
Pmsf = Annotated[
    bool,
    Option("--pmsf", help="Replace a profile mixture, or CAT-GTR, by each site's posterior mean profile under it."),
]
GuideTree = Annotated[
    str | None, Option("--guide-tree", metavar="TREE", help="The tree on which --pmsf estimates the profiles.")
]
Sitefreq = Annotated[
    str | None, Option("--sitefreq", metavar="FILE", help="Take each site's profile from this .sitefreq file.")
]

Alrt = Annotated[
    int | None, Option("--alrt", metavar="N", help="SH-aLRT supports from N replicates, usually 1000, and aBayes.")
]
FastBootstrap = Annotated[
    int | None,
    Option(
        "-B",
        "--fast-bootstrap",
        metavar="N",
        help="Bootstrap and transfer supports from N fast replicates, usually 1000.",
    ),
]
Bootstrap = Annotated[
    int | None, Option("--bootstrap", metavar="N", help="Bootstrap and transfer supports from N more searches.")
]

SiteLnl = Annotated[bool, Option("--site-lnl", help="Write each site's log-likelihood to PREFIX.sitelh.")]
SiteClasses = Annotated[
    bool, Option("--site-classes", help="Write each site's class posteriors to PREFIX.classes.tsv.")
]
SiteRates = Annotated[bool, Option("--site-rates", help="Write each site's mean rate to PREFIX.rates.tsv.")]
SiteProfiles = Annotated[bool, Option("--site-profiles", help="Write each site's mean profile to PREFIX.sitefreq.")]
Ancestral = Annotated[bool, Option("--ancestral", help="Write marginal ancestral sequences to PREFIX.ancestral.*.")]

Prefix = Annotated[
    str | None,
    Option(
        "-o",
        "--prefix",
        metavar="PREFIX",
        help="The start of the output files' names. Default: the input's stem and the command.",
    ),
]
OutputFile = Annotated[str | None, Option("-o", "--output", metavar="FILE", help="Write here, not to standard output.")]
ReplaceFile = Annotated[bool, Option("--force", help="Replace FILE if it exists.")]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="The random seed. Default: drawn, and recorded.")]
Threads = Annotated[
    int | None,
    Option("--threads", metavar="N", help="Threads to use. Default: the CPUs this process may use."),
]
Memory = Annotated[
    str | None,
    Option("--memory", metavar="SIZE", help="A cap on memory, such as 500M or 2G. Default: what is available."),
]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler", metavar="ADDRESS", help="Run independent tasks on this Dask cluster, as in tcp://node1:8786."
    ),
]
DryRun = Annotated[bool, Option("--dry-run", help="Check the input, print the predicted peak of memory, and stop.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
NoReport = Annotated[bool, Option("--no-report", help="Write no HTML report and no figures.")]
SeedAnyway = Annotated[
    int | None, Option("--seed", metavar="N", help="Accepted for scripts; this command draws no random numbers.")
]
NoReportAnyway = Annotated[bool, Option("--no-report", help="Accepted for scripts; this command writes no report.")]
Force = Annotated[bool, Option("--force", help="Discard earlier results and checkpoints under the same prefix.")]
Refresh = Annotated[
    bool, Option("--refresh", help="Resume or keep the same run, and replace any other. For Snakemake and make.")
]
