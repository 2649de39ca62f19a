"""What a modeller should know about a posterior before publishing it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.special import chdtrc

from ..._library import Doubles
from ...likelihood import Likelihood
from ...model import Model
from ..sample.flow import thinned
from ..search.modes import ENOUGH_HITS
from ..space import PERIOD
from ..target import Target

_OFTEN = 0.1  # of the samples
_UNLIKELY = 0.01  # the chance of so high a chi-squared
_MANY_MEMBERS = 30
_FAR = 0.15  # arcsec: several times the astrometry of a space telescope
_LOST, _SHARED = 1, 2


def fits_poorly(model: Model, chi2: float) -> bool:
    """Far beyond what chance would give, however few the degrees of freedom."""
    return chi2 > 3 * max(model.degrees_of_freedom, 0) + 50


def has_priors_from_a_fit(likelihood: Likelihood) -> bool:
    """As in a bestopt.par: they are all Gaussian, and its first lines give a chi-squared."""
    files = likelihood.model.files
    if not files or not likelihood.is_gaussian.all():
        return False
    originals = files[0].with_name("originals").glob("*.par")
    for path in filter(Path.is_file, (files[0], *originals)):
        with path.open("rb") as file:
            if b"#Chi2" in file.read(2000):
                return True
    return False


def about_errors(target: Target, mode: Doubles) -> Iterator[str]:
    """The intervals are too narrow by about the root of the excess of chi-squared. A barycentre is
    not the best source, so with it even right errors can leave such an excess."""
    dof, chi2 = target.likelihood.model.degrees_of_freedom, float(target.chi2(mode).chi2)
    if dof <= 0 or chdtrc(dof, chi2) >= _UNLIKELY:
        return
    other = "" if target.method in ("joint", "tensor") else ", or sample --method joint"
    yield (
        f"the sampled chi2 is {chi2:.0f} at its mode, for {dof} degrees of freedom, so these "
        f"intervals are too narrow, by a factor of about {np.sqrt(chi2 / dof):.1f}: "
        f"let --sigma fit scale the errors{other}"
    )


def about_missing_mass(rms: float) -> Iterator[str]:
    if rms > _FAR:
        yield (
            f"the images are missed by {rms:.2f} arcsec rms. If they are measured far better "
            "than that, the model lacks some mass, and these intervals leave that out: --flexible "
            "allows for it"
        )


def about_search(hits: int | None, starts: int | None) -> Iterator[str]:
    if hits is not None and hits < ENOUGH_HITS:
        yield (
            f"the best mode was reached from only {hits} of {starts} starts, so a better one may "
            "exist: try more --starts"
        )


def about_tables(target: Target) -> Iterator[str]:
    """The daemon counts the member galaxies that it has had to sum one by one."""
    model = target.likelihood.model
    for entry in target.likelihood.client.status().get("models", []):
        if entry["model"] == model.hash and entry.get("rays"):
            each = entry["direct_members"] / entry["rays"]
            if each > _MANY_MEMBERS:
                yield (
                    f"the fit was slow, since tables could not stand for {each:.0f} of the member "
                    "galaxies: they do not serve a free core radius, or lenses behind the first"
                )


def about_priors(target: Target, samples: Doubles) -> Iterator[str]:
    """A Gaussian whose mean is 1.5 widths inside an edge has a tenth of its draws within half a
    width of it."""
    likelihood, space = target.likelihood, target.space
    idle, pressing, far = [], [], []
    for i, (name, values) in enumerate(zip(likelihood.parameter_names, samples.T, strict=True)):
        width, origin, scale = values.std(), space.origin[i], space.scale[i]
        if space.periodic[i]:
            loose = abs(np.exp(2j * np.pi * values / PERIOD).mean()) < 0.25
        elif space.gaussian[i]:
            loose = width > 0.9 * scale and abs(values.mean() - origin) < 0.3 * scale
        else:
            middle = abs(values.mean() - origin - scale / 2) < 0.1 * scale
            loose = middle and width > 0.9 * scale / np.sqrt(12)
        if loose:
            idle.append(name)
        elif space.bounded[i]:
            ends = {"lower": likelihood.lower[i], "upper": likelihood.upper[i]}
            side = min(ends, key=lambda side: abs(values.mean() - ends[side]))
            # A shear or an ellipticity of 0 is the centre of its polar coordinates, and no edge.
            is_centre = ends[side] == 0 and name.endswith((": gamma", ": emass"))
            if not is_centre and (abs(values - ends[side]) < width / 2).mean() > _OFTEN:
                pressing.append(f"{name} presses on the {side} edge, at {ends[side]:.6g}")
        elif space.gaussian[i] and abs(pull := (values.mean() - origin) / scale) > 3:
            far.append(f"{name} lies {abs(pull):.1f} widths from the mean")
    if idle:
        verb = "is" if len(idle) == 1 else "are"
        yield f"{', '.join(idle)} {verb} not constrained by the data, but by the priors"
    if pressing or far:
        yield f"the priors may be too narrow: {'; '.join(pressing + far)}"


def about_families(target: Target, samples: Doubles) -> Iterator[str]:
    model = target.likelihood.model
    results = target.by("image").chi2(thinned(samples, 200), details=True).images
    assert results is not None
    families = model.images["family"]
    for flag, what in ((_SHARED, "images share a prediction"), (_LOST, "an image is lost")):
        marked = results["flags"] == flag
        shares = [
            marked[:, families == f].any(axis=1).mean() for f in range(families.max(initial=-1) + 1)
        ]
        pairs = zip(model.family_names, shares, strict=True)
        if often := [f"{name} ({share:.0%})" for name, share in pairs if share > _OFTEN]:
            where = "family" if len(often) == 1 else "families"
            yield f"{what} in many of the samples, in {where} {', '.join(often)}"
