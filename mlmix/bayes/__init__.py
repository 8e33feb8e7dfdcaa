"""Markov chain Monte Carlo: models and priors, moves, chains, and their summaries."""
