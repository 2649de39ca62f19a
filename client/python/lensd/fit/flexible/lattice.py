"""Where the smooth field's blobs lie: on hexagonal lattices, each twice as fine as the last."""

import itertools

import numpy as np

from ..._library import Doubles

# For each lattice, how far it reaches from the nearest image, in its own spacings.
_MARGINS = (2.0, 2.0, 2.0, 2.0, 1.0)
_LEAST_EXTENT = 4.0  # arcsec


def _lattice(places: Doubles, spacing: float, margin: float) -> Doubles:
    basis = spacing * np.array([[1, 0], [0.5, np.sqrt(0.75)]])
    origin = (places.min(axis=0) + places.max(axis=0)) / 2
    cells = (places - origin) @ np.linalg.inv(basis)
    reach = int(margin / np.sqrt(0.75) + 1.5)
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=2)))
    around = np.round(cells)[:, None] + steps
    near = np.linalg.norm((around - cells[:, None]) @ basis, axis=2) <= margin * spacing
    points: Doubles = origin + np.unique(around[near], axis=0) @ basis
    return points


def blobs(places: Doubles, most: int) -> Doubles:
    """Rows of x, y and width, about some images. The widest are half of the images' extent. A finer
    lattice that would make them more than `most` is left out."""
    rows, extent = np.empty((0, 3)), max(np.ptp(places, axis=0).max(), _LEAST_EXTENT)
    for level, margin in enumerate(_MARGINS, 1):
        spacing = extent / 2**level
        points = _lattice(places, spacing, margin)
        if level > 1 and len(rows) + len(points) > most:
            break
        rows = np.vstack([rows, np.c_[points, np.full(len(points), spacing)]])
    return rows
