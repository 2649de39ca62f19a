"""A posterior's numbers: the best model, intervals, evidence and warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._library import Doubles
from ...client import Chi2
from ..diagnose import cautions, evidence
from ..diagnose.convergence import Posterior
from ..diagnose.outliers import Outliers, find_outliers
from ..flexible.additions import NOTHING, Additions, Strengths
from ..sample.flow import thinned
from ..search.modes import polish
from ..space import PERIOD, wrap
from ..target import Target
from . import images
from .symbols import shown_of

_MOST_SAMPLES = 20000
_POLISHED = 6


@dataclass(frozen=True)
class Fit:
    """`sampled` is what the chains drew from, and `own` is the file's model and chi-squared."""

    sampled: Target
    own: Target
    posterior: Posterior
    modes: Doubles  # vectors, the heaviest first
    seed: int
    starts: int | None = None
    hits: int | None = None
    has_usual_softening: bool = True

    def own_chi2(self, vectors: Doubles) -> Chi2:
        return self.own.chi2(self.own.part(vectors))

    @property
    def fits_errors(self) -> bool:
        return self.sampled.space.ndim > self.own.space.ndim


@dataclass(frozen=True)
class Scored:
    """The samples that are written. Their angles, and the best's, are gathered about the mean."""

    vectors: Doubles  # chains x draws x parameters
    own: Chi2
    sampled_chi2: Doubles
    sampled_log_likelihood: Doubles
    best: Doubles

    @property
    def samples(self) -> Doubles:
        return self.vectors.reshape(-1, self.vectors.shape[2])


