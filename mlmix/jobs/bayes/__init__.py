"""The commands of `mlmix bayes`."""
