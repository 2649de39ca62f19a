"""Fits strong-lensing models of galaxy clusters, and measures them, through the lensd service.

    model = lensd.init("images.cat", "members.cat", 0.39, "input.par")  # or lensd.Model.read
    fit = model.fit("fit")
    with lensd.Client() as client:
        table = client.magnify(fit, "galaxies.csv").to_table()
        client.map(fit, "kappa", 2.0).write("kappa.fits")

`Model` reads and builds models, and `Model.edit` changes them. `Client` has the measurements:
magnify, predict, redshift, mass, area, delens, map and critical_lines. `Likelihood` serves other
samplers, and `compare` sets fits side by side.

Units are arcsec, degrees and km/s. x runs west and y north of the model's reference. A SkyCoord
serves for any position. A plain pair is RA and Dec where the argument is called `where` or
`centre`, and otherwise x and y.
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
from .jobs import compare, init
from .likelihood import Likelihood
from .model import Model, Parameter
from .parts import Cosmology, Family, Gaussian, Halo, Members, Uniform
from .result import FitResult
from .sky_images import Map
from .studies import Interval
from .surveys import Delensed, Redshifts
from .units import Records

__all__ = [
    "AuthenticationError",
    "Chi2",
    "Client",
    "Cosmology",
    "Delensed",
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
    "Redshifts",
    "Timeout",
    "Uniform",
    "Unreachable",
    "__version__",
    "compare",
    "init",
]
