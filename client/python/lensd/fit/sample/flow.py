"""A map from a round posterior to the real one: a matrix, the tails, and a curved valley.

Any such map leaves the posterior exact. A good one lets a trajectory take long steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._library import Doubles
from ..target import Shape, Target
from .tails import Tails, fit_tails
from .valley import Valley, choose_loose, fit_valley, power

_POINTS = 12  # for each parameter
_LEAST_POINTS = 200
_MOST_CELLS = 4e6  # of their curvatures
_VALLEY_COST, _TAILS_GAIN = 1.1, 0.93  # the hardness shows little of what long tails cost
_WIDE, _WIDENING = 1.5, 0.8


@dataclass(frozen=True)
class Flow:
    centre: Doubles
    matrix: Doubles
    tails: Tails
    valley: Valley | None
    width: float  # of the posterior under it, in its widest direction

    def _plain(self, units: Doubles) -> Doubles:
        return self.tails.draw_in(_straightened(self.valley, units))

    def inverse(self, units: Doubles) -> Doubles:
        return np.linalg.solve(self.matrix.T, (self._plain(units) - self.centre).T).T.astype(float)

    def forward(self, points: Doubles) -> Doubles:
        units = self.tails.stretch(points @ self.matrix + self.centre)[0]
        return units + self.valley.at(units)[0] if self.valley else units

    @property
    def shape(self) -> Shape:
        valley = self.valley.shape if self.valley else Shape(np.empty(0))
        values = np.r_[self.centre, self.matrix.ravel(), self.tails.values, valley.values]
        return replace(valley, values=values)

    def log_volumes(self, units: Doubles) -> Doubles:
        """Of the units, for a volume of the points."""
        slopes = self.tails.stretch(self._plain(units))[1]
        return np.asarray(np.linalg.slogdet(self.matrix)[1] + np.log(slopes).sum(axis=1))


def _straightened(valley: Valley | None, units: Doubles) -> Doubles:
    return units - valley.at(units)[0] if valley else units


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
    loose = ~space.periodic
    loose[choose_loose(units.std(axis=0), curvatures.mean(axis=0))[1]] = False
    choices = []
    for valley in (None, fit_valley(space, units, gradients, curvatures)):
        bent = (
            valley.pull_back_curvatures(curvatures, valley.at(units)[1]) if valley else curvatures
        )
        straight = [_straightened(valley, points) for points in sets]
        fitted = fit_tails(straight[-1], loose)
        for tails in (Tails.none(space.ndim), fitted):
            slopes = tails.stretch(tails.draw_in(_straightened(valley, units)))[1]
            plain = [tails.draw_in(points) for points in straight]
            spread = covariance(np.vstack([points - points.mean(axis=0) for points in plain]))
            typical = _typical(bent * slopes[:, :, None] * slopes[:, None, :])
            matrix, width, hardness = _balance(spread, typical)
            hardness *= (_VALLEY_COST if valley else 1) * (_TAILS_GAIN if tails is fitted else 1)
            choices.append((hardness, Flow(plain[-1].mean(axis=0), matrix, tails, valley, width)))
    return min(choices, key=lambda choice: choice[0])[1]
