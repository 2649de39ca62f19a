"""The log of the evidence, by bridge sampling (Meng and Wong 1996).

The bridge runs from the posterior's draws to a Gaussian in the coordinates of a flow. The flow is
fitted to the first half of each chain and the bridge uses the second, which keeps it unbiased.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from ..._library import Doubles
from ..sample.flow import covariance, fit_flow, thinned
from ..target import Target
from .statistics import mean_size

_PROPOSALS = 1000


@dataclass(frozen=True)
class Evidence:
    log: float
    error: float


def _effective_size(values: Doubles) -> float:
    """Of the mean of chains x draws."""
    size = (
        float(mean_size(values[..., None])[0])
        if np.ptp(values) > 0 and values.shape[1] >= 4
        else values.size
    )
    return min(size, values.size) if size > 1 else 1.0


def bridge(at_draws: Doubles, at_proposals: Doubles) -> Evidence:
    """From the log of posterior over proposal, at chains x draws and at independent proposals.
    The error is that of Frühwirth-Schnatter (2004)."""
    log_odds = np.log(_effective_size(at_draws) / len(at_proposals))
    log = float(np.median(at_draws))
    for _ in range(1000):
        up, down = expit(at_proposals - log + log_odds), expit(log - at_draws - log_odds)
        step = np.log((up.mean() + 1e-300) / (down.mean() + 1e-300)) - log_odds
        log += float(np.clip(step, -20, 20))
        if abs(step) < 1e-6:
            break
    variance = up.var() / (up.mean() ** 2 + 1e-300) / len(up)
    variance += down.var() / (down.mean() ** 2 + 1e-300) / _effective_size(down)
    return Evidence(log, float(np.sqrt(variance)))


def is_long_enough(units: Doubles) -> bool:
    """Of one mode's chains x draws x coordinates."""
    chains, draws, ndim = units.shape
    is_long = draws >= 16 or (draws >= 8 and chains * draws >= 1000)
    return bool(is_long and chains * draws >= 8 * ndim and np.ptp(units, axis=1).all())


def log_ratios(
    target: Target,
    units: Doubles,
    scores: Doubles,
    random: np.random.Generator,
    count: int = _PROPOSALS,
) -> tuple[Doubles, Doubles]:
    """What `bridge` needs for one mode, with `count` proposals. `scores` are the draws' ln L."""
    space = target.space
    units = space.gathered(units)
    half, chains = units.shape[1] // 2, len(units)
    training = thinned(units[:, :half].reshape(-1, space.ndim), 1000)
    centre = training.mean(axis=0)
    flow = fit_flow(target, [training])
    points = flow.inverse(space.around(training, centre))
    mean, spread = points.mean(axis=0), covariance(points)
    shape = np.linalg.cholesky(spread + 1e-3 * np.diag(np.diag(spread)))
    constant = np.log(np.diag(shape) * np.sqrt(2 * np.pi)).sum()

    def log_ratio(units: Doubles, log_probs: Doubles) -> Doubles:
        """The posterior is counted over one period of each angle."""
        plain = np.linalg.solve(shape, (flow.inverse(units) - mean).T)
        ratio = log_probs + flow.log_volumes(units) + (plain**2).sum(axis=0) / 2 + constant
        return np.where((space.around(units, centre) == units).all(axis=1), ratio, -np.inf)

    proposals = flow.forward(mean + random.standard_normal((count, space.ndim)) @ shape.T)
    draws = space.around(units[:, half:].reshape(-1, space.ndim), centre)
    at_draws = log_ratio(draws, space.leave(draws)[1] + scores[:, half:].ravel())
    return at_draws.reshape(chains, -1), log_ratio(proposals, target.log_prob(proposals))


def total(parts: list[Evidence]) -> Evidence | None:
    log = float(logsumexp([part.log for part in parts]))
    errors = [np.exp(part.log - log) * part.error for part in parts]
    return Evidence(log, float(np.linalg.norm(errors))) if np.isfinite(log) else None


def estimate(
    target: Target, units: Doubles, scores: Doubles, groups: list[list[int]], seed: int
) -> Evidence | None:
    """The sum over the modes that the chains are in. None if the chains are too short."""
    if not all(is_long_enough(units[group]) for group in groups):
        return None
    random = np.random.default_rng([seed, 2])
    return total(
        [bridge(*log_ratios(target, units[group], scores[group], random)) for group in groups]
    )


def reweighted(evidence: Evidence, log_weights: Doubles) -> Evidence | None:
    """For another likelihood, from the log of its ratio to the sampled one at chains x draws.
    None where a few draws would decide it."""
    top = log_weights.max()
    if not np.isfinite(top):
        return None
    weights = np.exp(log_weights - top)
    if weights.sum() ** 2 < 20 * (weights**2).sum():
        return None
    error = weights.std() / weights.mean() / np.sqrt(_effective_size(weights))
    log = evidence.log + top + np.log(weights.mean())
    return Evidence(float(log), float(np.hypot(evidence.error, error)))
