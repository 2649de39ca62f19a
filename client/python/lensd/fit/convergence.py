"""Whether chains have converged, by ArviZ's diagnostics, and whether they lie in separate modes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._library import Doubles
from .space import Space
from .third_party import arviz

MOST_RHAT = 1.01
LEAST_ESS = 400
_APART = 3.0  # joint standard deviations


@dataclass(frozen=True)
class Convergence:
    rhat: Doubles  # rank-normalised and split, for each parameter
    ess: Doubles  # bulk
    groups: list[list[int]]  # the chains in each mode
    each_mixed: bool = False  # within every mode, the chains have settled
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


def group_chains(space: Space, units: list[Doubles]) -> list[list[int]]:
    """Chains share a mode if their draws overlap in every parameter, or through other chains."""
    gathered = [space.gathered(part) for part in units]
    means, variances = ([f(part, axis=0) for part in gathered] for f in (np.mean, np.var))
    groups: list[list[int]] = []
    for chain, mean in enumerate(means):
        near = [
            other
            for other in range(chain)
            if (
                (space.around(means[other], mean) - mean) ** 2
                <= _APART**2 * (variances[chain] + variances[other])
            ).all()
        ]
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


def looks_mixed(vectors: Doubles) -> bool:
    """A quick first look, which spares most calls of `assess`."""
    if vectors[..., 0].size < 0.8 * LEAST_ESS:
        return False
    ranks = vectors.reshape(-1, vectors.shape[2]).argsort(axis=0).argsort(axis=0)
    return bool(plain_rhat(ranks.reshape(vectors.shape).astype(float)).max() < MOST_RHAT + 0.003)


def assess(space: Space, vectors: Doubles, in_modes: bool = True) -> Convergence:
    """Without `in_modes`, the chains are walkers of one ensemble."""
    vectors, chains = space.gathered_vectors(vectors), len(vectors)
    groups = group_chains(space, list(space.units(vectors))) if in_modes else [list(range(chains))]
    if vectors.shape[1] < 8 or not np.ptp(vectors, axis=1).all():  # too short, or one never moved
        return Convergence(np.full(space.ndim, np.inf), np.zeros(space.ndim), groups)
    columns = np.moveaxis(vectors, 2, 0)
    rhat = np.array([arviz.rhat(column, method="rank") for column in columns])
    ess = np.array([arviz.ess(column, method="bulk") for column in columns])
    settled = all(plain_rhat(space.gathered_vectors(vectors[g])).max() < 1.1 for g in groups)
    return Convergence(rhat, ess, groups, settled)
