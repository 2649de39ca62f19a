"""The summary and the files of a flexible fit."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._library import Doubles
from ...likelihood import Likelihood
from ...model import Model
from ..diagnose import cautions
from ..diagnose.outliers import find_outliers
from ..flexible.mass import SIGNIFICANT, AddedMass, about_density, added_mass
from ..flexible.problem import SETTLED
from ..flexible.run import FlexibleFit
from ..space import PERIOD, Space, wrap
from ..store.refits import COLUMNS, JACOBIANS, PROMISE
from ..target import Target
from . import files, images
from .latex import parameter_table
from .painter import Painter
from .scene import frame
from .summary import describe, finite, interval
from .symbols import shown_of

_LEAST_DRAWS = 200
_MOST_UNSETTLED = 0.05
_APPROXIMATE = (
    "these intervals are approximate: each draw is a fit to data and priors that were moved by "
    "their errors, which is exact only for a linear model. Away from the images the field is only "
    "its prior"
)


def _verdict(fit: FlexibleFit) -> tuple[bool, str]:
    unsettled, count = float((fit.rows[:, PROMISE] > SETTLED).mean()), len(fit.rows)
    converged = fit.header.peak.settled and count >= _LEAST_DRAWS and unsettled <= _MOST_UNSETTLED
    return converged, (
        f"{'converged' if converged else 'NOT CONVERGED'}: {count} independent draws (at least "
        f"{_LEAST_DRAWS}), {unsettled:.1%} of them unsettled (at most {_MOST_UNSETTLED:.0%})"
        + "; the strengths did not settle"
        * (not fit.header.peak.settled)
    )


def _strengths(fit: FlexibleFit, mass: AddedMass) -> dict[str, Any]:
    problem, header = fit.problem, fit.header
    best = asdict(problem.strengths(np.array(header.peak.centre)))
    points = problem.points(header.peak, header.seed, range(max(len(fit.rows), _LEAST_DRAWS)))
    drawn = [asdict(problem.strengths(point)) for point in points]
    return {
        **{name: interval(np.array([one[name] for one in drawn]), best[name]) for name in best},
        "fixed": [k for k, v in asdict(header.choices).items() if v is not None and k in best],
        "z_source": problem.additions.redshift,
        "blobs": len(header.plan.blobs),
        "members": len(header.plan.members),
        "significant_share": float((abs(mass.significance) > SIGNIFICANT).mean()),
        "log_evidence_ratio": header.peak.log_evidence - header.plain.log_evidence,
        "plain_log_evidence": header.plain.log_evidence,
        "approximate": True,
    }


def _about_method(fit: FlexibleFit) -> Iterator[str]:
    plain, additions = fit.plain.likelihood.model, fit.problem.additions
    yield _APPROXIMATE
    if any(fit.header.peak.tilt):
        yield "the weakly lensed galaxies were fitted in bins, with a linear correction"
    if held := [p.name for i, p in enumerate(plain.parameters) if i not in additions.own]:
        yield f"{', '.join(held)} is not sampled: a flexible fit sets the errors by its own means"
    yield from cautions.about_search(fit.header.hits, fit.header.starts)


class _Report:
    def __init__(self, fit: FlexibleFit) -> None:
        self.fit, self.additions = fit, fit.problem.additions
        self.strengths = fit.problem.strengths(np.array(fit.header.peak.centre))
        self.model, self.count = self.additions.model(self.strengths), len(self.additions.own)
        likelihood = fit.plain.likelihood.of(self.model, None, None)
        self.own = Target(likelihood, Space(likelihood), self.model.method)
        self.sampled = self.own.by(fit.header.method, fit.header.softening)
        drawn = fit.rows[np.isfinite(fit.rows[:, PROMISE]), len(COLUMNS) :]
        self.samples = self.own.space.gathered_vectors(drawn)
        best, middle = np.array(fit.header.peak.vector), np.median(self.samples, axis=0)
        self.best = np.where(self.own.space.periodic, wrap(best, middle, PERIOD), best)
        self.field = frame(self.model)

    def _of_plain(self) -> Target:
        """The plain model with the parameters that were sampled, which are the first."""
        layout = self.additions.plain.layout(self.fit.header.mode)
        model = Model.of(layout.fixed(set(range(len(layout.priors))) - set(self.additions.own)))
        likelihood: Likelihood = self.own.likelihood.of(model, None, None)
        return Target(likelihood, Space(likelihood), None)

    def summary(self, scores: Doubles, sampled: Doubles, mass: AddedMass) -> dict[str, Any]:
        fit, header, plain = self.fit, self.fit.header, self._of_plain()
        best, (converged, verdict) = self.own.chi2(self.best), _verdict(fit)
        dof = plain.likelihood.model.degrees_of_freedom + self.count
        outliers = find_outliers(fit.plain, self.additions, self.strengths, self.best, dof)
        own = self.samples[:, : self.count]
        return {
            "chi2": best.chi2,
            "dof": plain.likelihood.model.degrees_of_freedom,
            "log_likelihood": best.log_likelihood,
            "rms": best.rms,
            "lost": int(best.lost),
            "shared": int(best.shared),
            "images": self.model.image_count,
            "sampler": "refits",
            "algorithm": "refits",
            "method": header.method,
            "softening": header.softening,
            "own_method": self.own.method,
            "sampled_chi2": finite(self.sampled.chi2(self.best).chi2),
            "error_scale": None,
            "median_chi2": finite(np.median(scores)),
            "median_sampled_chi2": finite(np.median(sampled)),
            "log_evidence": header.peak.log_evidence,
            "log_evidence_error": None,
            "evidence_comparable": False,
            "normalisation": "N-F",
            "samples": len(self.samples),
            "chains": 1,
            "converged": converged,
            "verdict": verdict,
            "steps": len(fit.rows),
            "ess_bulk": len(self.samples),
            "ess_tail": len(self.samples),
            "evaluations": int(fit.rows[:, JACOBIANS].sum()),
            "starts": header.starts,
            "hits": header.hits,
            "modes": [{"chi2": finite(best.chi2)}],
            "flexible": _strengths(fit, mass),
            "worst_images": outliers.worst,
            "candidates": images.candidates(self.sampled, self.best, self.samples),
            "warnings": [
                *_about_method(fit),
                *cautions.about_priors(plain, own),
                *about_density(self.own.likelihood.client, self.model, self.best, self.field),
                *replace(outliers, chi2=0).warnings(),
            ],
            "parameters": describe(plain, own, self.best),
        }

    def write(
        self, staging: Path, title: str, painter: Painter, more: dict[str, Any]
    ) -> dict[str, Any]:
        model, own, count = self.model, self.own, self.count
        mark = "" if _verdict(self.fit)[0] else "NOT CONVERGED"
        if count:
            drawn = shown_of(model)[:count], self.samples[:, :count], self.best[:count]
            painter.draw("corner", *drawn, mark, staging / "corner")
        mass = added_mass(own.likelihood.client, self.additions, self.samples, self.field)
        sky = self.field, model.reference, model.kpc_per_arcsec(self.best)
        painter.draw("added", mass, np.asarray(model.images), *sky, title, staging / "added")
        scores, sampled = own.chi2(self.samples), self.sampled.in_bins().chi2(self.samples)
        summary = self.summary(scores.chi2, sampled.chi2, mass) | more
        images.report(painter, own, self.best, summary, title, staging)
        files.write_lenstool(own, self.samples, scores, self.best, summary, staging)
        files.write_bestopt(self._of_plain(), self.best[:count], summary, staging)
        (staging / "parameters.tex").write_text(parameter_table(shown_of(model), summary), "utf-8")
        statistics = {"chi2": scores.chi2, "sampled_chi2": sampled.chi2}
        vectors = self.samples[None, :, :count]
        files.write_arviz(model.parameters[:count], vectors, statistics, staging / "posterior.nc")
        return summary


def write_results(
    fit: FlexibleFit, folder: Path, title: str, painter: Painter, more: dict[str, Any]
) -> dict[str, Any]:
    """Returns the summary, which `more` is added to."""
    report = _Report(fit)
    return files.publish(
        folder, painter, lambda staging: report.write(staging, title, painter, more)
    )
