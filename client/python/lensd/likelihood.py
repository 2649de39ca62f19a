"""A model's likelihood and priors, in the forms that samplers take."""

import os
from dataclasses import astuple
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _connections
from ._library import Doubles, FilePath
from .client import Chi2, Client
from .errors import exception
from .model import Model
from .parts import Gaussian

_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


class Likelihood:
    """A model's likelihood and priors, for emcee, dynesty or another sampler.

    Each method takes one vector of parameters or an array of rows, and returns a float or an array.
    An unphysical vector scores minus infinity. If the daemon does not answer, an error is raised,
    since any score would bias the posterior. The object can be pickled, and connects when it is
    first used in each process and thread. `connection` holds the keyword arguments of `Client`.
    """

    softening: float | None = None  # for one that an earlier release pickled

    def __init__(
        self,
        model: Model | FilePath,
        endpoint: str | None = None,
        *,
        method: str | None = None,
        forbid_lost: bool = False,
        softening: float | None = None,
        **connection: Any,
    ) -> None:
        self.model = model if isinstance(model, Model) else Model.read(model)
        if not self.model.residual_count:
            raise exception("invalid", "the model has no images, so it has no likelihood")
        self.endpoint = endpoint
        self.method = method
        self.forbid_lost = forbid_lost
        self.softening = softening
        self._connection = connection
        self._local: str | None = None
        priors = [parameter.prior for parameter in self.model.parameters]
        self.is_gaussian = np.array([isinstance(prior, Gaussian) for prior in priors], dtype=bool)
        first, second = np.array([astuple(prior) for prior in priors], dtype=float).reshape(-1, 2).T
        self.prior_origin: Doubles = first
        self.prior_scale: Doubles = np.where(self.is_gaussian, second, second - first)
        self.lower: Doubles = np.where(self.is_gaussian, -np.inf, first)
        self.upper: Doubles = np.where(self.is_gaussian, np.inf, second)

    @property
    def parameter_names(self) -> list[str]:
        return self.model.parameter_names

    @property
    def ndim(self) -> int:
        """The number of free parameters."""
        return len(self.model.parameters)

    def _resolve(self) -> str:
        named = self.endpoint or os.environ.get("LENSD_ENDPOINT")
        if named:
            return named
        if not self._local or not _connections.is_there(self._local):
            self._local = _connections.local_endpoint()
        return self._local

    @property
    def client(self) -> Client:
        """This thread's connection."""
        return _connections.client_for(self._resolve(), self._connection)

    def connect(self) -> Client:
        """A new connection to the same daemon."""
        return Client(self._resolve(), **self._connection)

    def at(self, endpoint: str) -> "Likelihood":
        """The same likelihood, on another daemon."""
        chosen: dict[str, Any] = {"method": self.method, "softening": self.softening}
        return Likelihood(self.model, endpoint, **chosen, **self._connection)

    def of(self, model: Model, method: str | None, softening: float | None) -> "Likelihood":
        """Another likelihood, on the same daemon."""
        chosen: dict[str, Any] = {"method": method, "softening": softening}
        other = Likelihood(model, self.endpoint, **chosen, **self._connection)
        other._local = self._local
        return other

    def __getstate__(self) -> dict[str, Any]:
        self._resolve()  # so that workers share our private daemon, and start none of their own
        return vars(self)

    def chi2(
        self,
        parameters: ArrayLike,
        *,
        details: bool = False,
        gradient: bool = False,
        jacobian: bool = False,
    ) -> Chi2:
        """As `Client.chi2`, by this likelihood's method."""
        return self.client.chi2(
            self.model,
            parameters,
            method=self.method,
            forbid_lost=self.forbid_lost,
            softening=self.softening,
            details=details,
            gradient=gradient,
            jacobian=jacobian,
        )

    def log_likelihood(self, parameters: ArrayLike) -> Any:
        """ln L, with its normalisation."""
        return self.chi2(parameters).log_likelihood

    def log_prior(self, parameters: ArrayLike) -> Any:
        """The log of the prior density: minus infinity outside the priors."""
        rows = self.model.as_rows(parameters)
        inside = (np.isfinite(rows) & (rows >= self.lower) & (rows <= self.upper)).all(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            deviations = ((rows - self.prior_origin) / self.prior_scale)[:, self.is_gaussian]
            density = -0.5 * (deviations**2 + np.log(2 * np.pi)).sum(axis=1)
        values = np.where(inside, density - np.log(self.prior_scale).sum(), -np.inf)
        return values if np.ndim(parameters) == 2 else values[0]

    def log_prob(self, parameters: ArrayLike) -> Any:
        """The log of prior times likelihood. Rows outside the priors are not sent."""
        rows = self.model.as_rows(parameters)
        values = self.log_prior(rows)
        inside = values > -np.inf
        values[inside] += self.log_likelihood(rows[inside])
        return values if np.ndim(parameters) == 2 else values[0]

    __call__ = log_prob

    def log_prob_and_gradient(self, parameters: ArrayLike) -> tuple[Any, Doubles]:
        """`log_prob`, and its gradient. Where it is minus infinity, the gradient is zeros."""
        rows = self.model.as_rows(parameters)
        values, slopes = self.log_prior(rows), np.zeros(rows.shape)
        inside = values > -np.inf
        result = self.chi2(rows[inside], gradient=True)
        values[inside] += result.log_likelihood
        pull = self.is_gaussian * (rows[inside] - self.prior_origin) / self.prior_scale**2
        slopes[inside] = result.log_likelihood_gradient - pull
        slopes[values == -np.inf] = 0
        return (values, slopes) if np.ndim(parameters) == 2 else (values[0], slopes[0])

    def prior_transform(self, unit: ArrayLike) -> Doubles:
        """From the unit cube to the priors, for nested samplers."""
        rows = self.model.as_rows(unit).copy()
        clipped = np.clip(rows[:, self.is_gaussian], 1e-16, 1 - 1e-16)
        rows[:, self.is_gaussian] = _normal_quantile(clipped)
        return (self.prior_origin + self.prior_scale * rows).reshape(np.shape(unit))
