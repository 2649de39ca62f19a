"""The files that every fit writes, whatever drew its samples."""

import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
from numpy.typing import NDArray

from ..._library import Doubles
from ...client import Chi2
from ...errors import exception
from ...model import FOLDER_MODEL, Parameter
from ...parts import Gaussian
from ..store.folder import staged
from ..target import Target
from .painter import Painter


def write_arviz(
    parameters: Sequence[Parameter],
    vectors: Doubles,
    statistics: dict[str, NDArray[Any]],
    path: Path,
) -> None:
    """In ArviZ's layout. It is made in memory, since HDF5 does not survive a full disk."""
    shape = vectors.shape[:2]
    facts = {
        name: (values.astype("i1"), {"dtype": "bool"}) if values.dtype == bool else (values, {})
        for name, values in statistics.items()
    }
    # A slash would make a group of the file.
    columns = {
        parameter.name.replace("/", "∕"): (vectors[..., i], {"units": parameter.unit})
        for i, parameter in enumerate(parameters)
    }
    memory = io.BytesIO()
    with h5netcdf.File(memory, "w") as file:
        for name, variables in (("posterior", columns), ("sample_stats", facts)):
            group = file.create_group(name)
            group.dimensions = axes = dict(zip(("chain", "draw"), shape, strict=True))
            for axis, size in axes.items():
                group.create_variable(axis, (axis,), data=np.arange(size))
            for label, (values, attributes) in variables.items():
                variable = group.create_variable(label, tuple(axes), data=values.reshape(shape))
                variable.attrs.update(attributes)
    path.write_bytes(memory.getvalue())


def write_lenstool(
    own: Target,
    samples: Doubles,
    scores: Chi2,
    best: Doubles,
    summary: dict[str, Any],
    folder: Path,
) -> None:
    model, space = own.likelihood.model, own.space
    samples = space.into_priors(samples)
    model.write_bayes(folder / "bayes.dat", samples, scores.chi2, scores.log_likelihood)
    model.write_best(folder / "best.par", best, summary["chi2"], summary["log_evidence"])
    own.likelihood.client.write_chires(model, folder / "chires.dat", best, method=own.method)
    (folder / FOLDER_MODEL).parent.mkdir()
    model.write(folder / FOLDER_MODEL, space.into_priors(best))


def write_bestopt(own: Target, best: Doubles, summary: dict[str, Any], folder: Path) -> None:
    priors = []
    for entry, kind in zip(summary["parameters"], own.space.kinds, strict=False):
        width = 3 * entry["std"] + 1e-12
        if kind not in ("x", "y", "angle") and entry["median"]:
            width = min(width, abs(entry["median"]))
        priors.append(Gaussian(entry["median"], width))
    remarks = {"chi2": summary["chi2"], "log_evidence": summary["log_evidence"]}
    own.likelihood.model.write(folder / "bestopt.par", best, priors=priors, **remarks)


def publish(
    folder: Path, painter: Painter, write: Callable[[Path], dict[str, Any]]
) -> dict[str, Any]:
    """`write` fills a hidden folder, and returns the summary. Nothing in `folder` is replaced until
    every file has been made."""
    with staged(folder) as staging:
        try:
            summary = write(staging)
            (staging / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
        finally:
            problem = painter.wait()
        for path in list(filter(Path.is_file, staging.rglob("*"))):
            path.replace(folder / path.relative_to(staging))
    if problem:
        raise exception("file", f"the results are in {folder}, but not all pictures ({problem})")
    return summary
