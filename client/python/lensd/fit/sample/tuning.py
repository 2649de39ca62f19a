"""Chooses one step and one length of trajectory for all the chains under a map."""

import numpy as np

from ..._library import Doubles

ROUNDS, DRAWS = 2, 3  # of trials, and of each chain in a trial
ACCEPTANCES = (0.8, 0.9, 0.95)  # by how often the fit has had too many divergences
_POWER = 1.5  # of the step in the log of the acceptance: 2 where all is smooth, and 1 at kinks
_LENGTH, _LONGEST = 2.6, 3.6  # of the widest direction: longer ones do not help in a long tail
_MEMORY = 0.4  # the correlation of one draw with the next that is aimed at, for the slowest
_MOST_LEAPS = 256


def first_step(ndim: int) -> float:
    return float(0.8 * ndim**-0.25)


def next_step(steps: Doubles, acceptances: Doubles, caution: int) -> float:
    """From every draw under this map so far, so that the step changes less and less."""
    wanted = ACCEPTANCES[min(caution, len(ACCEPTANCES) - 1)]
    tried, counts = np.unique(steps, return_counts=True)
    choices = steps[-1] * np.geomspace(1 / 3, 2, 200)
    foreseen = wanted ** ((tried / choices[:, None]) ** _POWER) @ counts
    return float(choices[abs(foreseen - acceptances.sum()).argmin()])


def first_length(width: float) -> float:
    return _LENGTH * width


def next_length(length: float, width: float, step: float, units: list[Doubles]) -> float:
    """From the chains' draws at one length. A move goes with its length until it has crossed the
    posterior, and what it leaves of a correlation goes with the square of that."""
    variance = np.vstack(units).var(axis=0) + 1e-300
    moves = np.vstack([np.diff(part, axis=0) for part in units])
    moved = (moves**2).sum(axis=1) > 0
    if moved.sum() < 20:
        return length
    forgotten = ((moves[moved] ** 2).mean(axis=0) / (2 * variance)).min()
    factor = np.clip(np.sqrt((1 - _MEMORY) / (forgotten + 1e-9)), 0.7, 1.6)
    return float(min(length * factor, _LONGEST * width, _MOST_LEAPS * step))
