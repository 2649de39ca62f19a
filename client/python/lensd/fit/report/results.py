"""Turns a posterior into the files that a user keeps."""

import io
import json
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from ..._library import Doubles
from ...errors import exception
from ...model import FOLDER_MODEL
from ...parts import Gaussian
from ..store.folder import staged
from .painter import Painter
from .summary import Fit, Scored, score, summarise, thin_draws

_PIXELS = 560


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


def _order_cluster(painter: Painter, fit: Fit, best: Doubles, title: str, folder: Path) -> None:
    client, model = fit.own.likelihood.client, fit.own.likelihood.model
    observed, z = model.images, float(np.median(model.redshifts(best)))
    x, y = ((observed[axis].min() + observed[axis].max()) / 2 for axis in "xy")
    reach = 0.58 * max(np.ptp(observed["x"]), np.ptp(observed["y"])) + 3
    field = (x - reach, x + reach, y - reach, y + reach)
    maps = [
        client.map(model, kind, z, best, size=_PIXELS, field=field).values
        for kind in ("kappa", "magnification")
    ]
    result = client.chi2(model, best, method="image", details=True)
    sky = field, model.reference, model.kpc_per_arcsec(best)
    title = f"{title}: {len(observed)} images, rms {result.rms:.2f}″"
    images = np.asarray(observed), result.images
    painter.draw("cluster", *maps, z, *images, *sky, title, folder / "cluster")


def write_results(fit: Fit, folder: Path, title: str, painter: Painter) -> dict[str, Any]:
    """Returns the summary. Every file is made before the first is put in its place."""
    scored = score(fit)
    parameters, convergence = fit.sampled.likelihood.model.parameters, fit.posterior.convergence
    mark = "" if convergence.converged else "NOT CONVERGED"
    with staged(folder) as staging:
        try:
            painter.draw(
                "corner", parameters, scored.samples, scored.best, mark, staging / "corner"
            )
            _order_cluster(painter, fit, fit.own.part(scored.best), title, staging)
            vectors = np.asarray(scored.vectors)
            painter.draw("traces", parameters, vectors, convergence.rhat, mark, staging / "traces")
            summary = summarise(fit, scored)
            _write_lenstool(fit, scored, summary, staging)
            _write_arviz(fit, scored, staging / "posterior.nc")
            (staging / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
        finally:
            problem = painter.wait()
        for path in list(filter(Path.is_file, staging.rglob("*"))):
            path.replace(folder / path.relative_to(staging))
    if problem:
        raise exception("file", f"the results are in {folder}, but not all pictures ({problem})")
    return summary
