"""Joins chains that lie in separate modes into chains of the whole posterior.

Every mode has as many chains. Whole chain i takes each draw from chain i of a mode, chosen by the
modes' masses (Carlin and Chib 1995). It estimates those masses from its own draws alone, so R-hat
across the whole chains tests the masses as well as the shapes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..._library import Doubles
from ..target import Target
from . import evidence

LEAST_CHAINS = 4  # in each mode
MOST_MODES = 4


@dataclass(frozen=True)
class Mixture:
    vectors: Doubles  # modes x chains x draws x parameters
    shares: Doubles  # modes x chains
    evidence: evidence.Evidence


def can_join(groups: list[list[int]]) -> bool:
    return len({len(group) for group in groups}) == 1 and len(groups[0]) >= LEAST_CHAINS


def weigh(target: Target, vectors: Doubles, scores: Doubles, seed: int) -> Mixture | None:
    """None if the chains are too short."""
    units, random = target.space.units(vectors), np.random.default_rng([seed, 3])
    if not all(evidence.is_long_enough(mode) for mode in units):
        return None
    ratios = [
        evidence.log_ratios(target, mode, own, random, max(4000 // len(mode), 100) * len(mode))
        for mode, own in zip(units, scores, strict=True)
    ]
    masses = [
        [
            evidence.bridge(own[None], proposals).log
            for own, proposals in zip(at_draws, np.split(at_proposals, len(at_draws)), strict=True)
        ]
        for at_draws, at_proposals in ratios
    ]
    total = evidence.total([evidence.bridge(*pair) for pair in ratios])
    if total is None or not np.isfinite(masses).all():
        return None
    return Mixture(vectors, softmax(masses, axis=0), total)


def join(rows: Doubles, shares: Doubles, seed: int) -> Doubles:
    """From modes x chains x draws x anything."""
    chains, draws = rows.shape[1:3]
    lots = np.random.default_rng([seed, 4]).random((draws, chains)).T
    modes = (lots > shares.cumsum(axis=0)[:-1, :, None]).sum(axis=0)
    return np.take_along_axis(rows, modes[None, :, :, None], axis=0).reshape(chains, draws, -1)
