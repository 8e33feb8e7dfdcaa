"""Checks of the Markov chains, against the papers, MrBayes and exact results."""
