"""Whether chains have converged, and whether they lie in separate modes."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..._library import Doubles
from ..space import Space
from . import statistics
from .mixture import Mixture

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.01
_EARLIER = 0.85  # of the draws, which must have passed by themselves
_MOST_COMPARED = 8  # chains: more are compared in four groups
_APART = 3.0  # joint standard deviations
_LONG = 100  # draws


@dataclass(frozen=True)
class Convergence:
    rhat: Doubles  # rank-normalised and split, for each parameter
    ess: Doubles  # bulk
    tail_ess: Doubles
    divergent: float  # share of the draws
    groups: list[list[int]]  # the chains in each mode
    doubts: list[str] = field(default_factory=list)  # any other reason that it has not converged

    @property
    def least_size(self) -> float:
        return float(min(self.ess.min(), self.tail_ess.min()))

    @property
    def share_done(self) -> float:
        """A guess: R-hat's excess falls as the draws grow."""
        by_rhat = (MOST_RHAT - 1) / max(float(self.rhat.max()) - 1, 1e-9)
        return _EARLIER * min(self.least_size / LEAST_ESS, by_rhat)

    @property
    def converged(self) -> bool:
        passes = self.rhat.max() <= MOST_RHAT and self.least_size >= LEAST_ESS
        passes = passes and self.divergent <= MOST_DIVERGENT
        return bool(passes and len(self.groups) == 1 and not self.doubts)

    @property
    def figures(self) -> str:
        return (
            f"R-hat {self.rhat.max():.3f} (at most {MOST_RHAT}), effective size "
            f"{self.ess.min():.0f} in the bulk and {self.tail_ess.min():.0f} in the tails "
            f"(at least {LEAST_ESS}), {self.divergent:.1%} divergent (at most {MOST_DIVERGENT:.0%})"
        )

    def __str__(self) -> str:
        modes = [f"the chains lie in {len(self.groups)} modes"] if len(self.groups) > 1 else []
        reasons = "; ".join([self.figures, *modes, *self.doubts])
        return f"{'converged' if self.converged else 'NOT CONVERGED'}: {reasons}"


@dataclass(frozen=True)
class Posterior:
    """What either sampler gives."""

    sampler: str
    vectors: Doubles  # chains x draws x parameters
    convergence: Convergence
    steps: int
    burn_in: int
    acceptance: float
    evaluations: int
    diverging: NDArray[np.bool_] | None = None
    autocorrelation_time: float | None = None
    mixture: Mixture | None = None  # the modes' own chains, if these were joined from them
    scores: Doubles | None = None  # chains x draws x (the sampled chi2 and ln L), if they are known
    dropped: int = 0  # draws of each chain after warm-up, from before it began again


def _overlap(one: Doubles, other: Doubles) -> bool:
    gaps = one.mean(axis=0) - other.mean(axis=0)
    return bool(np.all(gaps**2 <= _APART**2 * (one.var(axis=0) + other.var(axis=0))))


def _overlap_aslant(one: Doubles, other: Doubles) -> bool:
    """Along the direction that best parts their first halves, judged by their second halves."""
    half = min(len(one), len(other)) // 2
    firsts = one[:half], other[:half]
    offsets = np.vstack([part - part.mean(axis=0) for part in firsts])
    spread = offsets.T @ offsets
    spread += np.diag(0.01 * np.diag(spread) + 1e-12)
    direction = np.linalg.solve(spread, firsts[0].mean(axis=0) - firsts[1].mean(axis=0))
    return _overlap(one[half:] @ direction, other[half:] @ direction)


def group_chains(space: Space, units: list[Doubles], aslant: bool = False) -> list[list[int]]:
    """Chains share a mode if their draws overlap in every parameter, or through other chains. With
    `aslant`, long ones must overlap in combinations of parameters too."""
    gathered = [space.gathered(part) for part in units]
    tests = [_overlap]
    if aslant and min(map(len, units)) >= _LONG:
        tests.append(_overlap_aslant)
    means = [part.mean(axis=0) for part in gathered]

    def overlap(chain: int, other: int) -> bool:
        moved = gathered[other] + (space.around(means[other], means[chain]) - means[other])
        return all(test(gathered[chain], moved) for test in tests)

    groups: list[list[int]] = []
    for chain in range(len(gathered)):
        joined = [g for g in groups if any(overlap(chain, other) for other in g[:_MOST_COMPARED])]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted(sum(joined, [chain])))
    return sorted(groups)


def have_settled(space: Space, vectors: Doubles, groups: list[list[int]]) -> bool:
    """Whether the chains within each mode roughly agree."""
    gathered = (space.gathered_vectors(vectors[group]) for group in groups)
    return all(statistics.plain_rhat(part).max() < 1.1 for part in gathered)


def _compared(vectors: Doubles, are_walkers: bool) -> Doubles:
    """The chains that R-hat compares. Many short ones are pooled in four groups, draw by draw. An
    ensemble's walkers depend on each other, so its four quarters in time stand for chains."""
    chains, draws, ndim = vectors.shape
    if are_walkers:
        return vectors[:, draws % 4 :].swapaxes(0, 1).reshape(4, -1, ndim)
    if chains <= _MOST_COMPARED:
        return vectors
    groups = vectors[: chains - chains % 4].reshape(-1, 4, draws, ndim)
    return groups.transpose(1, 2, 0, 3).reshape(4, -1, ndim)


def assess(
    space: Space, vectors: Doubles, diverging: NDArray[np.bool_] | None, are_walkers: bool = False
) -> Convergence:
    """Of chains that are taken to span the same modes."""
    vectors, groups = space.gathered_vectors(vectors), [list(range(len(vectors)))]
    divergent = 0.0 if diverging is None else float(diverging.mean())
    if vectors.shape[1] < 8 or not np.ptp(vectors, axis=1).all():  # too short, or one never moved
        none = np.zeros(space.ndim)
        return Convergence(none + np.inf, none, none, divergent, groups)
    rhat = statistics.rank_rhat(_compared(vectors, are_walkers))
    sizes = statistics.bulk_size(vectors), statistics.tail_size(vectors)
    # Pooling would hide many chains that have each hardly moved.
    is_pooled = len(vectors) > _MOST_COMPARED and not are_walkers
    stuck = is_pooled and not have_settled(space, vectors, groups)
    doubts = ["single chains have not yet crossed the posterior"] * stuck
    return Convergence(rhat, *sizes, divergent, groups, doubts)


def confirm(
    space: Space, vectors: Doubles, diverging: NDArray[np.bool_] | None, are_walkers: bool = False
) -> Convergence:
    """Chains that are tested again and again pass once by chance. So they must have passed without
    their latest draws too."""
    now, count = assess(space, vectors, diverging, are_walkers), int(_EARLIER * vectors.shape[1])
    earlier = None if diverging is None else diverging[:, :count]
    if now.converged and not assess(space, vectors[:, :count], earlier, are_walkers).converged:
        return replace(now, doubts=["further draws have not yet confirmed that"])
    return now
