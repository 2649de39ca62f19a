"""Straightens a curved posterior, by a shift that changes no volume.

A cluster's posterior is a thin curved sheet: the parameters that the data pin down follow those
that they leave loose. The shift is that dependence, as a quadratic in features of the loose ones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._library import Doubles
from ..space import Space
from ..target import Shape

Columns = NDArray[np.intp]
_MOST_LOOSE = 24
_LOOSE = 0.1  # of a prior's width: anything narrower bends little
_DENSITY = 1 / np.sqrt(2 * np.pi)


def power(matrix: Doubles, exponent: float) -> Doubles:
    values, vectors = np.linalg.eigh(matrix)
    result: Doubles = (vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
    return result


@dataclass(frozen=True)
class Features:
    """Bounded functions of one coordinate each: a power of its place in its prior, or a wave. The
    first is constant, and those from `paired` on enter no product."""

    columns: Columns
    rate: Doubles
    phase: Doubles
    offset: Doubles
    exponent: Doubles  # 0 for a wave
    paired: int
    gain: Doubles
    shift: Doubles

    def at(self, points: Doubles) -> tuple[Doubles, Doubles]:
        """The values, and their slopes."""
        angle = points[:, self.columns] * self.rate + self.phase
        place = ndtr(angle) + self.offset
        values = place**self.exponent
        slopes = values / place * np.exp(-0.5 * angle * angle) * (_DENSITY * self.exponent)
        if not self.exponent.all():
            values = np.where(self.exponent, values, np.sin(angle))
            slopes = np.where(self.exponent, slopes, np.cos(angle))
        return values * self.gain + self.shift, slopes * (self.gain * self.rate)

    @classmethod
    def of(cls, space: Space, points: Doubles, loose: Columns) -> "Features":
        """A halo's field is nearer to a polynomial in the logarithm of a radius than in the radius.
        A small power stands for that logarithm."""
        rows, singles = [(0, 0.0, 0.0, 1.0, 1.0)], []
        for i in loose:
            rate, phase, offset = 1.0, 0.0, max(space.origin[i] / space.scale[i], 0)
            if space.gaussian[i]:
                rate = 0.25 / points[:, i].std()
                phase, offset = -rate * points[:, i].mean(), 0
            if space.periodic[i]:
                rows += [(i, 2 * np.pi / space.period, turn, 1, 0) for turn in (0, np.pi / 2)]
            elif space.kinds[i] in ("core", "cut"):
                offset += 0.3 if space.kinds[i] == "core" else 0.01
                rows.append((i, rate, phase, offset, 0.1))
                singles += [(i, rate, phase, offset, exponent) for exponent in (1, -1)]
            else:
                rows.append((i, rate, phase, 1, 1))
        columns, rates, phases, offsets, exponents = map(
            np.array, zip(*rows, *singles, strict=True)
        )
        shape = columns, rates, phases, offsets, exponents, len(rows)
        raw = cls(*shape, np.ones(len(rates)), 0 * rates).at(points)[0]
        gain = np.append(0, 1 / (raw[:, 1:].std(axis=0) + 1e-9))
        return cls(*shape, gain, (gain == 0) - gain * raw.mean(axis=0))


@dataclass(frozen=True)
class Valley:
    features: Features
    weights: Doubles  # features x (features x coordinates), symmetric in the first two
    spread: Doubles  # features x coordinates: which feature reads which

    def at(self, points: Doubles) -> tuple[Doubles, Doubles]:
        """The shift of each point, and its derivatives: points x features x coordinates."""
        values, slopes = self.features.at(points)
        halves = (values @ self.weights).reshape(len(points), len(self.spread), -1)
        return (values[:, None] @ halves)[:, 0], halves * (2 * slopes[:, :, None])

    @property
    def shape(self) -> Shape:
        """As the daemon takes it."""
        f, count = self.features, len(self.spread)
        weights = self.weights.reshape(count, count, -1)
        shifted = np.flatnonzero(weights.any(axis=(0, 1)))
        table = np.c_[f.columns, f.rate, f.phase, f.offset, f.exponent, f.gain, f.shift]
        values = np.r_[table.ravel(), shifted, weights[..., shifted].ravel()]
        return Shape(values, count, len(shifted))

    def pull_back_curvatures(self, curvatures: Doubles, derivatives: Doubles) -> Doubles:
        jacobians = np.eye(self.spread.shape[1]) + self.spread.T @ derivatives
        result: Doubles = jacobians @ curvatures @ jacobians.swapaxes(1, 2)
        return result


def choose_loose(widths: Doubles, curvature: Doubles) -> tuple[Columns, Columns]:
    """The loose and the tight. Beside the narrow ones, a few wider ones are tight: those that take
    up the most stiffness, such as the velocities of the large halos."""
    stiffness = curvature * np.outer(widths, widths)
    influence, tight = np.sqrt(np.diag(stiffness)), widths < _LOOSE
    for _ in range(min(1 + len(widths) // 12, (len(widths) + 1) // 2)):
        taken = (stiffness**2).sum(axis=0) / np.maximum(np.diag(stiffness), 1e-9)
        scores = np.where(widths < 0.5, taken / (1 + (widths / 0.3) ** 2), 0)
        best = int(scores.argmax())
        if scores[best] > 1:
            tight[best] = True
            stiffness = (
                stiffness - np.outer(stiffness[best], stiffness[best]) / stiffness[best, best]
            )
    order = np.argsort(-influence)
    return order[~tight[order] & (influence[order] > 1.5)][:_MOST_LOOSE], np.flatnonzero(tight)


def _sparse_fit(terms: Doubles, wanted: Doubles, penalties: Doubles) -> Doubles:
    """Ridge regression that learns a penalty for each term, and so drops those that do nothing."""
    weights = np.ones((len(terms), 1))
    found: Any = None
    adapts = penalties > 1e-5
    for _ in range(5):
        weighted = (terms * weights).T
        found = np.linalg.solve(
            weighted @ terms + len(terms) * np.diag(penalties), weighted @ wanted
        )
        errors = ((wanted - terms @ found) ** 2).mean(axis=1, keepdims=True)
        typical = np.median(errors) + 1e-12
        weights = 1 / np.maximum(errors / (4 * typical), 1)
        learnt = 8 * typical / len(terms) / ((found**2).mean(axis=1) + 1e-12)
        penalties = np.where(adapts, np.clip(learnt, 1e-6, 1e4), penalties)
    return np.asarray(found)


def fit_valley(
    space: Space, units: Doubles, gradients: Doubles, curvatures: Doubles
) -> Valley | None:
    """One Newton step takes a point's tight coordinates to the floor of the valley, at its loose
    ones. So the regression has little noise, and its points need not be fair draws."""
    loose, tight = choose_loose(units.std(axis=0), curvatures.mean(axis=0))
    if not len(loose) or not len(tight) or len(units) < 8 * len(loose):
        return None
    stiffness = curvatures[:, tight[:, None], tight]
    floor = units[:, tight] + np.linalg.solve(stiffness, gradients[:, tight, None])[..., 0]
    features = Features.of(space, units, loose)
    values = features.at(units)[0]
    first, second = np.triu_indices(values.shape[1])
    wanted = (first == 0) | (second < features.paired)
    first, second = first[wanted], second[wanted]
    straight = np.delete(units, np.union1d(tight, np.flatnonzero(space.periodic)), axis=1)
    straight = (straight - straight.mean(axis=0)) / (straight.std(axis=0) + 1e-9)
    terms = np.hstack([values[:, first] * values[:, second], straight])
    penalties = np.r_[1e-9, np.where(first == 0, 1e-4, 1e-2)[1:], np.full(straight.shape[1], 1e-6)]
    scale = power(stiffness.mean(axis=0), 0.5)
    found = _sparse_fit(terms, (floor - floor.mean(axis=0)) @ scale, penalties)
    weights = np.zeros((values.shape[1], values.shape[1], space.ndim))
    weights[first[:, None], second[:, None], tight] = found[: len(first)] @ np.linalg.inv(scale)
    weights = (weights + weights.swapaxes(0, 1)) / 2
    return Valley(features, weights.reshape(len(weights), -1), np.eye(space.ndim)[features.columns])
