"""A brief run of each kind that stores results, and the inputs that they read."""

from pathlib import Path

import structures

import mlmix

TREE = "((t0:0.1,t1:0.2):0.1,(t2:0.2,t3:0.3):0.1,(t4:0.1,(t5:0.3,t6:0.2):0.1):0.1);"
RIVAL = "((t0,t2),(t1,t3),(t4,(t5,t6)));"
FIT = "fit gene.fasta --tree gene.tree"
TRAIN = "train genes --classes 2 --iterations 4 --searches 1"
SAMPLE = "bayes run gene.fasta --cycles 12"
# Each run's prefix and command. A later run may read an earlier one's files.
RUNS = {
    "infer": "infer gene.fasta",
    "supports": "infer gene.fasta -m LG+I+G4 --alrt 100 --bootstrap 4 --outgroup t0",
    "auto": "infer gene.fasta -m auto --effort fast",
    "learn": "infer gene.fasta --learn --effort fast",
    "pmsf": "infer gene.fasta -m LG+C10 --pmsf --effort fast",
    "cat-pmsf": "infer gene.fasta -m CAT-GTR --pmsf --effort fast",
    "fit": f"{FIT} -m EX2+R2 --site-labels gene.labels --site-classes --site-rates --site-lnl --ancestral",
    "rank": "rank genes -m WAG+F,EX2+G4",
    "trees": "test-trees gene.fasta --trees rivals.tree -m LG+G4 --replicates 1000",
    "gene-trees": "infer genes -m LG+G4 --effort fast",
    "concat": "concat genes",
    "partitions": "infer concat.fasta --partitions concat.partitions --effort fast",
    "partitioned-trees": "test-trees concat.fasta --partitions concat.partitions --trees rivals.tree --replicates 1000",
    "concordance": "concordance concat.fasta --tree partitions.tree --genes gene-trees.trees",
    "draw": "draw supports --outgroup t5 --italic",
    "inspect": "inspect gene.fasta",
    "strip": "strip gene.fasta -m LG+G4 --steps 1 -B 100 --effort fast",
    "recoded": "infer gene.fasta --recode SR4 -m GTR+C10+G4 --effort fast",
    "recoded-cat": f"{SAMPLE} --recode SR6 -m CAT-GTR",
    "matrices": f"{TRAIN} --validate gene.fasta",
    "profiles": f"{TRAIN} --kind profiles",
    "linked": f"{TRAIN} --kind linked",
    "fit-matrices": f"{FIT} -m matrices.model+G4",
    "fit-profiles": f"{FIT} -m profiles.model+G4",
    "fit-linked": f"{FIT} -m linked.model+G4",
    "simulate": "simulate --tree gene.tree -m 'UL3+G4{0.7}' --sites 30",
    "cat": SAMPLE,
    "cat-gtr": f"{SAMPLE} -m CAT-GTR",
    "cat-bp": f"{SAMPLE} -m CAT{{3}}+BP --outgroup t0",
    "started": f"{SAMPLE} --start gene.tree --prior mean_length=0.5 --precision rough",
    "average": f"{SAMPLE} -m AVERAGE",
    "dpgtr": f"{SAMPLE} -m DPGTR",
    "mixture": f"{SAMPLE} -m EX2+I+G4 --tree gene.tree",
    "contacts": "bayes run folded.fasta --cycles 12 -m JTT+FO+BAS --structure folded.pdb",
    "check": "bayes check cat --samples 5",
    "cv": "bayes cv gene.fasta -m LG,CAT --repeats 2 --cycles 20",
    "factor": "bayes factor gene.fasta -m LG,WAG+G4 --tree gene.tree --steps 200",
}


def write_inputs():
    def simulated(seed):
        return mlmix.simulate(TREE, model="LG+G4{0.8}", sites=30, seed=seed).alignment.fasta()

    Path("genes").mkdir()
    texts = {
        "gene.fasta": simulated(1),
        "genes/first.fasta": simulated(2),
        "genes/second.fasta": simulated(3),
        "gene.tree": TREE + "\n",
        "rivals.tree": f"{TREE}\n{RIVAL}\n",
        "gene.labels": "be?" * 10 + "\n",
        "folded.fasta": mlmix.Alignment.from_sequences(structures.relatives()).fasta(),
        "folded.pdb": structures.pdb(),
    }
    for name, text in texts.items():
        Path(name).write_text(text)
