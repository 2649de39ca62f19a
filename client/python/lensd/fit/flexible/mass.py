"""The mass that a flexible fit has added, and where its total is negative."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from ..._library import Doubles
from ...client import Client
from ...columns import HALOS
from ...layout import Field
from ...model import Model
from ...parts import Gaussian, Halo
from ..sample.flow import thinned
from .additions import PLUMMER, Additions

SIGNIFICANT = 3.0  # standard deviations
_PIXELS, _SAMPLES = 64, 100
_SMOOTHING = 0.05  # of the picture's side


@dataclass(frozen=True)
class AddedMass:
    """The field's mean convergence for a source at `z`. Images do not fix it at a point, so its
    significance is that under a Gaussian of `smoothing` arcsec. `members` has x, y, the change of
    ln v_disp, and that over its error."""

    kappa: Doubles
    significance: Doubles
    smoothing: float
    members: Doubles
    z: float


def added_mass(client: Client, additions: Additions, samples: Doubles, field: Field) -> AddedMass:
    changes = samples[:, additions.of_members] / 2
    places = additions.plain.table(HALOS)[additions.plan.members, 1:3]
    members = np.c_[places, changes.mean(axis=0), changes.mean(axis=0) / changes.std(axis=0)]
    kappa, significance = np.zeros((2, _PIXELS, _PIXELS))
    if len(additions.blobs):
        blobs = [Halo(PLUMMER, x, y, core=w, kappa=Gaussian(0, 1)) for x, y, w in additions.blobs]
        drawn = additions.efficiency * thinned(samples[:, additions.of_blobs], _SAMPLES)
        model = Model(blobs)
        maps = np.array(
            [
                client.map(model, "kappa", None, row, size=_PIXELS, field=field).values
                for row in drawn
            ]
        )
        smooth = gaussian_filter(maps, (0, _SMOOTHING * _PIXELS, _SMOOTHING * _PIXELS))
        kappa, significance = maps.mean(axis=0), smooth.mean(axis=0) / (smooth.std(axis=0) + 1e-12)
    smoothing = _SMOOTHING * (field[1] - field[0])
    return AddedMass(kappa, significance, smoothing, members, additions.redshift)


def about_density(client: Client, model: Model, best: Doubles, near: Field) -> Iterator[str]:
    """Of the main plane, among the images and in the model's whole field."""
    images = model.images
    for field in (near, model.field):
        density = client.map(model, "mass", None, best, size=_PIXELS, field=field).values
        rows, columns = np.nonzero(density < 0)
        if not len(rows):
            continue
        x, y = np.linspace(*field[:2], _PIXELS)[columns], np.linspace(*field[2:], _PIXELS)[rows]
        gaps = np.hypot(x[:, None] - images["x"], y[:, None] - images["y"]).min(axis=1)
        at, where = gaps.argmin(), "the pictured area" if field is near else "the model's field"
        yield (
            f"the best model's total density is negative in {(density < 0).mean():.1%} of {where}, "
            f"as at ({x[at]:.0f}, {y[at]:.0f}), {gaps[at]:.0f} arcsec from the nearest image: "
            "do not use its masses or magnifications there"
        )
        return
