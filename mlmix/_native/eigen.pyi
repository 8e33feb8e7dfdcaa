from mlmix._native.team import Team
from mlmix._types import Floats

def eigen(team: Team, exchangeabilities: Floats, profiles: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and bases of `Spectra`. There is one row of exchangeabilities, or one for each profile."""
