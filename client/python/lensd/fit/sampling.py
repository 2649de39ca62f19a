"""Samples with emcee, and judges whether the chain has converged."""

from dataclasses import dataclass

import emcee
import numpy as np
from tqdm import tqdm

from .._library import Doubles
from ..errors import exception
from ..likelihood import Likelihood
from .checkpoint import Checkpoint
from .mode import Mode

LEAST_TIMES = 50  # autocorrelation times, below which their estimate is not to be trusted
MOST_RHAT = 1.05
_CHECK_EVERY = 500


@dataclass(frozen=True)
class Convergence:
    steps: int
    burn_in: int
    autocorrelation_time: float
    split_rhat: float
    acceptance: float

    @property
    def times(self) -> float:
        return (self.steps - self.burn_in) / self.autocorrelation_time

    @property
    def converged(self) -> bool:
        return self.times >= LEAST_TIMES and self.split_rhat <= MOST_RHAT

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"{verdict}: {self.times:.0f} autocorrelation times after burn-in "
            f"({LEAST_TIMES} are needed), split R-hat {self.split_rhat:.3f} "
            f"(at most {MOST_RHAT}), acceptance {self.acceptance:.2f}"
        )


def assess(chain: Doubles) -> Convergence:
    """Judges by the worst parameter, after dropping the first fifth."""
    steps = len(chain)
    stride = max(steps // 2000, 1)
    kept = np.array(chain[steps // 5 :: stride, :, :-1])
    recent = chain[-200:, :, -1]
    acceptance = float((recent[1:] != recent[:-1]).mean()) if steps > 1 else 0.0
    half = len(kept) // 2
    if half < 2 or not np.ptp(kept, axis=0).all():  # too short, or a walker never moved
        return Convergence(steps, steps // 5, np.inf, np.inf, acceptance)
    time = stride * max(emcee.autocorr.integrated_time(kept, tol=0).max(), 1)
    halves = np.concatenate([kept[:half], kept[-half:]], axis=1)
    within, between = halves.var(axis=0, ddof=1).mean(axis=0), halves.mean(axis=0).var(axis=0)
    rhat = np.sqrt((half - 1) / half + between / within).max()
    return Convergence(steps, steps // 5, float(time), float(rhat), acceptance)


def first_step(
    likelihood: Likelihood, mode: Mode, walkers: int, random: np.random.Generator
) -> Doubles:
    """Scatters walkers about the mode, drawing more narrowly for those that land badly."""
    step = np.full((walkers, likelihood.ndim + 1), -np.inf)
    shape = np.linalg.cholesky(mode.covariance)
    for spread in np.geomspace(0.7, 1e-4, 60):
        bad = step[:, -1] < mode.log_prob - 2 * likelihood.ndim - 10
        draws = mode.vector + spread * random.standard_normal(step[bad, :-1].shape) @ shape.T
        draws = np.where(draws < likelihood.lower, 2 * likelihood.lower - draws, draws)
        draws = np.where(draws > likelihood.upper, 2 * likelihood.upper - draws, draws)
        step[bad] = np.column_stack([draws, likelihood.log_prob(draws)])
    if not np.isfinite(step).all():
        raise exception("invalid", "no physical model was found near the mode")
    return step


def sample(
    likelihood: Likelihood, checkpoint: Checkpoint, steps: int, until_converged: bool, quiet: bool
) -> Convergence:
    """Each step draws its random numbers from the seed and its own number alone, so an interrupted
    fit ends with the same chain as one that ran through."""
    sampler = emcee.EnsembleSampler(
        checkpoint.header.walkers,
        likelihood.ndim,
        likelihood.log_prob,
        moves=[(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)],
        vectorize=True,
    )
    last = np.array(checkpoint.chain()[-1])
    state = emcee.State(last[:, :-1], log_prob=last[:, -1])
    with tqdm(None, "sampling", steps, unit="step", initial=checkpoint.steps, disable=quiet) as bar:
        while checkpoint.steps < steps:
            if checkpoint.steps % _CHECK_EVERY == 0:
                progress = assess(checkpoint.chain())
                bar.set_postfix_str(f"{progress.times:.0f} of {LEAST_TIMES} times")
                if until_converged and progress.converged:
                    return progress
            random = np.random.RandomState([checkpoint.header.seed, checkpoint.steps])
            state.random_state = random.get_state()
            state = next(sampler.sample(state, store=False, skip_initial_state_check=True))
            checkpoint.append(np.column_stack([state.coords, state.log_prob]))
            bar.update()
    return assess(checkpoint.chain())
