"""Finds the posterior's mode by least squares, from many draws of the priors.

Far from the mode, images are lost and the image plane is rugged, so each start descends in the
source plane first. A Jacobian is one batch of rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from tqdm import tqdm

from .._library import Doubles
from ..errors import exception
from ..likelihood import Likelihood

_UNPHYSICAL = 1e4  # the residual of every image of an unphysical row
_STEP = 1e-5  # of a prior's width
_FINALISTS = 6


@dataclass(frozen=True)
class Mode:
    vector: Doubles
    covariance: Doubles
    log_prob: float


class _Problem:
    """Residuals as a function of the parameters, in units of their priors' widths."""

    def __init__(self, likelihood: Likelihood, method: str | None) -> None:
        self.likelihood, self.method = likelihood, method
        self.origin, self.scale = likelihood.prior_origin, likelihood.prior_scale
        self.bounds = self.to_unit(likelihood.lower), self.to_unit(likelihood.upper)

    def to_unit(self, vector: Doubles) -> Doubles:
        return (vector - self.origin) / self.scale

    def residuals(self, units: Doubles) -> Doubles:
        likelihood = self.likelihood
        rows = self.origin + self.scale * np.atleast_2d(units)
        result = likelihood.client.chi2(likelihood.model, rows, method=self.method, details=True)
        assert result.images is not None
        terms = np.hstack([result.images[name] for name in ("dx", "dy", "miss")])
        physical = result.status == 0
        terms[physical] /= np.tile(result.images["sigma"][physical], 3)
        terms[~physical] = _UNPHYSICAL
        priors = np.atleast_2d(units)[:, likelihood.is_gaussian]
        return np.hstack([terms, priors]).reshape(*units.shape[:-1], -1)

    def jacobian(self, unit: Doubles) -> Doubles:
        steps = np.where(unit + _STEP < self.bounds[1], _STEP, -_STEP)
        values = self.residuals(np.vstack([unit, unit + np.diag(steps)]))
        slopes: Doubles = (values[1:] - values[0]).T / steps
        slopes[:, values[1:, 0] == _UNPHYSICAL] = 0
        return slopes

    def descend(self, vector: Doubles, evaluations: int) -> tuple[float, Doubles]:
        start = np.clip(self.to_unit(vector), *self.bounds)
        found = least_squares(
            self.residuals, start, self.jacobian, self.bounds, ftol=1e-7, max_nfev=evaluations
        )
        ends = self.likelihood.lower, self.likelihood.upper
        return found.cost, np.clip(self.origin + self.scale * found.x, *ends)


def polish(likelihood: Likelihood, vector: Doubles) -> Mode:
    """The nearest mode, and the covariance of the Gaussian that fits there."""
    problem = _Problem(likelihood, likelihood.method)
    best = max(vector, problem.descend(vector, 200)[1], key=likelihood.log_prob)
    slopes = problem.jacobian(problem.to_unit(best))
    # A uniform prior bounds an unconstrained parameter as a Gaussian of its variance would.
    precision = slopes.T @ slopes + np.diag(np.where(likelihood.is_gaussian, 0, 12.0))
    covariance = np.linalg.inv(precision) * np.outer(problem.scale, problem.scale)
    return Mode(best, covariance, float(likelihood.log_prob(best)))


def find_mode(
    likelihood: Likelihood, starts: int, random: np.random.Generator, quiet: bool
) -> Mode:
    source_plane = _Problem(likelihood, "source")
    draws = likelihood.prior_transform(random.random((100 * starts, likelihood.ndim)))
    scores = likelihood.client.chi2(likelihood.model, draws, method="source").chi2
    physical = draws[np.isfinite(scores)]
    if not len(physical):
        raise exception("invalid", f"none of {len(draws)} draws from the priors is physical")
    # Half are the best draws, and half are any: the best alone would often share one basin.
    ranked = physical[np.argsort(scores[np.isfinite(scores)])]
    chosen = np.vstack([ranked[: (starts + 1) // 2], physical[: starts // 2]])
    descents = [
        source_plane.descend(draw, 60)[1]
        for draw in tqdm(chosen, "finding the mode", unit="start", disable=quiet, leave=False)
    ]
    descents.sort(key=likelihood.log_prob, reverse=True)
    modes = [polish(likelihood, vector) for vector in descents[:_FINALISTS]]
    return max(modes, key=lambda mode: mode.log_prob)
