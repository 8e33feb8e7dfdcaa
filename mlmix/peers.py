"""The flags and model names of IQ-TREE, RAxML, RAxML-NG, PhyML, FastTree and PhyloBayes, and mlmix's answer to each.

This module holds only tables, so that the command line can import it quickly. `cli/peer_flags.py` looks up the flags,
and `models/spellings.py` the model names.
"""

from __future__ import annotations

from typing import NamedTuple


class Flags(NamedTuple):
    """Other programs' flags for one purpose. A flag with several meanings stands in several rows."""

    purpose: str
    ours: str | None  # how to do the same in mlmix; None if it is not offered
    theirs: dict[str, str]  # each program's flags, separated by spaces
    note: str = ""


_IQ, _RAXML, _NG, _PHYML, _FAST, _PB = "IQ-TREE", "RAxML", "RAxML-NG", "PhyML", "FastTree", "PhyloBayes"
BAYESIAN_PROGRAMS = (_PB,)

FLAGS = (
    # Input and output.
    Flags(
        "the alignment",
        "give it without a flag, after the command",
        {_IQ: "-s --aln --msa", _RAXML: "-s", _NG: "--msa", _PHYML: "-i --input", _PB: "-d"},
    ),
    Flags(
        "the type of data",
        "leave it out, since mlmix reads only proteins; --protein insists on that",
        {_IQ: "-st --seqtype", _NG: "--data-type", _PHYML: "-d --datatype"},
    ),
    Flags("the alignment's format", "use --format NAME", {_NG: "--msa-format", _PHYML: "-q --sequential"}),
    Flags(
        "the names of the outputs",
        "use -o PREFIX, which may include a folder",
        {_IQ: "-pre", _RAXML: "-n -w", _PHYML: "--run_id", _FAST: "-out -log"},
    ),
    Flags(
        "keeping identical sequences",
        "leave it out, since they are always kept",
        {_IQ: "-keep-ident --keep-ident", _PHYML: "--leave_duplicates"},
    ),
    Flags("checking the input", "use --dry-run", {_NG: "--check --parse"}),
    Flags("removing constant columns", None, {_PB: "-dc"}),
    # The run.
    Flags("threads", "use --threads N", {_IQ: "-nt -T -ntmax --threads-max", _RAXML: "-T", _NG: "--workers"}),
    Flags("a cap on memory", "use --memory SIZE", {_IQ: "-mem --mem"}),
    Flags("the random seed", "use --seed N", {_RAXML: "-p", _PHYML: "--r_seed", _PB: "-rnd"}),
    Flags("starting again", "use --force", {_IQ: "-redo --redo --redo-tree", _NG: "--redo", _PB: "-f"}),
    Flags("less output", "use --quiet", {_RAXML: "--silent", _FAST: "-nopr"}),
    Flags("the version", "run `mlmix --version`", {_IQ: "-V -version", _RAXML: "-v", _NG: "-v"}),
    Flags("safe scaling", "leave it out, since likelihoods are always scaled", {_IQ: "-safe --safe"}),
    # Trees and searches.
    Flags("a tree search", "use `mlmix infer ALN`", {_NG: "--search --search1"}),
    Flags("the kind of moves", "leave it out, since the search uses both NNI and SPR", {_PHYML: "-s --search"}),
    Flags("a search with bootstrap supports", "use `mlmix infer ALN --bootstrap N`", {_NG: "--all"}),
    Flags(
        "the algorithm",
        "choose a command: `mlmix infer` searches, `mlmix fit` evaluates a tree, and `mlmix test-trees` compares trees",
        {_RAXML: "-f"},
    ),
    Flags(
        "a starting tree",
        "use `mlmix infer ALN --start TREE`",
        {_IQ: "-t", _RAXML: "-t", _NG: "--tree", _PHYML: "-u --inputtree", _FAST: "-intree -intree1"},
    ),
    Flags(
        "a fixed topology",
        "use `mlmix fit ALN --tree TREE`",
        {_IQ: "-te --tree-fix", _NG: "--evaluate --tree", _FAST: "-mllen"},
    ),
    Flags(
        "fixed branch lengths",
        "use `mlmix fit ALN --tree TREE --fixed`, which also holds the model's parameters",
        {_IQ: "-blfix --show-lh", _NG: "--loglh --opt-branches --opt-model"},
    ),
    Flags("a quick search", "use --effort fast", {_IQ: "-fast --fast", _NG: "--fast", _FAST: "-fastest"}),
    Flags(
        "the length of the search",
        "use --effort fast, default or thorough",
        {
            _IQ: "-n -nstop --nstop -ninit --ninit -pers --perturb -allnni --allnni --runs",
            _RAXML: "-N -#",
            _PHYML: "--rand_start --n_rand_starts",
            _FAST: "-slow -slownni -spr -nni -mlnni -mlacc",
        },
    ),
    Flags(
        "a constraint tree",
        "use `mlmix infer ALN --constraint TREE`",
        {_IQ: "-g", _RAXML: "-g -r", _NG: "--tree-constraint", _PHYML: "--constraint_file", _FAST: "-constraints"},
    ),
    Flags("a tolerance for optimisation", None, {_IQ: "-me --epsilon", _RAXML: "-e", _NG: "--lh-epsilon"}),
    Flags("a bound on branch lengths", None, {_IQ: "-blmin -blmax", _NG: "--blmin --blmax"}),
    Flags("collapsing short branches", None, {_IQ: "-czb --polytomy"}),
    Flags("molecular dating", None, {_IQ: "--date", _PB: "-cal -ln -ugam -cir"}),
    # Supports and tests.
    Flags(
        "a fast bootstrap",
        "use -B N with `mlmix infer` or `mlmix fit`, and read its values like the standard bootstrap's",
        {_IQ: "-B -bb --ufboot", _RAXML: "-x"},
    ),
    Flags(
        "refining a fast bootstrap's trees",
        "leave it out, since each replicate of -B N climbs by NNI and SPR until it settles",
        {_IQ: "-bnni --bnni -nm --nmax"},
    ),
    Flags(
        "a fast bootstrap's trees",
        "leave it out, since -B N always writes them, without lengths, to PREFIX.fastboot.trees",
        {_IQ: "-wbt -wbtl --wbtl --boot-trees"},
    ),
    Flags(
        "the standard bootstrap",
        "use --bootstrap N with `mlmix infer` or `mlmix fit`, which gives transfer supports too",
        {
            _IQ: "-b --boot -bo --bonly -bc --bcon --tbe",
            _RAXML: "-b -N -#",
            _NG: "--bootstrap --bs-trees --bs-metric",
            _PHYML: "-b",
        },
    ),
    Flags(
        "SH-aLRT and aBayes supports",
        "use --alrt N, which gives both, with `mlmix infer` or `mlmix fit`",
        {_IQ: "-alrt -abayes --abayes", _PHYML: "-b", _FAST: "-boot"},
    ),
    Flags("the local bootstrap", None, {_IQ: "-lbp --lbp"}, "For SH-aLRT, use --alrt N."),
    Flags("a consensus of given trees", None, {_IQ: "-con", _RAXML: "-J", _NG: "--consense"}),
    Flags("mapping supports from given trees", None, {_IQ: "-sup --support", _RAXML: "-z", _NG: "--support"}),
    Flags("the Robinson-Foulds distance", None, {_IQ: "-rf -rf_all", _NG: "--rfdist"}),
    Flags("the jackknife", None, {_IQ: "-j -J --jack --ufjack"}),
    Flags("concordance factors", "use `mlmix concordance ALN --tree TREE --genes TREES`", {_IQ: "--gcf --scf --scfl"}),
    Flags("likelihood mapping", None, {_IQ: "-lmap --lmap"}),
    Flags("testing for symmetry", "use `mlmix inspect ALN`", {_IQ: "--symtest --symtest-only"}),
    Flags(
        "tests of topologies",
        "use `mlmix test-trees ALN --trees FILE --replicates N`, which includes the AU test",
        {_IQ: "-z --trees -zb --test -au --test-au", _RAXML: "-z"},
    ),
    Flags("weighting the KH and SH tests", None, {_IQ: "-zw --test-weight"}),
    # Models.
    Flags(
        "a file of models",
        "write its path in the model, as in -m FILE:NAME or -m LG+FILE:NAME+G4",
        {_IQ: "-mdef --mdef"},
    ),
    Flags(
        "a matrix from a file",
        "put it in PAML's layout and write its path in the model, as in -m FILE+G4",
        {_RAXML: "-P", _PHYML: "--aa_rate_file", _PB: "-rr"},
    ),
    Flags("estimating a mixture's weights", "use --fit-weights", {_IQ: "-mwopt --mix-opt"}),
    Flags(
        "exchangeabilities shared by the profiles",
        "write GTR20 in the model, as in -m GTR20+C60",
        {_IQ: "--link-exchange --link-exchange-rates"},
    ),
    Flags(
        "the models to compare",
        "use -m auto with --candidates M1,M2, or list them in `mlmix rank ALN -m M1,M2`",
        {
            _IQ: "-mset --mset -madd --madd -mrate --mrate -mfreq --mfreq -msub --msub -mtree --mtree -cmin --cmin "
            "-cmax --cmax"
        },
    ),
    Flags("the criterion that chooses a model", "use -m auto with --criterion bic", {_IQ: "-merit --merit"}),
    Flags("learning a matrix", "use `mlmix train DIR --classes 1`", {_IQ: "--model-joint"}),
    Flags("PMSF on a guide tree", "use --guide-tree TREE", {_IQ: "-ft --tree-freq"}),
    Flags("a file of site profiles", "use --sitefreq FILE", {_IQ: "-fs --site-freq"}),
    Flags(
        "the matrix",
        "name it in the model, as in -m LG+G4 or -m CAT-GTR",
        {_FAST: "-lg -wag", _PB: "-lg -wag -jtt -gtr -poisson -mtrev -mtzoa -mtart"},
    ),
    Flags("the frequencies", "write +F in the model to count them, or +FO to estimate them", {_PHYML: "-f"}),
    Flags(
        "gamma rates",
        "write them in the model, as in LG+G4, or LG+G4{0.7} for a fixed shape",
        {_IQ: "-a", _PHYML: "-a --alpha -c --nclasses", _FAST: "-gamma", _PB: "-dgam"},
    ),
    Flags("free rates", "write +R4 in the model", {_PHYML: "--freerates --free_rates"}),
    Flags("equal rates", "write +G1 in the model", {_RAXML: "-V", _FAST: "-nocat", _PB: "-uni"}),
    Flags("invariant sites", "write +I in the model, or +I{0.2} to fix them", {_IQ: "-i", _PHYML: "-v --pinv"}),
    Flags(
        "the median approximation of gamma rates",
        None,
        {_IQ: "-gmedian --gamma-median", _RAXML: "-u", _PHYML: "--use_median"},
    ),
    Flags("the CAT approximation of rates", None, {_RAXML: "-c", _FAST: "-cat"}),
    Flags("a partitioned model", "use --partitions FILE", {_IQ: "-p -spp", _RAXML: "-q"}),
    Flags(
        "another way to link the branch lengths of partitions",
        None,
        {_IQ: "-q -Q -sp", _RAXML: "-M", _NG: "--brlen"},
        "With --partitions FILE, they share lengths and each has a rate.",
    ),
    Flags("merging partitions", None, {_IQ: "--merge"}),
    Flags("one tree for each gene", "use `mlmix infer DIR`", {_IQ: "-S"}),
    Flags("a correction for ascertainment bias", None, {_RAXML: "--asc-corr"}),
    Flags("a nucleotide model", None, {_FAST: "-nt -gtr"}),
    Flags("recoding", "use --recode SCHEME", {_PB: "-recode"}),
    # Results for each site.
    Flags(
        "site log-likelihoods", "use --site-lnl", {_IQ: "-wsl --sitelh", _NG: "--sitelh", _PHYML: "--print_site_lnl"}
    ),
    Flags("site rates", "use --site-rates", {_IQ: "-wsr --rate"}),
    Flags("the classes of sites", "use --site-classes", {_IQ: "-wspm"}),
    Flags("ancestral sequences", "use --ancestral", {_IQ: "-asr"}),
    Flags("simulation", "use `mlmix simulate --tree TREE -m MODEL --sites N`", {_IQ: "--alisim"}),
    # Markov chains.
    Flags("the CAT model", "use `mlmix bayes run ALN -m CAT`, or -m CAT-GTR", {_PB: "-cat -dp"}),
    Flags("a fixed number of profiles", "use `mlmix bayes run ALN -m 'CAT{50}'`", {_PB: "-ncat"}),
    Flags("given profiles", "use `mlmix bayes run ALN -m C60+Unscaled+FW`, or a file for C60", {_PB: "-catfix"}),
    Flags("a rate for each site", "write +Gc in the model of `mlmix bayes run`", {_PB: "-cgam"}),
    Flags("a chain on a fixed topology", "use `mlmix bayes run ALN --tree TREE`", {_PB: "-T"}),
    Flags(
        "the length of a chain or its burn-in",
        "use `mlmix bayes run ALN --cycles N` or `mlmix bayes summarize PREFIX --burn-in N`",
        {_PB: "-x"},
    ),
    Flags("several chains", "use `mlmix bayes run ALN --chains N`", {_PB: "-nchain"}),
    Flags("saving every parameter", "leave it out, since mlmix chooses what a chain stores", {_PB: "-s -S"}),
)

