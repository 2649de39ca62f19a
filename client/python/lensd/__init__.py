"""NumPy client of lensd, the strong-lensing compute service.

Units are arcsec, degrees and km/s. x runs west and y north of the model's reference.
"""

from ._library import version as __version__
from .client import Chi2, Client, GradientMap
from .draft import Draft
from .errors import (
    AuthenticationError,
    FileError,
    InvalidInput,
    LensdError,
    ModelWarning,
    Timeout,
    Unreachable,
)
from .likelihood import Likelihood
from .model import Model, Parameter
from .parts import Cosmology, Family, Gaussian, Halo, Members, Uniform
from .result import FitResult
from .sky_images import Map
from .studies import Interval
from .units import Records

__all__ = [
    "AuthenticationError",
    "Chi2",
    "Client",
    "Cosmology",
    "Draft",
    "Family",
    "FileError",
    "FitResult",
    "Gaussian",
    "GradientMap",
    "Halo",
    "Interval",
    "InvalidInput",
    "LensdError",
    "Likelihood",
    "Map",
    "Members",
    "Model",
    "ModelWarning",
    "Parameter",
    "Records",
    "Timeout",
    "Uniform",
    "Unreachable",
    "__version__",
]
