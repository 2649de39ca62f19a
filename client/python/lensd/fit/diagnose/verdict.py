"""Decides when the chains of NUTS may stop."""

from dataclasses import dataclass

import numpy as np

from ..._library import Doubles
from ..store.draws import vectors_of
from ..target import Target
from .convergence import Convergence, assess, group_chains, have_settled, looks_mixed
from .mixture import MOST_MODES, Mixture, can_join, join, weigh

_CHECK_EVERY = 25
_ENOUGH_TO_DISAGREE = 300  # draws of each chain


@dataclass(frozen=True)
class Verdict:
    rows: Doubles  # chains x draws x columns
    convergence: Convergence
    mixture: Mixture | None = None


class Judge:
    """Looks at fixed lengths in turn, so that where a fit stops does not depend on timing."""

    def __init__(self, target: Target, most: int, seed: int) -> None:
        self._target, self._most, self._seed = target, most, seed
        self._checked = self._weighed = 0

    def look(self, kept: Doubles) -> Verdict | None:
        """At chains x draws x columns, which have only grown since the last look."""
        while (count := min(self._next_check(), self._most)) <= kept.shape[1]:
            self._checked = count
            if verdict := self._check(kept[:, :count], count == self._most):
                return verdict
        return None

    def _next_check(self) -> int:
        return self._checked + _CHECK_EVERY * (1 + self._checked // 500)

    def _check(self, rows: Doubles, last: bool) -> Verdict | None:
        space = self._target.space
        vectors = space.gathered_vectors(vectors_of(rows))
        groups = group_chains(space, list(space.units(vectors)), aslant=True)
        if len(groups) == 1:
            if last or looks_mixed(vectors):
                convergence = assess(space, vectors)
                return Verdict(rows, convergence) if last or convergence.converged else None
            return None
        settled = have_settled(space, vectors, groups)
        if settled and can_join(groups) and (verdict := self._join(rows[groups], last)):
            return verdict
        too_many = len(groups) > MOST_MODES and rows.shape[1] >= _ENOUGH_TO_DISAGREE
        return Verdict(rows, assess(space, vectors)) if last or (too_many and settled) else None

    def _join(self, rows: Doubles, last: bool) -> Verdict | None:
        """Weighing the modes costs thousands of rows, so it waits until it may well be the last."""
        space, (modes, chains, draws) = self._target.space, rows.shape[:3]
        evenly = join(vectors_of(rows), np.full((modes, chains), 1 / modes), self._seed)
        if not last and (
            draws < 1.2 * self._weighed or not looks_mixed(space.gathered_vectors(evenly))
        ):
            return None
        self._weighed = draws
        weighed = weigh(self._target, vectors_of(rows), self._seed)
        if not weighed:
            return None
        joined = join(rows, weighed.shares, self._seed)
        convergence = assess(space, vectors_of(joined), in_modes=False)
        return Verdict(joined, convergence, weighed) if last or convergence.converged else None
