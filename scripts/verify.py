"""Long checks of mlmix's results on real data, against reference values, iqtree2 and MrBayes."""

from checks.bayes.adequacy import bees, drift, factors, held_out, marginals, predictive
from checks.bayes.potentials import betas, coupled_joint, lysin, permutation, potentials, sweeps, two_sites, variance
from checks.bayes.sampling import cat, cat_jtt, extending, joint, matrices, one_class, splits, stable
from checks.harness import programs
from checks.likelihood.comparisons import alrt, neighbours, ranking, topologies
from checks.likelihood.results import fixed, microsporidia, model_files, pmsf, search, thorough, threads
from checks.robustness.files import formats, fuzz, resume, retrain
from checks.training.learning import export, recovery, shipped, strategies, supervised

if __name__ == "__main__":
    checks = fixed, threads, search, thorough, microsporidia, pmsf, model_files, formats, fuzz, resume
    checks += ranking, topologies, alrt, neighbours, recovery, supervised, strategies, export, retrain, shipped
    checks += joint, cat, cat_jtt, one_class, stable, matrices, splits, extending
    checks += drift, bees, predictive, held_out, marginals, factors
    checks += two_sites, coupled_joint, sweeps, betas, potentials, permutation, variance, lysin
    programs.main(__doc__, {check.__name__: check for check in checks})
