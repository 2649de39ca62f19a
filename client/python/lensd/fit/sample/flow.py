"""A map from a round posterior to the real one: a matrix, and then the shift along a curved valley.

Any such map leaves the posterior exact. A good one lets a trajectory take long steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._library import Doubles
from ..target import Shape, Target
from .valley import Valley, fit_valley, power

_POINTS = 12  # for each parameter
_LEAST_POINTS = 200
_MOST_CELLS = 4e6  # of their curvatures
_WIDE, _WIDENING = 1.5, 0.8


@dataclass(frozen=True)
class Flow:
    centre: Doubles
    matrix: Doubles
    valley: Valley | None
    width: float  # of the posterior under it, in its widest direction

    def straighten(self, units: Doubles) -> Doubles:
        return units - self.valley.at(units)[0] if self.valley else units

    def inverse(self, units: Doubles) -> Doubles:
        offsets = self.straighten(units) - self.centre
        return np.linalg.solve(self.matrix.T, offsets.T).T.astype(float)

    def forward(self, points: Doubles) -> Doubles:
        units: Doubles = points @ self.matrix + self.centre
        return units + self.valley.at(units)[0] if self.valley else units

    @property
    def shape(self) -> Shape:
        valley = self.valley.shape if self.valley else Shape(np.empty(0))
        return replace(valley, values=np.r_[self.centre, self.matrix.ravel(), valley.values])

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])


def covariance(points: Doubles) -> Doubles:
    return np.atleast_2d(np.cov(points.T))


def thinned(rows: Doubles, most: float) -> Doubles:
    return rows[:: int(np.ceil(len(rows) / most))]


def _typical(curvatures: Doubles) -> Doubles:
    """Their mean, but for the few huge ones, from cliffs, that would otherwise decide it."""
    mean: Doubles = curvatures.mean(axis=0)
    for _ in range(2):
        sizes = np.einsum("nij,ij->n", curvatures, power(mean, -1))
        mean = np.tensordot(np.minimum(1, 2 * np.median(sizes) / sizes), curvatures, 1) / len(sizes)
    return mean


def _balance(spread: Doubles, curvature: Doubles) -> tuple[Doubles, float, float]:
    """The matrix, the posterior's greatest width under it, and how hard it still is.

    It starts from the geometric mean of the spread and the inverse curvature. The widest direction
    sets a trajectory's length, so the few that are still much wider are widened to their spread.
    """
    root, inverse = power(curvature, 0.5), power(curvature, -0.5)
    values, vectors = np.linalg.eigh(root @ spread @ root)
    widths = np.sqrt(np.maximum(values, 0.05))
    variances = widths * np.maximum(widths / _WIDE, 1) ** _WIDENING
    matrix = np.sqrt(variances)[:, None] * vectors.T @ inverse
    return matrix, float((widths / np.sqrt(variances)).max()), float(np.linalg.norm(widths))


def fit_flow(target: Target, sets: list[Doubles]) -> Flow:
    """Each set of points may have a centre of its own. The last one's is taken."""
    space = target.space
    most = min(max(_POINTS * space.ndim, _LEAST_POINTS), _MOST_CELLS / space.ndim**2) / len(sets)
    centre = space.gathered(sets[-1]).mean(axis=0)
    sets = [space.around(points, centre) for points in sets]
    units = np.vstack([thinned(points, max(most, 30)) for points in sets])
    ends = target.descend(units, curvature=True)
    units, gradients, curvatures = ends.units, ends.gradients, ends.curvatures
    choices = []
    for valley in (None, fit_valley(space, units, gradients, curvatures)):
        bent = (
            valley.pull_back_curvatures(curvatures, valley.at(units)[1]) if valley else curvatures
        )
        straight = [points - valley.at(points)[0] if valley else points for points in sets]
        spread = covariance(np.vstack([points - points.mean(axis=0) for points in straight]))
        matrix, width, hardness = _balance(spread, _typical(bent))
        flow = Flow(straight[-1].mean(axis=0), matrix, valley, width)
        choices.append((hardness * (1.1 if valley else 1), flow))
    return min(choices, key=lambda choice: choice[0])[1]