def thin_draws(values: Any) -> Any:
    """Of chains x draws x anything, keeping the last draw."""
    stride = math.ceil(values.shape[1] / max(_MOST_SAMPLES // len(values), 1))
    return values[:, ::-stride][:, ::-1]


def score(fit: Fit) -> Scored:
    space = fit.sampled.space
    vectors = space.gathered_vectors(np.array(thin_draws(fit.posterior.vectors)))
    samples = vectors.reshape(-1, space.ndim)
    own = fit.own_chi2(samples)
    if fit.posterior.scores is None:
        sampled = fit.sampled.chi2(samples)
        chi2, scores = sampled.chi2, sampled.log_likelihood
    else:
        chi2, scores = thin_draws(fit.posterior.scores).reshape(-1, 2).T
    values = scores + fit.sampled.likelihood.log_prior(space.into_priors(samples))
    starts = np.vstack([fit.modes[:2], samples[np.argsort(-values)[:_POLISHED]]])
    best = polish(fit.sampled, space.units(starts))
    best = np.where(space.periodic, wrap(best, np.median(samples, axis=0), PERIOD), best)
    return Scored(vectors, own, chi2, scores, best)


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def interval(values: Doubles, best: float) -> dict[str, float]:
    low, median, high = np.percentile(values, [15.87, 50, 84.13])
    return {"best": best, "median": median, "minus": median - low, "plus": high - median}


def describe(target: Target, samples: Doubles, best: Doubles) -> list[dict[str, Any]]:
    shown = shown_of(target.likelihood.model)
    return [
        {
            "name": parameter.name,
            "unit": parameter.unit,
            "label": str(shown[i]),
            "prior_unit": shown[i].unit,
            "prior_scale": shown[i].scale,
            **interval(samples[:, i], best[i]),
            "mean": samples[:, i].mean(),
            "std": samples[:, i].std(),
            "periodic": bool(target.space.periodic[i]),
        }
        for i, parameter in enumerate(target.likelihood.model.parameters)
    ]


def _parameters(fit: Fit, scored: Scored) -> list[dict[str, Any]]:
    found = fit.posterior.convergence
    return [
        entry
        | {
            "rhat": finite(found.rhat[i]),
            "ess_bulk": finite(found.ess[i]),
            "ess_tail": finite(found.tail_ess[i]),
        }
        for i, entry in enumerate(describe(fit.sampled, scored.samples, scored.best))
    ]


def _least_chi2(fit: Fit, samples: Doubles) -> float | None:
    top = samples[[fit.sampled.chi2(samples).log_likelihood.argmax()]]
    return finite(fit.own_chi2(polish(fit.sampled, fit.sampled.space.units(top))).chi2)


def _modes(fit: Fit, scored: Scored) -> list[dict[str, Any]]:
    """Where the chains ended, or for an ensemble, all that the search found."""
    groups, space = fit.posterior.convergence.groups, fit.sampled.space
    if fit.posterior.sampler != "nuts":
        return [{"chi2": finite(chi2)} for chi2 in fit.own_chi2(fit.modes).chi2]
    if mixture := fit.posterior.mixture:
        return [
            {
                "chi2": _least_chi2(fit, thinned(vectors.reshape(-1, space.ndim), 200)),
                "share": shares.mean(),
                "share_error": shares.std(ddof=1) / np.sqrt(len(shares)),
            }
            for vectors, shares in zip(mixture.vectors, mixture.shares, strict=True)
        ]
    if len(groups) == 1:
        return [{"chi2": finite(fit.own_chi2(scored.best).chi2), "chains": groups[0]}]
    samples = [thinned(scored.vectors[group].reshape(-1, space.ndim), 200) for group in groups]
    return [
        {"chi2": _least_chi2(fit, part), "chains": group}
        for part, group in zip(samples, groups, strict=True)
    ]


def _evidence(fit: Fit, scored: Scored) -> dict[str, float | None]:
    units = fit.sampled.space.units(scored.vectors)
    groups, mixture = fit.posterior.convergence.groups, fit.posterior.mixture
    scores = scored.sampled_log_likelihood.reshape(units.shape[:2])
    found = (
        mixture.evidence
        if mixture
        else evidence.estimate(fit.sampled, units, scores, groups, fit.seed)
    )
    log_weights = scored.own.log_likelihood - scored.sampled_log_likelihood
    own = None
    if found and not fit.fits_errors:
        own = evidence.reweighted(found, log_weights.reshape(units.shape[:2]))
    return {
        "log_evidence": found.log if found else None,
        "log_evidence_error": found.error if found else None,
        "own_log_evidence": own.log if own else None,
        "own_log_evidence_error": own.error if own else None,
    }


def _evidence_doubts(fit: Fit) -> list[str]:
    """Why it cannot be set beside that of another model of the same data, by the same method."""
    doubts = []
    if not fit.has_usual_softening:
        doubts.append(
            f"its softening is {fit.sampled.softening}, and a wider one flatters a poor fit"
        )
    if cautions.has_priors_from_a_fit(fit.own.likelihood):
        doubts.append("its priors come from an earlier fit, so the data count twice")
    return doubts


def _about_search(fit: Fit, modes: list[dict[str, Any]]) -> Iterator[str]:
    if dropped := fit.posterior.dropped:
        yield (
            f"the first {dropped} draws of each chain were dropped, since chains were then moved "
            "between modes, or diverged too often"
        )
    yield from cautions.about_search(fit.hits, fit.starts)
    if len(modes) > 1:
        values = ", ".join(f"{mode['chi2'] or math.inf:.2f}" for mode in modes)
        note = f"the posterior has {len(modes)} separate modes, with chi2 {values}"
        if fit.posterior.mixture:
            shares = ", ".join("{share:.1%} +- {share_error:.1%}".format(**mode) for mode in modes)
            note += f"; by their evidences they hold {shares}, and the samples mix them so"
        yield note


def _about_errors(fit: Fit, scored: Scored) -> Iterator[str]:
    model = fit.own.likelihood.model
    best_source = fit.sampled.method in ("joint", "tensor")
    chi2 = (fit.sampled.chi2 if best_source else fit.own_chi2)(scored.best).chi2
    if fit.fits_errors:
        return
    if cautions.fits_poorly(model, chi2):
        yield (
            f"chi2 is {chi2:.0f} for {model.degrees_of_freedom} degrees of freedom, so the stated "
            "errors are too small for this model, and so are these intervals: try --sigma fit"
        )
    else:
        yield from cautions.about_errors(fit.sampled, fit.modes[0])


def _warnings(
    fit: Fit, scored: Scored, modes: list[dict[str, Any]], outliers: Outliers
) -> list[str]:
    """What matters most comes last."""
    doubts = " and ".join(_evidence_doubts(fit))
    return [
        *cautions.about_tables(fit.sampled),
        *cautions.about_priors(fit.sampled, thinned(scored.samples, 5000)),
        *[f"the evidence is not comparable with others: {doubts}"] * bool(doubts),
        *cautions.about_families(fit.own, fit.own.part(scored.samples)),
        *_about_search(fit, modes),
        *outliers.warnings(),
        *(() if outliers.are_rest_fine else _about_errors(fit, scored)),
        *cautions.about_missing_mass(outliers.rms),
    ]


def _outliers(fit: Fit, scored: Scored) -> Outliers:
    model = fit.sampled.likelihood.model
    if not model.image_count:
        return Outliers([], 0, 0)
    additions = Additions(model, scored.best, NOTHING)
    strengths = Strengths(0, 0, 0, 0, additions.stated_noise)
    return find_outliers(fit.own, additions, strengths, additions.start, model.degrees_of_freedom)


def summarise(fit: Fit, scored: Scored) -> dict[str, Any]:
    model, posterior = fit.own.likelihood.model, fit.posterior
    convergence, best = posterior.convergence, fit.own_chi2(scored.best)
    excess, modes = scored.own.chi2 - scored.sampled_chi2, _modes(fit, scored)
    draws, outliers = posterior.vectors[..., 0].size, _outliers(fit, scored)
    return {
        "chi2": best.chi2,
        "dof": model.degrees_of_freedom,
        "log_likelihood": best.log_likelihood,
        "rms": best.rms,
        "lost": int(best.lost),
        "shared": int(best.shared),
        "images": model.image_count,
        "sampler": posterior.sampler,
        "algorithm": "hmc" if posterior.sampler == "nuts" else posterior.sampler,
        "method": fit.sampled.method,
        "softening": fit.sampled.softening,
        "own_method": fit.own.method,
        "sampled_chi2": finite(fit.sampled.chi2(scored.best).chi2),
        "error_scale": interval(np.exp(scored.samples[:, -1]), np.exp(scored.best[-1]))
        if fit.fits_errors
        else None,
        "median_chi2": finite(np.median(scored.own.chi2)),
        "median_sampled_chi2": finite(np.median(scored.sampled_chi2)),
        "chi2_excess": [finite(value) for value in np.percentile(excess, [15.87, 50, 84.13])],
        **_evidence(fit, scored),
        "evidence_comparable": convergence.converged and not _evidence_doubts(fit),
        "normalisation": "N-F" if fit.fits_errors or fit.sampled.method == "joint" else "N",
        "samples": len(scored.samples),
        "walkers": len(posterior.vectors),
        "chains": len(posterior.vectors),
        "converged": convergence.converged,
        "verdict": str(convergence),
        "steps": posterior.steps,
        "burn_in": posterior.burn_in,
        "autocorrelation_time": finite(
            posterior.autocorrelation_time or draws / (convergence.ess.min() or math.nan)
        ),
        "split_rhat": finite(convergence.rhat.max()),
        "ess_bulk": finite(convergence.ess.min()),
        "ess_tail": finite(convergence.tail_ess.min()),
        "acceptance": posterior.acceptance,
        "divergences": None if posterior.diverging is None else int(posterior.diverging.sum()),
        "evaluations": posterior.evaluations,
        "starts": fit.starts,
        "hits": fit.hits,
        "modes": modes,
        "worst_images": outliers.worst,
        "candidates": images.candidates(fit.sampled, scored.best, scored.samples),
        "warnings": _warnings(fit, scored, modes, outliers),
        "parameters": _parameters(fit, scored),
    }