# Terms that mean the same as one of ours: a pattern for the name in upper case, and its replacement.
SAME_TERMS = {
    "FC": "F",
    "FE": "FQ",
    "I[OU]": "I",
    "G([0-9]*)M": r"G\1",
    "JTTCF4G": "JTT+CF4",
}

# RAxML 8 names a model PROTGAMMA, then I for invariant sites, then one of these matrices, then F or X.
RAXML_MATRICES = (
    "DAYHOFF DCMUT JTT MTREV WAG RTREV CPREV VT BLOSUM62 MTMAM LG MTART MTZOA PMB HIVB HIVW JTTDCMUT FLU GTR LG4M LG4X"
)
RAXML_FREQUENCIES = {"": "", "F": "+F", "X": "+FO"}

# Names that are refused: a pattern for the name in upper case, and the rest of a sentence that starts with the name.
REFUSED_TERMS = {
    "AUTO|MFP?|TEST(NEW)?(ONLY)?|PROT(GAMMA|CAT)I?AUTO": (
        "is not a model. `mlmix infer -m auto` chooses one, and `mlmix rank` ranks them."
    ),
    "(MF|TEST(NEW)?)?MERGE(ONLY)?": "merges partitions, which is not offered. Use --partitions FILE.",
    "PMSF|SSF": "is an option, not a term of the model. Use --pmsf, or --sitefreq FILE for profiles that you have.",
    "H[0-9]*|GHOST": "is IQ-TREE's GHOST model of heterotachy, which is not offered.",
    r"NQ\.[A-Z]+|NONREV|UNREST": "is a non-reversible model, and those are not offered.",
    "ASC(_[A-Z0-9]+)?": "corrects for ascertainment bias, which is not offered.",
    "G[0-9]*A": "takes medians as the gamma rates, which is not offered.",
    "IC": "counts the proportion of invariant sites, which is not offered.",
    "B[OU]?": "scales the lengths of a partition. Leave it out, since each partition has a rate.",
    "PROTCAT[A-Z0-9_]+": "uses RAxML's CAT approximation of rates across sites, which is not offered.",
    "PROTGAMMA[A-Z0-9_]*": "is not among the models of RAxML that are offered. See `mlmix models`.",
    r"(CAT|MAX)-Q\.[A-Z_]+": "is a Bayesian model, with no values to fit, show or export. Use `mlmix bayes run`.",
    "CUSTOM": "stands for a matrix in a file. Write the file's path in its place, as in my.dat+G4.",
    "GTRPMIX": "is written GTR20 with a profile mixture, as in GTR20+C60.",
    "UDM[A-Z0-9_]*|MEOW[A-Z0-9_]*|ESMODEL|S[0-9]+PFAMC[0-9]+": (
        "is not built in. Give the NEXUS file that defines it, as in LG+FILE:NAME+G4 or FILE:NAME+G4."
    ),
    r"STMTREV|DEN|AB|CG[1-6]0|QC\.[A-Z]+": "is not built in. If you have its file, write the path in its place.",
    "JC(69)?|F81|F84|K80|K2P|K3P|K81(UF?)?|HKY(85)?|TR?N(93)?(EF?)?|(TPM|TIM|TVM)[1-3]?(UF?|EF?)?|SYM|F(RY|WS|MK)"
    "|GTR(GAMMA|CAT)I?X?": "is for nucleotides. Only models of amino acids are offered.",
    "GY[0-9A-Z]*|MG[0-9A-Z]*|ECM[A-Z0-9]*|KOSI07|SCHN05|F[13]X4": (
        "is for codons. Only models of amino acids are offered."
    ),
    "MK|ORDERED|JC2|GTR2|BIN|(BIN|MULTI)(GAMMA|CAT)I?X?|MULTI[0-9]+_(MK|GTR)": (
        "is for binary or morphological characters. Only models of amino acids are offered."
    ),
}
