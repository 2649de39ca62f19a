"""Samples with emcee's ensemble, which needs no gradient, so LENSTOOL's exact likelihood suits."""

import dataclasses

import emcee
import numpy as np

from ..._library import Doubles
from ...errors import exception
from ..diagnose.convergence import Convergence, Posterior, confirm
from ..progress import Progress
from ..search.modes import Mode
from ..space import PERIOD, wrap
from ..store.checkpoint import Checkpoint
from ..target import Target

_CHECK_EVERY = 500
_LEAST_TIMES = 50  # of the autocorrelation, in a chain whose estimate of that can be trusted


def log_prob(target: Target, vectors: Doubles) -> Doubles:
    values: Doubles = target.likelihood.log_prob(target.space.into_priors(vectors))
    return values


def first_step(target: Target, mode: Mode, walkers: int, random: np.random.Generator) -> Doubles:
    """Scatters walkers about the mode, drawing more narrowly for those that land badly."""
    space = target.space
    step = np.full((walkers, space.ndim + 1), -np.inf)
    shape = np.linalg.cholesky(np.linalg.inv(mode.curvature))
    least = log_prob(target, space.vectors(mode.unit)) - 2 * space.ndim - 10
    for spread in np.geomspace(0.7, 1e-4, 60):
        bad = step[:, -1] < least
        if not bad.any():
            break
        noise = random.standard_normal(step[bad, :-1].shape)
        draws = space.vectors(mode.unit + spread * noise @ shape.T)
        step[bad] = np.column_stack([draws, log_prob(target, draws)])
    if not np.isfinite(step).all():
        raise exception("invalid", "no physical model was found near the mode")
    return step


def _kept(chain: Doubles) -> tuple[Doubles, int]:
    """Walkers x steps x parameters without the first fifth, and their stride."""
    stride = max(len(chain) // 1500, 1)
    return np.array(chain[len(chain) // 5 :: stride, :, :-1]).swapaxes(0, 1), stride


def _judge(target: Target, chain: Doubles) -> tuple[Convergence, float]:
    """And the autocorrelation time in steps."""
    kept, stride = _kept(chain)
    convergence = confirm(target.space, kept, None, are_walkers=True)
    if not np.isfinite(convergence.rhat).all():
        return convergence, np.inf
    steps_first = target.space.gathered_vectors(kept).swapaxes(0, 1)
    time = float(stride * max(emcee.autocorr.integrated_time(steps_first, tol=0).max(), 1))
    if len(chain) < _LEAST_TIMES * time:
        doubt = (
            f"the chain has {len(chain) / time:.0f} autocorrelation times (at least {_LEAST_TIMES})"
        )
        convergence = dataclasses.replace(convergence, doubts=[*convergence.doubts, doubt])
    return convergence, time


def _posterior(target: Target, checkpoint: Checkpoint) -> Posterior:
    chain = checkpoint.chain()
    convergence, time = _judge(target, chain)
    if others := checkpoint.header.other_modes:
        doubt = f"the walkers keep to one of {len(others) + 1} modes"
        convergence = dataclasses.replace(convergence, doubts=[*convergence.doubts, doubt])
    recent = chain[-200:, :, -1]
    return Posterior(
        sampler="ensemble",
        vectors=chain[len(chain) // 5 :, :, :-1].swapaxes(0, 1),
        convergence=convergence,
        steps=len(chain),
        burn_in=len(chain) // 5,
        acceptance=float((recent[1:] != recent[:-1]).mean()) if len(chain) > 1 else 0.0,
        evaluations=chain[..., 0].size,
        autocorrelation_time=float(time),
    )


def sample(
    target: Target,
    checkpoint: Checkpoint,
    steps: int,
    until_converged: bool,
    progress: Progress,
) -> Posterior:
    """Each step draws its random numbers from the seed and its own number alone, so an interrupted
    fit ends with the same chain as one that ran through.

    A periodic angle is sampled within a quarter turn of the mode, which is once round the circle.
    """
    space, centre = target.space, np.array(checkpoint.header.mode)

    def near_mode(vectors: Doubles) -> Doubles:
        return np.where(space.periodic, wrap(vectors, centre, PERIOD), vectors)

    def score(vectors: Doubles) -> Doubles:
        inside = (near_mode(vectors) == vectors).all(axis=1)
        return np.where(inside, log_prob(target, vectors), -np.inf)

    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
    sampler = emcee.EnsembleSampler(
        checkpoint.header.walkers, space.ndim, score, moves=moves, vectorize=True
    )
    sampler.log_prob_fn = score  # emcee's own wrapper prints all its arguments at a Ctrl-C
    last = near_mode(np.array(checkpoint.chain()[-1, :, :-1]))
    state = emcee.State(last, log_prob=score(last))
    size = share_done = 0.0
    while checkpoint.steps < steps:
        if until_converged and checkpoint.steps % _CHECK_EVERY == 0:
            convergence, time = _judge(target, checkpoint.chain())
            if convergence.converged:
                break
            size = convergence.least_size
            share_done = min(convergence.share_done, checkpoint.steps / (_LEAST_TIMES * time))
        random = np.random.RandomState([checkpoint.header.seed, checkpoint.steps])
        state.random_state = random.get_state()
        state = next(sampler.sample(state, store=False, skip_initial_state_check=True))
        checkpoint.append(np.column_stack([state.coords, state.log_prob]))
        progress.sampling(
            checkpoint.steps, size, share_done if until_converged else checkpoint.steps / steps
        )
    return _posterior(target, checkpoint)
