"""ArviZ, imported without its notice of a coming version, which is not our users' concern."""

import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

# Where Numba is installed, compiling takes far longer than it could save.
arviz.Numba.disable_numba()

__all__ = ["arviz"]
