from mlmix._types import Floats

def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Return each matrix's eigenvalues in ascending order, and its eigenvectors as rows."""
