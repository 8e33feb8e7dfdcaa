from mlmix._types import Floats

def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Each matrix's eigenvalues in ascending order, and its eigenvectors as rows."""
