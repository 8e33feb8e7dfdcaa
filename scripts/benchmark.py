"""Times mlmix beside its peers: one thread each, start-up included. Run nothing else meanwhile."""

import sys

from checks.bayes import adequacy, efficiency, potentials, sampling
from checks.harness.runner import main
from checks.likelihood import artefacts, comparisons, scale, speed, studies, supports
from checks.robustness import input_speed, limits
from checks.training import choosing, learning
from checks.training import speed as training_speed

CHECKS = (
    speed.default,
    speed.genes,
    speed.fit,
    speed.long_search,
    speed.taxa,
    speed.phylogenomic,
    scale.mixture_matrices,
    scale.mixture_genes,
    scale.asgard,
    scale.no_slower,
    scale.udm,
    scale.many_taxa,
    scale.two_threads,
    speed.memory,
    speed.threads,
    speed.growth,
    speed.kernel,
    input_speed.reading,
    input_speed.refusals,
    input_speed.checkpoints,
    comparisons.rank,
    comparisons.report,
    supports.ufboot,
    supports.supermatrices,
    studies.partitioned_search,
    studies.gene_trees,
    studies.gene_processes,
    studies.study,
    artefacts.inspect_speed,
    artefacts.strip_speed,
    artefacts.recoded_speed,
    learning.train,
    choosing.model_finder,
    training_speed.iteration,
    training_speed.matrix,
    training_speed.database,
    sampling.mixing,
    sampling.cat_mixing,
    efficiency.gtr_efficiency,
    efficiency.cat_efficiency,
    efficiency.bp_efficiency,
    efficiency.chain_threads,
    sampling.converging,
    adequacy.break_cycle,
    adequacy.bees,
    potentials.contact_cycle,
    potentials.contact_factor,
    limits.caps,
    limits.hours,
)

if __name__ == "__main__":
    sys.exit(main("benchmark", __doc__, CHECKS))
