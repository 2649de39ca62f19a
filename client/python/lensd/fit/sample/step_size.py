"""Chooses one step size for all the chains under a map.

Chains that go in step wait for the one whose step is shortest. Tuned apart, on a few draws each,
their steps differ by chance by a factor of two or three.
"""

import numpy as np
from scipy.optimize import brentq

FIRST_SIZE = 0.4
ROUNDS, DRAWS = 5, 3  # of trials, and of each chain in a trial
_ACCEPTANCE = 0.75
_POWER = 1.5  # of the step in the log of the acceptance: 2 where all is smooth, and 1 at kinks
_REMEMBERED = 3


class StepSize:
    def __init__(self, size: float) -> None:
        self.size = size
        self._trials: list[tuple[float, float]] = []

    def learn(self, acceptance: float) -> None:
        """From the mean acceptance at the present size."""
        self._trials.append((self.size, float(np.clip(acceptance, 0.01, 0.99))))
        sizes, seen = np.transpose(self._trials[-_REMEMBERED:])

        def excess(log_size: float) -> float:
            return float((_ACCEPTANCE ** ((sizes / np.exp(log_size)) ** _POWER) - seen).sum())

        middle = np.log(self.size)
        best = np.exp(brentq(excess, middle - 10, middle + 10))
        self.size = float(np.clip(best, self.size / 3, 2 * self.size))
