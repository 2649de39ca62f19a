"""Turns a posterior that chains have drawn into the files that a user keeps."""

from pathlib import Path
from typing import Any

import numpy as np

from . import files, images
from .latex import parameter_table
from .painter import Painter
from .summary import Fit, Scored, score, summarise, thin_draws
from .symbols import shown_of


def _write_arviz(fit: Fit, scored: Scored, path: Path) -> None:
    likelihood = fit.sampled.likelihood
    log_prior = likelihood.log_prior(fit.sampled.space.into_priors(scored.samples))
    statistics = {
        "lp": log_prior + scored.sampled_log_likelihood,
        "chi2": scored.own.chi2,
        "sampled_chi2": scored.sampled_chi2,
    }
    if fit.posterior.diverging is not None:
        statistics["diverging"] = thin_draws(fit.posterior.diverging)
    files.write_arviz(likelihood.model.parameters, scored.vectors, statistics, path)


def write_results(
    fit: Fit, folder: Path, title: str, painter: Painter, more: dict[str, Any]
) -> dict[str, Any]:
    """Returns the summary, which `more` is added to."""
    scored, own = score(fit), fit.own
    shown, convergence = shown_of(fit.sampled.likelihood.model), fit.posterior.convergence
    mark, best = "" if convergence.converged else "NOT CONVERGED", own.part(scored.best)

    def write(staging: Path) -> dict[str, Any]:
        painter.draw("corner", shown, scored.samples, scored.best, mark, staging / "corner")
        vectors = np.asarray(scored.vectors)
        painter.draw("traces", shown, vectors, convergence.rhat, mark, staging / "traces")
        summary = summarise(fit, scored) | more
        images.report(painter, own, best, summary, title, staging)
        files.write_lenstool(own, own.part(scored.samples), scored.own, best, summary, staging)
        files.write_bestopt(own, best, summary, staging)
        (staging / "parameters.tex").write_text(parameter_table(shown, summary), "utf-8")
        _write_arviz(fit, scored, staging / "posterior.nc")
        return summary

    return files.publish(folder, painter, write)
