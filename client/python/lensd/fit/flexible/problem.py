"""Sets the additions' strengths by their evidence, and draws from the posterior.

The daemon integrates over all the parameters, about its last linear model of the data. That leaves
a function of at most four strengths, which Newton's method climbs. A draw then takes strengths from
the Gaussian about that peak, moves the data and the priors' centres by their errors, and fits
again.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._library import Doubles
from ...errors import exception
from ...likelihood import Likelihood
from ...model import Model
from ..space import Space
from ..target import Solved, Target
from .additions import NOISE_UNIT, Additions, Strengths

SETTLED = 4.0  # the squared distance from its peak, in widths, within which a draw counts as there
LEFT_OUT = 1e4  # the factor on the error of an image that is left out
# Of the coordinates: ln field, slope, ln scatter, and the log of the noise beyond its floor.
_MEANS = np.array([np.log(0.05), 0.2, np.log(0.15), np.log(0.1)])
_WIDTHS = np.array([1.5, 0.3, 0.35, 1.5])
_PROBES = np.array([0.2, 0.1, 0.15, 0.2])
_LONGEST = np.array([1.0, 0.3, 0.5, 0.8])
_ROUNDS = 20
_TILT_DRAWS = 8


@dataclass(frozen=True)
class Choices:
    """A strength that is None is fitted. `astrometry` is the least that the noise can be."""

    field: float | None = None
    scatter: float | None = None
    sheet: float = 0.1
    noise: float | None = None
    astrometry: float = 0.03


@dataclass(frozen=True)
class Peak:
    """Of the evidence. `centre` and `root` give the Gaussian of the strengths' coordinates, and
    `vector` is the best there. `tilt` corrects the bins of weak lensing."""

    centre: list[float]
    root: list[list[float]]
    vector: list[float]
    log_evidence: float
    settled: bool
    tilt: Sequence[float] = ()


class Problem:
    def __init__(
        self, like: Target, additions: Additions, choices: Choices, left: Sequence[int] = ()
    ) -> None:
        """`like` gives the daemon and the method. `left` are images to leave out."""
        self.additions, self.choices, self._left = additions, choices, len(left)
        noise = np.full(additions.plain.image_count, NOISE_UNIT)
        noise[list(left)] *= LEFT_OUT
        model = Model.of(additions.layout(noise)).with_error_scale(1e-6, 1e6)
        likelihood: Likelihood = like.likelihood.of(model, like.method, like.softening)
        self.target = Target(likelihood, Space(likelihood), like.method, like.softening, True)
        blobs, members = len(additions.blobs) > 0, len(additions.plan.members) > 0
        fitted = blobs and choices.field is None, blobs, members and choices.scatter is None
        self._free = np.flatnonzero([*fitted, choices.noise is None])

    def strengths(self, point: Doubles) -> Strengths:
        field, _, scatter, excess = np.exp(point).tolist()
        plan, choices = self.additions.plan, self.choices
        return Strengths(
            choices.field or field * bool(plan.blobs),
            float(point[1]),
            choices.scatter or scatter * bool(plan.members),
            choices.sheet * plan.sheet,
            choices.noise or float(np.hypot(choices.astrometry, excess)),
        )

    def solve(
        self,
        vector: Doubles,
        points: Doubles,
        steps: int = 0,
        tolerance: float = 0,
        seeds: Doubles | None = None,
        tilt: Sequence[float] = (),
    ) -> tuple[Doubles, Solved]:
        """From one vector, under the strengths at each point. Returns the vectors too."""
        each = [self.strengths(point) for point in np.atleast_2d(points)]
        starts = np.array([np.r_[vector, np.log(one.noise / NOISE_UNIT)] for one in each])
        widths = np.array([np.r_[self.additions.widths(one), 0] for one in each])
        space = self.target.space
        solved = self.target.solve(
            space.units(starts), widths, steps, tolerance, seeds=seeds, tilt=tilt
        )
        return space.vectors(solved.units)[:, :-1], solved

    def _log_posteriors(self, vector: Doubles, points: Doubles) -> Doubles:
        """An image that is left out has no part in setting the noise."""
        noises = np.array([self.strengths(point).noise for point in points])
        pulls = ((points - _MEANS) / _WIDTHS)[:, self._free]
        values: Doubles = self.solve(vector, points)[1].evidences - (pulls**2).sum(axis=1) / 2
        return np.asarray(values + 2 * self._left * np.log(noises))

    def _quadratic(self, vector: Doubles, point: Doubles) -> tuple[float, Doubles, Doubles]:
        """The value, the gradient, and a root of the covariance, which is no wider than the
        prior."""
        count, pairs = len(self._free), list(itertools.combinations(range(len(self._free)), 2))
        axes, scales = np.diag(_PROBES)[self._free], (_WIDTHS / _PROBES)[self._free]
        offsets = np.vstack([np.zeros(4), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
        values = self._log_posteriors(vector, point + offsets)
        if not np.isfinite(values).all():
            raise exception("invalid", "the flexible model is unphysical at the plain one's mode")
        ahead, behind, both = np.split(values[1:] - values[0], [count, 2 * count])
        curvature = np.diag(-ahead - behind)
        for (i, j), value in zip(pairs, both, strict=True):
            curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - value
        sizes, turns = np.linalg.eigh(curvature * np.outer(scales, scales))
        gradient, root = np.zeros(4), np.zeros((4, count))
        gradient[self._free] = (ahead - behind) / 2 / _PROBES[self._free]
        root[self._free] = _WIDTHS[self._free, None] * turns / np.sqrt(np.maximum(abs(sizes), 1))
        return float(values[0]), gradient, root

    def _log_constant(self, root: Doubles) -> float:
        """What the daemon's evidence lacks: the priors' own constants, and the strengths'
        volume."""
        space = self.target.space
        shrunk = root[self._free] / _WIDTHS[self._free, None]
        gaussians = np.log(2 * np.pi) / 2 * space.ndim
        return float(space.log_constant + gaussians + np.linalg.slogdet(shrunk)[1])

    def climb(self) -> Peak:
        """From the plain model's mode, with a noise near that model's own residuals."""
        vector, point = self.additions.start, _MEANS.copy()
        chi2 = self.target.chi2(np.r_[vector, 0]).chi2
        rms = NOISE_UNIT * np.sqrt(chi2 / self.additions.plain.image_count)
        point[3] = np.log(np.clip(rms / 2, 0.01, 10))
        for _ in range(_ROUNDS):
            (vector,), solved = self.solve(vector, point, 6, 0.3)
            value, gradient, root = self._quadratic(vector, point)
            step = root @ (gradient @ root)
            point = point + step / max(abs(step / _LONGEST).max(), 1)
            if settled := bool(step @ gradient < 0.3 and solved.promises[0] < 1):
                break
        (vector,), _ = self.solve(vector, point, 30, 0.02)
        evidence = value + step @ gradient / 2 + self._log_constant(root)
        peak = Peak(point.tolist(), root.tolist(), vector.tolist(), float(evidence), settled)
        return self._tilted(peak) if self.target.has_galaxies else peak

    def _tilted(self, peak: Peak) -> Peak:
        tilt = self.target.tilt(self.draw(peak, 0, range(_TILT_DRAWS))[1].units)
        (vector,), _ = self.solve(np.array(peak.vector), np.array(peak.centre), 30, 0.02, tilt=tilt)
        return replace(peak, vector=vector.tolist(), tilt=tilt)

    def points(self, peak: Peak, seed: int, draws: Sequence[int]) -> Doubles:
        """The coordinates of some draws' strengths."""
        root = np.array(peak.root)
        normals = [np.random.default_rng([seed, i]).normal(size=root.shape[1]) for i in draws]
        return np.array([peak.centre + root @ normal for normal in normals])

    def draw(self, peak: Peak, seed: int, draws: Sequence[int]) -> tuple[Doubles, Solved]:
        """Each depends on its number and the seed alone."""
        seeds = np.array([np.random.default_rng([seed, i, 1]).integers(1, 2**53) for i in draws])
        points = self.points(peak, seed, draws)
        return self.solve(np.array(peak.vector), points, 40, 0.5, seeds.astype(float), peak.tilt)
