from mlmix._types import Floats

def gamma_means(alpha: float, n: int) -> Floats:
    """Return the means of `n` equally probable slices of a gamma distribution of mean one."""
