"""Draws in the long tails of single coordinates, which chains would otherwise seldom visit.

A velocity that may be near 0, or a cut radius that may be large, has such a tail. docs/protocol.md
has the formula.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._library import Doubles

_SCORES = np.array([-2.3, -1.8, -1.2, -0.6, 0, 0.6, 1.2, 1.8, 2.3])  # of the fitted quantiles
_RATES = np.array([0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0])
_PLAIN = 0.1  # the rms misfit of a Gaussian, in its widths, below which a coordinate is left


def _curve(t: Doubles, lower: Doubles, upper: Doubles) -> tuple[Doubles, Doubles]:
    """And its slope."""
    total = lower + upper
    up, down, divisor = np.exp(upper * t), np.exp(-lower * t), np.where(total > 0, total, 1)
    slope = np.where(total > 0, (upper * up + lower * down) / divisor, 1)
    return np.where(total > 0, (up - down) / divisor, t), slope


@dataclass(frozen=True)
class Tails:
    middle: Doubles
    width: Doubles
    lower: Doubles
    upper: Doubles

    @classmethod
    def none(cls, ndim: int) -> "Tails":
        return cls(np.zeros(ndim), np.ones(ndim), np.zeros(ndim), np.zeros(ndim))

    @property
    def values(self) -> Doubles:
        return np.ravel([self.middle, self.width, self.lower, self.upper], order="F")

    def stretch(self, plain: Doubles) -> tuple[Doubles, Doubles]:
        """The coordinates, and their slopes."""
        curve, slope = _curve((plain - self.middle) / self.width, self.lower, self.upper)
        return self.middle + self.width * curve, slope

    def draw_in(self, stretched: Doubles) -> Doubles:
        """By Newton's method, from beyond the answer."""
        wanted = (stretched - self.middle) / self.width
        rate = np.where(wanted > 0, self.upper, self.lower)
        beyond = np.log1p(abs(wanted) * (self.lower + self.upper)) / np.where(rate > 0, rate, 1)
        t = np.where(rate > 0, np.sign(wanted) * beyond, wanted)
        for _ in range(12):
            curve, slope = _curve(t, self.lower, self.upper)
            t -= (curve - wanted) / slope
        return self.middle + self.width * t


def fit_tails(points: Doubles, allowed: NDArray[np.bool_]) -> Tails:
    """Matches each coordinate's quantiles. Neither rate is 0, or the curve would have an end."""
    lowers, uppers = (rates.ravel() for rates in np.meshgrid(_RATES, _RATES))
    quantiles = np.quantile(points, ndtr(_SCORES), axis=0)
    curves = np.vstack([_SCORES, _curve(_SCORES, lowers[:, None], uppers[:, None])[0]])
    centred, offsets = curves - curves.mean(axis=1, keepdims=True), quantiles - quantiles.mean(0)
    squares = (centred**2).sum(axis=1, keepdims=True)
    widths = centred @ offsets / squares
    misfits = np.sqrt(np.maximum((offsets**2).sum(axis=0) - widths**2 * squares, 0) / len(_SCORES))
    best, columns = misfits[1:].argmin(axis=0), np.arange(points.shape[1])
    width = widths[best + 1, columns]
    worth = (misfits[0] > _PLAIN * widths[0]) & (misfits[best + 1, columns] < 0.7 * misfits[0])
    chosen = allowed & worth & (width > 0)
    middle = quantiles.mean(axis=0) - width * curves[best + 1].mean(axis=1)
    return Tails(
        middle * chosen, np.where(chosen, width, 1), lowers[best] * chosen, uppers[best] * chosen
    )
