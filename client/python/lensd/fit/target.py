"""A posterior in the coordinates of `Space`, by one method, and what the daemon does with it."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _library as c
from .._library import Doubles, lib
from ..client import Chi2
from ..columns import GALAXIES
from ..connection import choice
from ..likelihood import Likelihood
from .space import Space

# What the daemon says of each draw, after its parameters.
FACTS = ("diverging", "gradients", "acceptance", "chi2", "log_likelihood")
_OWN_POINTS = 2


@dataclass(frozen=True)
class Ends:
    """Of some descents. `curvatures` are Gauss and Newton's, of minus the log posterior."""

    units: Doubles
    gradients: Doubles
    log_probs: Doubles
    curvatures: Doubles


@dataclass(frozen=True)
class Solved:
    """`evidences` are by Laplace's method, about the peak that the last slopes foresee, and
    `promises` are the squared distances to that peak, in widths of the posterior. An unphysical row
    has an evidence of minus infinity. `left_out` is what each image adds to chi-squared."""

    units: Doubles
    log_probs: Doubles
    evidences: Doubles
    promises: Doubles
    jacobians: Doubles
    left_out: Doubles


@dataclass(frozen=True)
class Shape:
    """The part of a request's coordinates that follows the axes, and its valley's sizes."""

    values: Doubles
    features: int = 0
    shifted: int = 0


