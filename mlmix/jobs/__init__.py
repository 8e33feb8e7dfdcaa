"""Analyses in two steps: `load` reads and checks everything, and `run` does the long work."""
