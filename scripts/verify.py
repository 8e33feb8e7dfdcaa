"""Long checks of mlmix's results, against stored values, the papers, iqtree2 and MrBayes."""

import sys

from checks.bayes import adequacy, potentials, sampling
from checks.harness.runner import main
from checks.likelihood import artefacts, comparisons, constraints, results, studies, supports
from checks.robustness import files
from checks.training import accuracy, choosing, learning

CHECKS = (
    results.fixed,
    results.threads,
    results.search,
    results.thorough,
    results.microsporidia,
    results.pmsf,
    results.model_files,
    files.formats,
    files.fuzz,
    files.resume,
    files.retrain,
    comparisons.ranking,
    comparisons.topologies,
    constraints.constraints,
    constraints.deuterostomes,
    comparisons.alrt,
    comparisons.neighbours,
    supports.fast_bootstrap,
    supports.shared_moves,
    supports.calibration,
    studies.supermatrix,
    studies.partitions,
    studies.concordance,
    artefacts.inspection,
    artefacts.recoded_fit,
    artefacts.stripping,
    learning.recovery,
    learning.supervised,
    learning.strategies,
    learning.export,
    learning.shipped,
    learning.plants,
    choosing.auto,
    choosing.learn_flatworms,
    choosing.learn_microsporidia,
    accuracy.accuracy,
    sampling.joint,
    sampling.cat,
    sampling.cat_jtt,
    sampling.one_class,
    sampling.stable,
    sampling.matrices,
    sampling.splits,
    sampling.extending,
    adequacy.drift,
    adequacy.bees,
    adequacy.predictive,
    adequacy.held_out,
    adequacy.marginals,
    adequacy.factors,
    potentials.two_sites,
    potentials.coupled_joint,
    potentials.sweeps,
    potentials.betas,
    potentials.potentials,
    potentials.permutation,
    potentials.variance,
    potentials.lysin,
)

if __name__ == "__main__":
    sys.exit(main("verify", __doc__, CHECKS))
