"""Whether chains have converged, by ArviZ's diagnostics, and whether they lie in separate modes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..._library import Doubles
from ..space import Space
from .mixture import Mixture
from .third_party import arviz

MOST_RHAT = 1.01
LEAST_ESS = 400
_APART = 3.0  # joint standard deviations
_LONG = 100  # draws


@dataclass(frozen=True)
class Convergence:
    rhat: Doubles  # rank-normalised and split, for each parameter
    ess: Doubles  # bulk
    groups: list[list[int]]  # the chains in each mode
    doubts: list[str] = field(default_factory=list)  # any other reason that it has not converged

    @property
    def converged(self) -> bool:
        passes = self.rhat.max() <= MOST_RHAT and self.ess.min() >= LEAST_ESS
        return bool(passes and len(self.groups) == 1 and not self.doubts)

    def __str__(self) -> str:
        reasons = [
            f"R-hat {self.rhat.max():.3f} (at most {MOST_RHAT})",
            f"bulk effective size {self.ess.min():.0f} (at least {LEAST_ESS})",
            *([f"the chains lie in {len(self.groups)} modes"] if len(self.groups) > 1 else []),
            *self.doubts,
        ]
        return f"{'converged' if self.converged else 'NOT CONVERGED'}: {', '.join(reasons)}"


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
    groups: list[list[int]] = []
    for chain, part in enumerate(gathered):
        near = []
        for other, theirs in enumerate(gathered[:chain]):
            mean = theirs.mean(axis=0)
            moved = theirs + (space.around(mean, part.mean(axis=0)) - mean)
            if all(test(part, moved) for test in tests):
                near.append(other)
        joined = [group for group in groups if any(other in near for other in group)]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted(sum(joined, [chain])))
    return sorted(groups)


def plain_rhat(vectors: Doubles) -> Doubles:
    half = vectors.shape[1] // 2
    halves = np.concatenate([vectors[:, :half], vectors[:, -half:]])
    within, between = (
        halves.var(axis=1, ddof=1).mean(axis=0),
        halves.mean(axis=1).var(axis=0, ddof=1),
    )
    return np.asarray(np.sqrt((half - 1) / half + between / (within + 1e-300)))


def have_settled(space: Space, vectors: Doubles, groups: list[list[int]]) -> bool:
    """Whether the chains within each mode roughly agree."""
    return all(plain_rhat(space.gathered_vectors(vectors[g])).max() < 1.1 for g in groups)


def looks_mixed(vectors: Doubles) -> bool:
    """A quick first look, which spares most calls of `assess`."""
    if vectors[..., 0].size < 0.8 * LEAST_ESS:
        return False
    ranks = vectors.reshape(-1, vectors.shape[2]).argsort(axis=0).argsort(axis=0)
    return bool(plain_rhat(ranks.reshape(vectors.shape).astype(float)).max() < MOST_RHAT + 0.003)


def assess(space: Space, vectors: Doubles, in_modes: bool = True) -> Convergence:
    """Without `in_modes`, the chains are walkers of one ensemble, or each spans all modes."""
    vectors, chains = space.gathered_vectors(vectors), len(vectors)
    groups = [list(range(chains))]
    if in_modes:
        groups = group_chains(space, list(space.units(vectors)), aslant=True)
    if vectors.shape[1] < 8 or not np.ptp(vectors, axis=1).all():  # too short, or one never moved
        return Convergence(np.full(space.ndim, np.inf), np.zeros(space.ndim), groups)
    columns = np.moveaxis(vectors, 2, 0)
    rhat = np.array([arviz.rhat(column, method="rank") for column in columns])
    ess = np.array([arviz.ess(column, method="bulk") for column in columns])
    return Convergence(rhat, ess, groups)
