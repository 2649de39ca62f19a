"""Turns a posterior into the files that a user keeps."""

import io
import json
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from ...errors import exception
from ...model import FOLDER_MODEL
from ...parts import Gaussian
from ..store.folder import staged
from .cluster_plot import draw_cluster
from .corner_plot import draw_corner, draw_traces
from .summary import Fit, Scored, score, summarise, thin_draws


def _write_arviz(fit: Fit, scored: Scored, path: Path) -> None:
    """In ArviZ's layout. It is made in memory, since HDF5 does not survive a full disk."""
    shape, likelihood = scored.vectors.shape[:2], fit.sampled.likelihood
    log_prior = likelihood.log_prior(fit.sampled.space.into_priors(scored.samples))
    statistics = {
        "lp": (log_prior + scored.sampled_log_likelihood, {}),
        "chi2": (scored.own.chi2, dict[str, str]()),
        "sampled_chi2": (scored.sampled_chi2, {}),
    }
    if fit.posterior.diverging is not None:
        statistics["diverging"] = (
            thin_draws(fit.posterior.diverging).astype("i1"),
            {"dtype": "bool"},
        )
    # A slash would make a group of the file.
    columns = {
        parameter.name.replace("/", "∕"): (values, {"units": parameter.unit})
        for parameter, values in zip(likelihood.model.parameters, scored.samples.T, strict=True)
    }
    memory = io.BytesIO()
    with h5netcdf.File(memory, "w") as file:
        for name, variables in (("posterior", columns), ("sample_stats", statistics)):
            group = file.create_group(name)
            group.dimensions = axes = dict(zip(("chain", "draw"), shape, strict=True))
            for axis, size in axes.items():
                group.create_variable(axis, (axis,), data=np.arange(size))
            for label, (values, attributes) in variables.items():
                variable = group.create_variable(label, tuple(axes), data=values.reshape(shape))
                variable.attrs.update(attributes)
    path.write_bytes(memory.getvalue())


def _write_lenstool(fit: Fit, scored: Scored, summary: dict[str, Any], folder: Path) -> None:
    likelihood, space = fit.own.likelihood, fit.own.space
    model, own, best = likelihood.model, scored.own, fit.own.part(scored.best)
    samples = space.into_priors(fit.own.part(scored.samples))
    model.write_bayes(folder / "bayes.dat", samples, own.chi2, own.log_likelihood)
    chi2, evidence = summary["chi2"], summary["log_evidence"]
    model.write_best(folder / "best.par", best, chi2, log_evidence=evidence)
    likelihood.client.write_chires(model, folder / "chires.dat", best, method=fit.own.method)
    (folder / FOLDER_MODEL).parent.mkdir()
    model.write(folder / FOLDER_MODEL, space.into_priors(best))
    priors = []
    for entry, kind in zip(summary["parameters"], space.kinds, strict=False):
        width = 3 * entry["std"] + 1e-12
        if kind not in ("x", "y", "angle") and entry["median"]:
            width = min(width, abs(entry["median"]))
        priors.append(Gaussian(entry["median"], width))
    model.write(folder / "bestopt.par", best, priors=priors, chi2=chi2, log_evidence=evidence)


def _draw_samples(fit: Fit, scored: Scored, folder: Path) -> None:
    parameters, convergence = fit.sampled.likelihood.model.parameters, fit.posterior.convergence
    mark = "" if convergence.converged else "NOT CONVERGED"
    draw_corner(parameters, scored.samples, scored.best, mark, folder / "corner")
    draw_traces(parameters, np.asarray(scored.vectors), convergence.rhat, mark, folder / "traces")


def _paint(draw: Callable[[], None], problems: Connection) -> None:
    """In a process of its own."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        draw()
    except OSError as problem:
        problems.send(str(problem))
        os._exit(1)


def write_results(fit: Fit, folder: Path, title: str) -> dict[str, Any]:
    """Returns the summary. Every file is made before the first is put in its place."""
    scored, likelihood = score(fit), fit.own.likelihood
    context = multiprocessing.get_context("fork")
    problems, said = context.Pipe(duplex=False)
    with staged(folder) as staging, problems, said:
        painter = context.Process(
            target=_paint, args=(lambda: _draw_samples(fit, scored, staging), said)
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
        if problems.poll():
            raise exception("file", problems.recv())
        for path in list(filter(Path.is_file, staging.rglob("*"))):
            path.replace(folder / path.relative_to(staging))
    if painter.exitcode:
        raise exception("file", f"the results are in {folder}, but not all of the pictures")
    return summary
