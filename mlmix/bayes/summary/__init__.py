"""Summaries of chains, and the test of whether they agree. They need SciPy, so callers import them late."""
