"""Coordinates in which every prior is a unit Gaussian, or nearly, and has no edges.

A uniform prior goes through the normal distribution function. A Gaussian one is only scaled, and
bent away from values that no halo can have. An angle whose prior goes right round is periodic.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from .._library import Doubles
from ..columns import NAMES
from ..likelihood import Likelihood

PERIOD = 180.0  # degrees: a halo looks the same after half a turn
_ROOT_TAU = np.sqrt(2 * np.pi)
_NO_WALL = 1e6
_FURTHEST = 8.0  # beyond this, the distribution function rounds to 0 or 1


def wrap(values: Doubles, centres: Doubles | float, period: Doubles | float) -> Doubles:
    return values - period * np.round((values - centres) / period)


def circular_mean(values: Doubles, period: float) -> Doubles:
    turns = np.exp(2j * np.pi / period * values).mean(axis=0)
    return np.asarray(np.angle(turns) * period / (2 * np.pi))


class Space:
    """Rows of `units` are points in these coordinates, and rows of `vectors` are parameters."""

    def __init__(self, likelihood: Likelihood) -> None:
        model, self.gaussian = likelihood.model, likelihood.is_gaussian
        self.ndim = likelihood.ndim
        cells = [parameter.cell for parameter in model.parameters]
        self.kinds = [NAMES[table][column] for table, _, column in cells]
        self.is_angle = np.array([p.unit == "deg" for p in model.parameters], dtype=bool)
        self.periodic = self.is_angle & ~self.gaussian & (likelihood.prior_scale > PERIOD - 1e-6)
        self.bounded = ~self.gaussian & ~self.periodic
        least, most = model.ranges.T
        low, high = np.maximum(likelihood.lower, least), np.minimum(likelihood.upper, most)
        usable = self.bounded & (low < high)
        self.origin = np.where(usable, low, likelihood.prior_origin)
        self.scale = np.where(usable, high - low, likelihood.prior_scale)
        self.scale[self.periodic] = PERIOD / np.sqrt(12)
        self.period = PERIOD / (PERIOD / np.sqrt(12))
        shares = np.where(self.periodic, PERIOD, likelihood.prior_scale)
        self.log_constant = np.log(self.scale / shares).sum() - np.log(_ROOT_TAU) * sum(
            ~self.periodic
        )
        walls = np.full((self.ndim, 2), _NO_WALL)
        # Each wall is the columns that have one within reach, its place, and the side to keep to.
        self._walls: list[tuple[NDArray[np.intp], Doubles, int]] = []
        for wall, side in ((least, 1), (most, -1)):
            place = (wall - self.origin) / self.scale
            columns = np.flatnonzero(self.gaussian & (side * place > -6))
            if len(columns):
                self._walls.append((columns, place[columns], side))
                walls[columns, int(side < 0)] = place[columns]
        # As the daemon takes them.
        self.axes: Doubles = np.c_[self.bounded + 2 * self.periodic, self.origin, self.scale, walls]

    def leave(self, units: Doubles) -> tuple[Doubles, Doubles]:
        """The vectors, and the log of the prior's density."""
        plain, log_prior = units.copy(), np.full(len(units), self.log_constant)
        for columns, place, side in self._walls:
            depth = 2 * side * (plain[:, columns] - place)
            plain[:, columns] = place + side * np.logaddexp(0, depth) / 2
            log_prior -= np.logaddexp(0, -depth).sum(axis=1)
        vectors = self.origin + self.scale * np.where(self.bounded, ndtr(plain), plain)
        return vectors, log_prior - (plain * plain) @ ~self.periodic / 2

    def vectors(self, units: Doubles) -> Doubles:
        """With periodic angles inside their priors."""
        return self.into_priors(self.leave(np.atleast_2d(units))[0]).reshape(units.shape)

    def into_priors(self, vectors: Doubles) -> Doubles:
        return np.where(self.periodic, wrap(vectors, self.origin + PERIOD / 2, PERIOD), vectors)

    def units(self, vectors: Doubles) -> Doubles:
        plain = (vectors - self.origin) / self.scale
        for columns, place, side in reversed(self._walls):
            depth = np.maximum(2 * side * (plain[..., columns] - place), 1e-300)
            plain[..., columns] = place + side * (depth + np.log(-np.expm1(-depth))) / 2
        quantiles = ndtri(np.clip(plain, ndtr(-_FURTHEST), ndtr(_FURTHEST)))
        return np.where(self.bounded, quantiles, plain)

    def draw(self, count: int, random: np.random.Generator) -> Doubles:
        shape = count, self.ndim
        turns = self.period * random.random(shape)
        return np.where(self.periodic, turns, random.standard_normal(shape))

    def around(self, units: Doubles, centre: Doubles) -> Doubles:
        """The same points, with each periodic angle within a quarter turn of the centre's."""
        return np.where(self.periodic, wrap(units, centre, self.period), units)

    def gathered(self, units: Doubles) -> Doubles:
        """The same points, around their own circular mean."""
        return self.around(units, circular_mean(units.reshape(-1, self.ndim), self.period))

    def gathered_vectors(self, vectors: Doubles) -> Doubles:
        """Likewise for parameters. The mean itself lies inside the prior."""
        centre = self.into_priors(circular_mean(vectors.reshape(-1, self.ndim), PERIOD))
        return np.where(self.periodic, wrap(vectors, centre, PERIOD), vectors)
