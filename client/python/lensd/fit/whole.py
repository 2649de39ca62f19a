"""A whole fit, from a model to a folder of results. The command and `Model.fit` both run this."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import columns
from ..errors import exception
from ..likelihood import Likelihood
from ..model import Model
from .options import STARTS, Options
from .progress import Progress
from .report.painter import Painter

# The modules that are imported inside functions take a while, which --help and a bad file should
# not wait for.


def _likelihood(
    model: Model, options: Options, endpoint: str | None, title: str, connection: dict[str, Any]
) -> Likelihood:
    if not model.parameters:
        raise exception("invalid", f"{title} has no free parameter: give it limits")
    if options.heavy_tails:
        model = model.with_table("tails", [options.heavy_tails])
    method = options.method if options.method in ("image", "source") else None
    return Likelihood(model, endpoint, method=method, **{"name": "lensd-fit", **connection})


def _by_chains(
    likelihood: Likelihood,
    folder: Path,
    options: Options,
    progress: Progress,
    painter: Painter,
    title: str,
    executor: Executor | None,
) -> dict[str, Any]:
    from .flexible.run import plain_target, prepare
    from .report.results import write_results
    from .runs import Run
    from .validation import validate

    done, more = Run(likelihood, folder, options, progress).fit(), {}
    if options.validate:
        plain = plain_target(likelihood, None, None)
        options = replace(options, fit_sigma=done.fits_errors)
        problem = prepare(likelihood.model, done.own.part(done.modes[0]), options)
        more["validation"] = validate(plain, *problem, progress, options.folds, done.seed, executor)
    progress.show("writing the results")
    return write_results(done, folder, title, painter, more)


def _flexibly(
    likelihood: Likelihood,
    folder: Path,
    options: Options,
    progress: Progress,
    painter: Painter,
    title: str,
    executor: Executor | None,
) -> dict[str, Any]:
    from .flexible.run import FlexibleRun
    from .report.flexible import write_results
    from .validation import validate

    done, more = FlexibleRun(likelihood, folder, options, progress).fit(), {}
    if options.validate:
        problem = done.plain, done.problem.additions, done.problem.choices
        more["validation"] = validate(*problem, progress, options.folds, done.header.seed, executor)
    progress.show("writing the results")
    return write_results(done, folder, title, painter, more)


def fit(
    model: Model,
    folder: Path,
    options: Options,
    progress: Progress,
    endpoint: str | None = None,
    title: str = "The model",
    executor: Executor | None = None,
    **connection: Any,
) -> dict[str, Any]:
    """Returns the summary."""
    likelihood = _likelihood(model, options, endpoint, title, connection)
    with contextlib.closing(Painter(options.background)) as painter, ThreadPoolExecutor(1) as pool:
        # Meanwhile the daemon builds its tables. A bad model or endpoint makes no folder.
        first = likelihood.of(likelihood.model, "tensor", None) if options.flexible else likelihood
        trial = pool.submit(first.chi2, model.stated)
        from threadpoolctl import threadpool_limits

        from .report.scene import frame, resample
        from .runs import check_daemon
        from .store.folder import claimed
        from .store.refits import holds_flexible_fit
        from .validation import split

        trial.result()
        check_daemon(likelihood)
        if options.background:
            resample(options.background, model.reference, frame(model))
        if options.validate:
            split(model.table(columns.IMAGES)[:, 0], 1)
        # The matrices are small, and the daemon needs the cores.
        with claimed(folder, model, options), threadpool_limits(1, "blas"):
            resumes = not options.restart and holds_flexible_fit(folder)
            options = replace(options, flexible=options.flexible or resumes)
            options.check_together()
            try:
                run = _flexibly if options.flexible else _by_chains
                return run(likelihood, folder, options, progress, painter, title, executor)
            finally:
                progress.clear()


def cross_validate(
    model: Model,
    options: Options,
    progress: Progress,
    endpoints: Sequence[str],
    executor: Executor | None,
    **connection: Any,
) -> dict[str, Any]:
    """With no fit of all the images but the search for their mode."""
    from .flexible.run import plain_target, prepare
    from .search.modes import find_modes
    from .validation import validate

    options.check_together()
    likelihood = _likelihood(model, options, next(iter(endpoints), None), "The model", connection)
    plain, seed = plain_target(likelihood, options.method, options.softening), options.seed or 0
    try:
        search = find_modes(plain, options.starts or STARTS, np.random.default_rng(seed), progress)
        problem = prepare(likelihood.model, plain.space.vectors(search.modes[0].unit), options)
        return validate(plain, *problem, progress, options.folds, seed, executor, endpoints)
    finally:
        progress.clear()
