"""`Model.fit` and `Model.validate`."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._library import FilePath
from ..errors import ModelWarning, exception
from ..model import Model, plain_file
from ..result import FitResult
from . import whole
from .options import Options
from .progress import Progress


def _options(sigma: str | None, options: dict[str, Any]) -> Options:
    if sigma not in (None, "fit"):
        raise exception("invalid", 'sigma can only be "fit": Model.read takes a number')
    if options.get("heavy_tails") is True:
        options = options | {"heavy_tails": 4}
    return Options(fit_sigma=bool(sigma), **options)


def _plain(model: Model) -> Model:
    """The model of a flexible fit's folder is fitted again without its additions."""
    files = model.files
    return Model.read(plain_file(files[0])) if files and plain_file(files[0]) != files[0] else model


def fit(
    model: Model,
    folder: FilePath | None,
    endpoint: str | None,
    sigma: str | None,
    quiet: bool,
    connection: dict[str, Any],
    executor: Executor | None,
    options: dict[str, Any],
) -> FitResult:
    chosen, model = _options(sigma, options), _plain(model)
    title = model.files[0].name if model.files else "The model"
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(os.fsdecode(folder or scratch))
        summary = whole.fit(
            model, path, chosen, Progress(quiet), endpoint, title, executor, **connection
        )
        result = FitResult.read(
            path, None if "flexible" in summary or chosen.heavy_tails else model
        )
    for note in summary["warnings"] + [summary["verdict"]] * (not result.converged):
        warnings.warn(note, ModelWarning, stacklevel=3)
    return result if folder else replace(result, folder=None)


def validate(
    model: Model,
    endpoints: Sequence[str] | str,
    sigma: str | None,
    quiet: bool,
    connection: dict[str, Any],
    executor: Executor | None,
    options: dict[str, Any],
) -> dict[str, Any]:
    chosen = _options(sigma, options | {"validate": True})
    endpoints = [endpoints] if isinstance(endpoints, str) else endpoints
    return whole.cross_validate(
        _plain(model), chosen, Progress(quiet), endpoints, executor, **connection
    )