@dataclass(frozen=True)
class Target:
    """`method` None is the file's own. While it is `binned`, the daemon takes many weakly lensed
    galaxies in bins; `sample` is always guided by those, and always exact."""

    likelihood: Likelihood
    space: Space
    method: str | None
    softening: float | None = None
    binned: bool = False

    def by(self, method: str | None, softening: float | None = None) -> "Target":
        return replace(self, method=method, softening=softening)

    def in_bins(self) -> "Target":
        return replace(self, binned=True)

    def part(self, vectors: Doubles) -> Doubles:
        """Our parameters, of vectors that may have a fitted error scale after them."""
        return vectors[..., : self.space.ndim]

    def chi2(self, vectors: Doubles, details: bool = False) -> Chi2:
        model, client = self.likelihood.model, self.likelihood.client
        return client.chi2(
            model,
            vectors,
            method=self.method,
            softening=self.softening,
            details=details,
            binned=self.binned,
        )

    def rays(self, vectors: Doubles, points: Doubles) -> NDArray[Any]:
        """Each vector has its own points: rows x points x (x, y and z)."""
        vectors, points = np.ascontiguousarray(vectors), np.ascontiguousarray(points, float)
        rays = np.empty(points.shape[:2], c.RAY)
        rows = self.likelihood.model.handle, c.address(vectors), len(vectors)
        asked = c.address(points), points.shape[1], _OWN_POINTS, c.address(rays)
        self.likelihood.client._call(lib.lensd_rays, *rows, *asked)
        return rays

    def log_prob(self, units: Doubles) -> Doubles:
        vectors, log_prior = self.space.leave(units)
        values: Doubles = log_prior + self.chi2(vectors).log_likelihood
        return values

    @property
    def has_galaxies(self) -> bool:
        return len(self.likelihood.model.table(GALAXIES)) > 0

    def tilt(self, units: Doubles) -> list[float]:
        """What the bins lack of the gradient of ln L, on average over some points. It makes them a
        better guide."""
        model, client, vectors = (
            self.likelihood.model,
            self.likelihood.client,
            self.space.vectors(units),
        )
        how: dict[str, Any] = {"method": "tensor", "gradient": True}
        exact, binned = (
            np.asarray(client.chi2(model, vectors, binned=binned, **how).log_likelihood_gradient)
            for binned in (False, True)
        )
        # An angle that goes right round has no mean slope.
        is_loose = self.space.periodic & (self.space.gathered(units).std(axis=0) > 0.4)
        tilt: list[float] = np.where(is_loose, 0, (exact - binned).mean(axis=0)).tolist()
        return tilt

    def _move(
        self,
        function: Callable[..., int],
        options: ctypes.Structure,
        coordinates: Doubles,
        chains: Doubles,
        width: int,
    ) -> Doubles:
        method = choice("method", self.method, c.METHODS)
        chi2 = c.Chi2Options(
            ctypes.sizeof(c.Chi2Options), method, softening=self.softening or 0, binned=self.binned
        )
        chains, results = np.ascontiguousarray(chains, float), np.empty((len(chains), width))
        asked = self.likelihood.model.handle, ctypes.byref(chi2), ctypes.byref(options)
        arrays = c.address(coordinates), c.address(chains), len(chains), c.address(results)
        self.likelihood.client._call(function, *asked, *arrays)
        return results

    def descend(
        self,
        units: Doubles,
        steps: int = 0,
        tolerance: float = 0,
        *,
        flat: bool = False,
        curvature: bool = False,
        seeds: Doubles | None = None,
    ) -> Ends:
        """By least squares from each row. Unphysical rows are dropped.

        With `flat`, the peak is that of the parameters themselves, and may lie on a prior's edge.
        A row with a seed has its data and priors moved by their errors.
        """
        ndim, size = self.space.ndim, ctypes.sizeof(c.DescendOptions)
        options = c.DescendOptions(size, steps, flat, curvature, tolerance)
        chains = np.c_[units, np.zeros(len(units)) if seeds is None else seeds]
        width = 2 * ndim + 2 + curvature * ndim**2
        rows = self._move(lib.lensd_descend, options, self.space.axes, chains, width)
        rows = rows[np.isfinite(rows[:, 2 * ndim])]
        ends, gradients, facts, curvatures = np.split(rows, [ndim, 2 * ndim, 2 * ndim + 2], axis=1)
        curvatures = curvatures.reshape(len(rows), ndim, ndim * curvature)
        return Ends(ends, gradients, facts[:, 0] + self.space.log_constant, curvatures)

    def solve(
        self,
        units: Doubles,
        widths: Doubles,
        steps: int = 0,
        tolerance: float = 0,
        *,
        seeds: Doubles | None = None,
        left_out: bool = False,
        tilt: Sequence[float] = (),
    ) -> Solved:
        """Like `descend`, for many parameters. Each unit's prior is `widths` times as wide as
        usual, and a width of 0 holds it."""
        ndim, images = self.space.ndim, self.likelihood.model.image_count
        options = c.SolveOptions(
            ctypes.sizeof(c.SolveOptions), steps, left_out, tolerance, bool(tilt)
        )
        units, widths = np.broadcast_arrays(np.atleast_2d(units), widths)
        chains = np.c_[units, widths, np.zeros(len(units)) if seeds is None else seeds]
        width = ndim + 4 + left_out * images
        rows = self._move(
            lib.lensd_solve, options, np.r_[self.space.axes.ravel(), tilt], chains, width
        )
        ends, facts, added = np.split(rows, [ndim, ndim + 4], axis=1)
        return Solved(ends, facts[:, 0], facts[:, 1], facts[:, 2], facts[:, 3], added)

    def sample(
        self,
        shape: Shape,
        chains: Doubles,
        draws: int,
        length: float,
        retries: int,
        tilt: Sequence[float] = (),
    ) -> Doubles:
        """From each chain's point, step and seed, to chains x draws x (parameters and FACTS)."""
        size, width = ctypes.sizeof(c.SampleOptions), self.space.ndim + len(FACTS)
        options = c.SampleOptions(
            size, draws, retries, length, shape.features, shape.shifted, bool(tilt)
        )
        coordinates = np.r_[self.space.axes.ravel(), shape.values, tilt]
        rows = self.in_bins()._move(lib.lensd_sample, options, coordinates, chains, draws * width)
        return rows.reshape(len(chains), draws, width)
