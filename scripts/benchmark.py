"""Times mlmix beside its peers: one thread each, start-up included. Run nothing else meanwhile."""

from checks.bayes.adequacy import bees, break_cycle
from checks.bayes.potentials import contact_cycle, contact_factor
from checks.bayes.sampling import cat_mixing, converging, mixing
from checks.harness import programs
from checks.likelihood.comparisons import rank, report
from checks.likelihood.speed import default, fit, genes, growth, kernel, memory, phylogenomic, taxa, threads
from checks.robustness.input_speed import checkpoints, reading, refusals
from checks.robustness.limits import caps, hours
from checks.training.learning import train
from checks.training.speed import database, matrix

if __name__ == "__main__":
    checks = default, genes, fit, taxa, phylogenomic, memory, threads, growth, kernel, reading, refusals, checkpoints
    checks += rank, report, train, matrix, database, mixing, cat_mixing, converging
    checks += break_cycle, bees, contact_cycle, contact_factor, caps, hours
    programs.main(__doc__, {check.__name__: check for check in checks})
