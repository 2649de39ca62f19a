"""Finds the posterior's modes by least squares, from draws of the priors.

Far from a fit the image plane is rugged and slow, so every start descends by the tensor method
first. The daemon takes all the starts to their ends in one request.
"""

from dataclasses import dataclass

import numpy as np

from ..._library import Doubles
from ...errors import exception
from ..progress import Progress
from ..target import Target

ENOUGH_HITS = 3  # starts that must reach the best mode
MATTERS = 7.0  # a mode whose log mass is further below the best's holds under a thousandth
_ROUNDS = 6
_SOFTENINGS = (0.3, 0.1)
_FINALISTS = 8
_SAME = 0.5  # of the log posterior: ends that are closer count as one


@dataclass(frozen=True)
class Mode:
    unit: Doubles
    curvature: Doubles
    log_prob: float

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, less a constant."""
        return self.log_prob - float(np.linalg.slogdet(self.curvature)[1]) / 2


@dataclass(frozen=True)
class Search:
    modes: list[Mode]  # those that matter, the heaviest first
    starts: int
    hits: int


def descend(
    target: Target, units: Doubles, steps: int, tolerance: float, flat: bool = False
) -> list[Mode]:
    ends = target.descend(units, steps, tolerance, flat=flat, curvature=True)
    found = zip(ends.units, ends.curvatures, ends.log_probs.tolist(), strict=True)
    return [Mode(*end) for end in found]


def _distinct(target: Target, modes: list[Mode]) -> list[Mode]:
    """Keeps the best of those that lie within a few widths of each other."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_prob):
        offsets = [target.space.around(mode.unit, other.unit) - other.unit for other in kept]
        pairs = zip(offsets, kept, strict=True)
        if all(offset @ other.curvature @ offset > 9 for offset, other in pairs):
            kept.append(mode)
    return kept


def _draw_starts(target: Target, count: int, random: np.random.Generator) -> Doubles:
    """Half are the best of many draws, and half are any: the best alone often share one basin."""
    draws = target.space.draw(30 * count, random)
    scores = target.log_prob(draws)
    physical = draws[np.isfinite(scores)]
    if not len(physical):
        raise exception("invalid", f"none of {len(draws)} draws from the priors is physical")
    ranked = physical[np.argsort(-scores[np.isfinite(scores)])]
    return np.vstack([ranked[: (count + 1) // 2], physical[: count // 2]])


def _hops(target: Target, best: Mode, count: int, random: np.random.Generator) -> Doubles:
    """The best so far, with one halo's parameters, or a few others, drawn again."""
    owners = np.array(
        [hash(parameter.cell[:2]) for parameter in target.likelihood.model.parameters]
    )
    chosen = owners == random.choice(owners, (count, 1))
    chosen |= random.random(chosen.shape) < 0.1
    return np.where(chosen, target.space.draw(count, random), best.unit)


def settle(target: Target, units: Doubles) -> list[Mode]:
    """The modes near some points that matter, the heaviest first."""
    modes = _distinct(target, descend(target, units, 60, 0.01))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - MATTERS]


def find_modes(
    target: Target, starts: int, random: np.random.Generator, progress: Progress
) -> Search:
    """Goes on, for a few rounds, until several draws of the priors have reached the best."""
    target = target.in_bins()
    rough = target.by("tensor", _SOFTENINGS[0])
    fresh: list[Mode] = []
    ends: list[Mode] = []
    for rounds in range(1, _ROUNDS + 1):
        progress.show(f"searching for the modes: round {rounds} of at most {_ROUNDS}")
        fresh += descend(rough, _draw_starts(rough, starts, random), 150, 0.01)
        best = max(fresh + ends, key=lambda mode: mode.log_prob)
        ends += descend(rough, _hops(rough, best, max(starts // 2, 1), random), 150, 0.01)
        top = max(mode.log_prob for mode in fresh + ends)
        hits = sum(mode.log_prob > top - _SAME for mode in fresh)
        if hits >= ENOUGH_HITS:
            break
    reach = 3 * MATTERS + 0.1 * abs(top)  # the methods rank modes differently
    modes = [mode for mode in _distinct(target, fresh + ends) if mode.log_prob > top - reach]
    finer = target.by("tensor", _SOFTENINGS[1])
    units = np.array([mode.unit for mode in modes[:_FINALISTS]])
    units = np.array([mode.unit for mode in _distinct(target, descend(finer, units, 60, 0.01))])
    return Search(settle(target, units), rounds * starts, hits)


def sketch(target: Target, mode: Doubles, count: int, random: np.random.Generator) -> Doubles:
    """Rough draws, at a few dozen evaluations each: the modes of copies of the problem whose data
    and priors have been moved by their errors. They follow a curved valley as far as it goes."""
    target = target.in_bins()
    quick = target if target.method == "source" else target.by("tensor", _SOFTENINGS[1])
    seeds = random.integers(1, 2**53, count).astype(float)
    points = quick.descend(np.tile(mode, (count, 1)), 20, 0.5, seeds=seeds).units
    values = quick.log_prob(points)
    return np.asarray(points[values > np.median(values) - 4 * np.sqrt(len(mode)) - 4])


def polish(target: Target, units: Doubles) -> Doubles:
    """The most probable vector near any of some points. Where images are lost, chi-squared has
    many pits: so all the points go a little way, and the best few go on."""
    ends = sorted(
        descend(target.in_bins(), units, 15, 0.01, flat=True), key=lambda mode: -mode.log_prob
    )
    units = np.array([mode.unit for mode in ends[:3]])
    best = max(descend(target, units, 100, 1e-4, flat=True), key=lambda mode: mode.log_prob)
    return target.space.vectors(best.unit)
