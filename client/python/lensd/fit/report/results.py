"""Turns a posterior into the files that a user keeps."""

import json
import multiprocessing
import signal
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import exception
from ...parts import Gaussian
from ..diagnose.third_party import arviz
from .cluster_plot import draw_cluster
from .corner_plot import draw_corner, draw_traces
from .summary import Fit, Scored, score, summarise, thin_draws


def _write_arviz(fit: Fit, scored: Scored, path: Path) -> None:
    shape, names = scored.vectors.shape[:2], fit.sampled.likelihood.parameter_names
    log_prior = fit.sampled.likelihood.log_prior(fit.sampled.space.into_priors(scored.samples))
    statistics = {
        "lp": (log_prior + scored.sampled.log_likelihood).reshape(shape),
        "chi2": scored.own.chi2.reshape(shape),
        "sampled_chi2": scored.sampled.chi2.reshape(shape),
    }
    if fit.posterior.diverging is not None:
        statistics["diverging"] = thin_draws(fit.posterior.diverging)
    # A slash would make a group of the file.
    columns = {name.replace("/", "∕"): scored.vectors[..., i] for i, name in enumerate(names)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of more walkers than steps
        data = arviz.from_dict(posterior=columns, sample_stats=statistics)
    for name, parameter in zip(columns, fit.sampled.likelihood.model.parameters, strict=True):
        data.posterior[name].attrs["units"] = parameter.unit
    data.to_netcdf(str(path), compress=False)


def _write_lenstool(fit: Fit, scored: Scored, summary: dict[str, Any], folder: Path) -> None:
    likelihood, space = fit.own.likelihood, fit.own.space
    model, own, best = likelihood.model, scored.own, fit.own.part(scored.best)
    samples = space.into_priors(fit.own.part(scored.samples))
    model.write_bayes(folder / "bayes.dat", samples, own.chi2, own.log_likelihood)
    chi2, evidence = summary["chi2"], summary["log_evidence"]
    model.write_best(folder / "best.par", best, chi2, log_evidence=evidence)
    likelihood.client.write_chires(model, folder / "chires.dat", best, method=fit.own.method)
    priors = []
    for entry, kind in zip(summary["parameters"], space.kinds, strict=False):
        width = 3 * entry["std"] + 1e-12
        if kind not in ("x", "y", "angle") and entry["median"]:
            width = min(width, abs(entry["median"]))
        priors.append(Gaussian(entry["median"], width))
    model.write(folder / "bestopt.par", best, priors=priors, chi2=chi2, log_evidence=evidence)


def _draw_samples(fit: Fit, scored: Scored, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parameters, convergence = fit.sampled.likelihood.model.parameters, fit.posterior.convergence
    mark = "" if convergence.converged else "NOT CONVERGED"
    draw_corner(parameters, scored.samples, scored.best, mark, folder / "corner")
    draw_traces(parameters, np.asarray(scored.vectors), convergence.rhat, mark, folder / "traces")


def write_results(fit: Fit, folder: Path, title: str, prefix: str) -> dict[str, Any]:
    """Returns the summary. Every file is made, in a folder whose name starts with `prefix`, before
    the first is put in its place."""
    scored, likelihood = score(fit), fit.own.likelihood
    with tempfile.TemporaryDirectory(dir=folder, prefix=prefix) as name:
        staging = Path(name)
        painter = multiprocessing.get_context("fork").Process(
            target=_draw_samples, args=(fit, scored, staging)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # the other threads are idle
            painter.start()
        try:
            summary = summarise(fit, scored)
            _write_lenstool(fit, scored, summary, staging)
            _write_arviz(fit, scored, staging / "posterior.nc")
            best = fit.own.part(scored.best)
            draw_cluster(likelihood.client, likelihood.model, best, title, staging / "cluster")
            (staging / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
            painter.join()
        finally:
            painter.kill()
            painter.join()
        for path in list(staging.iterdir()):
            path.replace(folder / path.name)
    if painter.exitcode:
        raise exception("file", f"the results are in {folder}, but not all of the pictures")
    return summary
