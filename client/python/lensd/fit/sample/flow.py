"""A map from a round posterior to the real one: a matrix, and then the shift along a curved valley.

Any such map leaves the posterior exact. A good one lets NUTS take long steps.
"""

from dataclasses import dataclass

import numpy as np

from ..._library import Doubles
from ..target import Target
from .valley import Valley, fit_valley, power

_MOST_POINTS = 1200
_MOST_CELLS = 4e6  # of their curvatures


@dataclass(frozen=True)
class Flow:
    centre: Doubles
    matrix: Doubles
    valley: Valley | None = None

    def straighten(self, units: Doubles) -> Doubles:
        return units - self.valley.at(units)[0] if self.valley else units

    def inverse(self, units: Doubles) -> Doubles:
        offsets = self.straighten(units) - self.centre
        return np.linalg.solve(self.matrix.T, offsets.T).T.astype(float)

    def forward(self, points: Doubles) -> tuple[Doubles, Doubles | None]:
        """The units, and what `pull_back` needs."""
        units = points @ self.matrix + self.centre
        if not self.valley:
            return units, None
        shift, derivatives = self.valley.at(units)
        return units + shift, derivatives

    def pull_back(self, gradients: Doubles, derivatives: Doubles | None) -> Doubles:
        if self.valley and derivatives is not None:
            gradients = self.valley.pull_back(gradients, derivatives)
        return gradients @ self.matrix.T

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


def _balance(spread: Doubles, curvature: Doubles) -> tuple[Doubles, float]:
    """The matrix, and how hard the posterior still is under it.

    It starts from the geometric mean of the spread and the inverse curvature, as nutpie does. NUTS
    turns back when most directions have, and would crawl along the few that are still much wider.
    Those are widened to their spread.
    """
    root, inverse = power(curvature, 0.5), power(curvature, -0.5)
    values, vectors = np.linalg.eigh(root @ spread @ root)
    widths = np.sqrt(np.maximum(values, 0.05))
    variances = widths * np.maximum(widths / 1.5, 1) ** 0.8
    return np.sqrt(variances)[:, None] * vectors.T @ inverse, float(np.sqrt((widths**2).sum()))


def fit_flow(target: Target, sets: list[Doubles], curved: bool = True) -> Flow:
    """Each set of points may have a centre of its own. The last one's is taken."""
    space = target.space
    most = min(_MOST_POINTS, _MOST_CELLS / space.ndim**2) / len(sets)
    centre = space.gathered(sets[-1]).mean(axis=0)
    sets = [space.around(points, centre) for points in sets]
    units = np.vstack([thinned(points, max(most, 30)) for points in sets])
    parts = [target.quadratic(part) for part in np.array_split(units, -(-len(units) // 64))]
    values, gradients, curvatures = (np.concatenate(part) for part in zip(*parts, strict=True))
    units, gradients, curvatures = (a[np.isfinite(values)] for a in (units, gradients, curvatures))
    choices = []
    for valley in (None, fit_valley(space, units, gradients, curvatures)) if curved else (None,):
        bent = (
            valley.pull_back_curvatures(curvatures, valley.at(units)[1]) if valley else curvatures
        )
        straight = [points - valley.at(points)[0] if valley else points for points in sets]
        spread = covariance(np.vstack([points - points.mean(axis=0) for points in straight]))
        matrix, hardness = _balance(spread, _typical(bent))
        # Turning the axes at random leaves nothing for nutpie's own scaling to undo.
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal(matrix.shape))[0]
        flow = Flow(straight[-1].mean(axis=0), turn @ matrix, valley)
        choices.append((hardness * (1.1 if valley else 1), flow))
    return min(choices, key=lambda choice: choice[0])[1]
