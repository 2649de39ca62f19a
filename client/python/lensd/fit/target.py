"""A posterior in the coordinates of `Space`, by one method."""

from dataclasses import dataclass

import numpy as np

from .._library import Doubles
from ..client import Chi2
from ..likelihood import Likelihood
from .space import Space


@dataclass(frozen=True)
class Target:
    """`method` None is the file's own."""

    likelihood: Likelihood
    space: Space
    method: str | None
    softening: float | None = None

    def by(self, method: str | None, softening: float | None = None) -> "Target":
        return Target(self.likelihood, self.space, method, softening)

    def part(self, vectors: Doubles) -> Doubles:
        """Our parameters, of vectors that may have a fitted error scale after them."""
        return vectors[..., : self.space.ndim]

    def chi2(self, vectors: Doubles, **options: bool) -> Chi2:
        return self.likelihood.client.chi2(
            self.likelihood.model,
            vectors,
            method=self.method,
            softening=self.softening,
            gradient=options.get("gradient", False),
            jacobian=options.get("jacobian", False),
            details=options.get("details", False),
        )

    def log_prob(self, units: Doubles) -> Doubles:
        vectors, _, log_prior, _ = self.space.leave(units)
        values: Doubles = log_prior + self.chi2(vectors).log_likelihood
        return values

    def quadratic(
        self, units: Doubles, flat: bool = False, noise: Doubles | None = None
    ) -> tuple[Doubles, Doubles, Doubles]:
        """The log posterior, its gradient, and Gauss and Newton's estimate of its curvature.

        With `flat`, the peak is that of the parameters themselves, and may lie on a prior's edge.
        Each row of `noise` is added to the priors' centres, and then to the residuals.
        """
        space = self.space
        vectors, slopes, log_prior, pull = space.leave(units)
        weights = np.ones(space.ndim)
        if flat:
            weights = np.where(space.gaussian, 1, 1e-3)
            plain = np.where(space.gaussian, (vectors - space.origin) / space.scale, units)
            plain *= ~space.periodic
            log_prior = -0.5 * plain**2 @ weights
            pull = -weights * plain * np.where(space.gaussian, slopes / space.scale, 1)
        result = self.chi2(vectors, gradient=True, jacobian=True)
        assert result.jacobian is not None and result.log_likelihood_gradient is not None
        columns = result.jacobian.swapaxes(1, 2) * slopes[:, :, None]
        curvature = columns @ columns.swapaxes(1, 2) + np.diag(weights)
        gradient = pull + slopes * result.log_likelihood_gradient
        values = log_prior + result.log_likelihood
        if noise is not None:
            assert result.residuals is not None
            centres, errors = noise[:, : space.ndim] * ~space.periodic, noise[:, space.ndim :]
            values += (centres * units).sum(axis=1) - (errors * result.residuals).sum(axis=1)
            gradient += centres - (columns @ errors[:, :, None])[..., 0]
        return values, gradient, curvature
