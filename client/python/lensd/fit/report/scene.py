"""What the cluster's picture shows, and a frame that holds it whole."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import columns
from ..._library import Doubles, FilePath
from ...client import Client
from ...errors import exception
from ...layout import Field, as_field
from ...model import Model
from ...sky_images import open_hdu
from ...units import Reference, sky_columns

_PIXELS = 560
_BACKGROUND_PIXELS = 1400
_WIDENINGS = 5
_MARGIN = 0.02  # of the frame's width


@dataclass(frozen=True)
class Scene:
    """`shade` is the convergence, or with `is_image`, the user's image."""

    shade: Doubles
    is_image: bool
    lines: list[Doubles]
    z: float
    observed: NDArray[Any]
    predicted: NDArray[Any]
    worst: list[dict[str, Any]]
    candidates: list[dict[str, Any]]
    field: Field
    reference: Reference
    kpc_per_arcsec: float
    title: str


def _square(places: Doubles, share: float, margin: float = 0) -> Field:
    x, y = ((places.min(axis=0) + places.max(axis=0)) / 2).tolist()
    reach = share * float(np.ptp(places, axis=0).max()) + margin
    return x - reach, x + reach, y - reach, y + reach


def _corners(field: Field) -> Doubles:
    return np.reshape(field, (2, 2)).T


def frame(model: Model) -> Field:
    """A square about the images, or with none, the model's field."""
    if not model.image_count:
        return model.field
    tables = columns.IMAGES, columns.CANDIDATES
    return _square(np.vstack([model.table(table)[:, 1:3] for table in tables]), 0.58, 3)


def _around(lines: list[Doubles], field: Field) -> Field:
    """Moves the sides out until no line crosses one."""
    box = _corners(field)
    while True:
        inside = [((line >= box[0]) & (line <= box[1])).all(axis=1) for line in lines]
        cut = [
            line for line, held in zip(lines, inside, strict=True) if held.any() and not held.all()
        ]
        if not cut:
            return as_field(box.T.ravel())
        places, margin = np.vstack(cut), _MARGIN * np.ptp(box, axis=0).max()
        box = np.array(
            [
                np.minimum(box[0], places.min(axis=0) - margin),
                np.maximum(box[1], places.max(axis=0) + margin),
            ]
        )


def framed_lines(
    client: Client, model: Model, best: Doubles, z: float
) -> tuple[list[Doubles], Field]:
    """The critical lines, and a frame that cuts none of them."""
    field = frame(model)
    for attempt in range(_WIDENINGS):
        searched = _square(_corners(field), 0.7 + 0.4 * attempt)
        found = client.critical_lines(model, z, best, size=_PIXELS * 3 // 2, field=searched)
        lines = [np.c_[line["x"], line["y"]] for line in found]
        lines = [
            np.vstack([xy, xy[:1]]) if line["closed"][0] else xy
            for xy, line in zip(lines, found, strict=True)
        ]
        field = _around(lines, field)
        if (_corners(field)[0] > _corners(searched)[0]).all() and (
            _corners(field)[1] < _corners(searched)[1]
        ).all():
            break
    return lines, field


def resample(path: FilePath, reference: Reference, field: Field) -> Doubles:
    """An image on the frame's pixels, and NaN beyond it. Only the part in the frame is read."""
    from astropy.coordinates import SkyCoord
    from scipy.ndimage import map_coordinates, zoom

    if not reference:
        raise exception("invalid", "a background needs a reference in the model's runmode")
    knots = 29  # the mapping is smooth, so it is interpolated between these
    x, y = np.meshgrid(np.linspace(*field[:2], knots), np.linspace(*field[2:], knots))
    with open_hdu(path) as (hdu, wcs):
        if not wcs.has_celestial:
            raise exception("invalid", f"{os.fsdecode(path)} has no image of the sky")
        at = np.array(
            wcs.world_to_pixel(SkyCoord(**sky_columns(x, y, reference), unit="deg"))[::-1]
        )
        sides = np.array(hdu.shape[-2:])
        first = np.clip(np.nan_to_num(at.min(axis=(1, 2))), 0, sides).astype(int)
        end = np.clip(np.nan_to_num(at.max(axis=(1, 2))) + 2, 0, sides).astype(int)
        if (end <= first).any():
            raise exception("invalid", f"{os.fsdecode(path)} does not cover the cluster")
        step = int((end - first).max()) // (2 * _BACKGROUND_PIXELS) + 1
        rows = [
            hdu.section[(*[0] * (len(hdu.shape) - 2), row, slice(first[1], end[1]))][::step]
            for row in range(first[0], end[0], step)
        ]
    places = [
        zoom((axis - start) / step, _BACKGROUND_PIXELS / knots, order=1, mode="nearest")
        for axis, start in zip(at, first, strict=True)
    ]
    return np.asarray(map_coordinates(np.array(rows, float), places, order=1, cval=np.nan))


def scene_of(
    client: Client,
    model: Model,
    best: Doubles,
    summary: dict[str, Any],
    title: str,
    background: FilePath | None = None,
    z: float | None = None,
) -> Scene:
    redshifts = model.redshifts(best)
    z = z or (float(np.median(redshifts)) if len(redshifts) else max(2.0, 2 * model.z_lens))
    lines, field = framed_lines(client, model, best, z)
    if background is None:
        shade = client.map(model, "kappa", z, best, size=_PIXELS, field=field).values
    else:
        shade = resample(background, model.reference, field)
    result = client.chi2(model, best, method="image", details=True)
    assert result.images is not None
    title += f": {model.image_count} images, rms {result.rms:.2f}″" * bool(model.image_count)
    observed, predicted = np.asarray(model.images), np.asarray(result.images)
    worst, candidates = summary.get("worst_images", []), summary.get("candidates", [])
    sky = field, model.reference, model.kpc_per_arcsec(best)
    return Scene(
        shade, background is not None, lines, z, observed, predicted, worst, candidates, *sky, title
    )
