"""What chains say, and whether they agree. Only these modules import SciPy."""
