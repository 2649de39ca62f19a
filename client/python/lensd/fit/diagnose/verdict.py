"""Decides when the chains of the gradient sampler may stop."""

from dataclasses import dataclass, replace

from ..._library import Doubles
from ..store.draws import DIVERGING, FIRST_KEPT, LOG_LIKELIHOOD, vectors_of
from ..target import Target
from .convergence import Convergence, assess, confirm, group_chains, have_settled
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
        self._first_kept = self._checked = self._weighed = 0
        self.least_size = self.share_done = 0.0

    def may_end(self, count: int) -> bool:
        return count >= self._most or (self.share_done >= 0.9 and count >= self._next_check())

    def look(self, kept: Doubles) -> Verdict | None:
        """At chains x draws x columns. They only grow, unless their first window changes."""
        if kept.size and kept[0, 0, FIRST_KEPT] != self._first_kept:
            self._first_kept, self._checked, self._weighed = int(kept[0, 0, FIRST_KEPT]), 0, 0
        while (count := min(self._next_check(), self._most)) <= kept.shape[1]:
            self._checked = count
            if verdict := self._check(kept[:, :count], count == self._most):
                return verdict
        return None

    def _next_check(self) -> int:
        """Sooner as the end nears."""
        left = self._checked * min(0.4 / max(self.share_done, 0.01) - 0.3, 0.5)
        return self._checked + _CHECK_EVERY * max(int(left / _CHECK_EVERY), 1)

    def _assess(self, rows: Doubles) -> Convergence:
        space = self._target.space
        return confirm(space, vectors_of(rows), rows[..., DIVERGING] > 0)

    def _note(self, parts: list[Convergence]) -> None:
        self.least_size = min(part.least_size for part in parts)
        self.share_done = min(part.share_done for part in parts)

    def _check(self, rows: Doubles, last: bool) -> Verdict | None:
        space = self._target.space
        vectors = space.gathered_vectors(vectors_of(rows))
        groups = group_chains(space, list(space.units(vectors)), aslant=True)
        if len(groups) == 1:
            convergence = self._assess(rows)
            self._note([convergence])
            return Verdict(rows, convergence) if last or convergence.converged else None
        settled = have_settled(space, vectors, groups)
        if settled and can_join(groups) and (verdict := self._join(rows[groups], last)):
            return verdict
        too_many = len(groups) > MOST_MODES and rows.shape[1] >= _ENOUGH_TO_DISAGREE
        if last or (too_many and settled):
            apart = assess(space, vectors, rows[..., DIVERGING] > 0)
            return Verdict(rows, replace(apart, groups=groups))
        return None

    def _join(self, rows: Doubles, last: bool) -> Verdict | None:
        """Each mode must have converged by itself. Weighing them costs thousands of rows, so it
        waits for that."""
        within = [self._assess(mode) for mode in rows]
        self._note(within)
        doubts = [
            f"mode {i + 1} has {one.figures}" for i, one in enumerate(within) if not one.converged
        ]
        if not last and (doubts or rows.shape[2] < 1.2 * self._weighed):
            return None
        self._weighed = rows.shape[2]
        weighed = weigh(self._target, vectors_of(rows), rows[..., LOG_LIKELIHOOD], self._seed)
        if not weighed:
            return None
        joined = join(rows, weighed.shares, self._seed)
        convergence = self._assess(joined)
        convergence = replace(convergence, doubts=convergence.doubts + doubts)
        return Verdict(joined, convergence, weighed) if last or convergence.converged else None
