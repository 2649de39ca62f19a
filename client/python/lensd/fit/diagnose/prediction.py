"""Where a model puts an image that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from ..._library import Doubles
from ..target import Target

_STEPS = 25
_SETTLED = 1e-4  # arcsec, of the miss
_RING = np.r_[0, 1.5 * np.exp(2j * np.pi * np.arange(6) / 6)]  # of starts, about the observed place
_SOFTENING = 0.03


@dataclass(frozen=True)
class Sightings:
    """Observed places, and the family of each."""

    families: Doubles
    places: Doubles


def _trace(
    target: Target, vectors: Doubles, places: Doubles, z: Doubles
) -> tuple[Doubles, Doubles]:
    """The sources and the Jacobians, for rows x places."""
    rays = target.rays(vectors, np.dstack(np.broadcast_arrays(places[..., 0], places[..., 1], z)))
    slopes = np.stack([rays[name] for name in ("a11", "a12", "a21", "a22")], axis=-1)
    return np.stack([rays["x"], rays["y"]], axis=-1), slopes.reshape(*rays.shape, 2, 2)


def _follow(
    target: Target, vectors: Doubles, starts: Doubles, sources: Doubles, z: Doubles
) -> tuple[Doubles, Doubles]:
    """By Levenberg's method, to an image or else to the least miss. Returns the misses too."""
    places = np.broadcast_to(starts, sources.shape).copy()
    ends, slopes = _trace(target, vectors, places, z)
    misses, damping = ends - sources, np.full(sources.shape[:2], 1e-3)
    for _ in range(_STEPS):
        sizes = np.linalg.norm(misses, axis=-1)
        if (sizes < _SETTLED).all():
            break
        turned = slopes.swapaxes(-1, -2)
        matrix = turned @ slopes + damping[..., None, None] * np.eye(2)
        step = np.linalg.solve(matrix, turned @ misses[..., None])[..., 0]
        trial = places - step / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True) / 2, 1)
        ends, new = _trace(target, vectors, trial, z)
        good = np.linalg.norm(ends - sources, axis=-1) < sizes
        places[good], misses[good], slopes[good] = trial[good], (ends - sources)[good], new[good]
        damping = np.where(good, damping / 5 + 1e-12, damping * 8)
    return places, np.linalg.norm(misses, axis=-1)


def _sources(
    target: Target, vectors: Doubles, z: Doubles, random: np.random.Generator | None
) -> Doubles:
    """Rows x families. With `random`, all but the first row's are moved by their errors."""
    images, found = target.likelihood.model.images, target.by("tensor").chi2(vectors, True).images
    assert found is not None
    firsts = np.unique(images["family"], return_index=True)[1]
    sources = np.dstack([found["x"] - found["dx"], found["y"] - found["dy"]])[:, firsts]
    if random:
        places = np.c_[images["x"], images["y"]]
        slopes = _trace(target, vectors, places[None], z[:, images["family"]])[1]
        spreads = slopes @ slopes.swapaxes(-1, -2) + _SOFTENING**2 * np.eye(2)
        weights = np.linalg.inv(spreads) / found["sigma"][..., None, None] ** 2
        roots = np.linalg.cholesky(np.linalg.inv(np.add.reduceat(weights, firsts, axis=1)))
        sources[1:] += (roots @ random.normal(size=(*sources.shape, 1)))[1:, ..., 0]
    return sources


def predict(
    target: Target, vectors: Doubles, seen: Sightings, random: np.random.Generator | None = None
) -> Doubles:
    """Rows x sightings x 2. The first row's is the image that is nearest to the observed place, and
    the other rows follow that one. The sources are those of the target's own images."""
    families, count = seen.families.astype(int), len(seen.places)
    z = np.array([target.likelihood.model.redshifts(vector) for vector in vectors])
    sources, z = _sources(target, vectors, z, random)[:, families], z[:, families]
    starts = (np.c_[_RING.real, _RING.imag][:, None] + seen.places).reshape(1, -1, 2)
    tiled = np.tile(sources[:1], (1, len(_RING), 1)), np.tile(z[:1], len(_RING))
    ends, misses = _follow(target, vectors[:1], starts, *tiled)
    ends = ends.reshape(len(_RING), count, 2)
    # A fold that has only just taken the image counts as nearer than an image far off.
    costs = np.linalg.norm(ends - seen.places, axis=-1) + misses.reshape(-1, count) / _SOFTENING
    nearest = ends[costs.argmin(axis=0), np.arange(count)]
    return _follow(target, vectors, nearest, sources, z)[0] if len(vectors) > 1 else nearest[None]
