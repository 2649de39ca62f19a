"""A whole fit, from a model to a folder of results. The command and `Model.fit` both run this."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..errors import exception
from ..likelihood import Likelihood
from ..model import Model
from .options import Options
from .progress import Progress
from .report.painter import Painter


def fit(
    model: Model,
    folder: Path,
    options: Options,
    progress: Progress,
    endpoint: str | None = None,
    title: str = "The model",
    **connection: Any,
) -> dict[str, Any]:
    """Returns the summary."""
    if not model.parameters:
        raise exception("invalid", f"{title} has no free parameter: give it limits")
    method = options.method if options.method in ("image", "source") else None
    likelihood = Likelihood(model, endpoint, method=method, **{"name": "lensd-fit", **connection})
    with contextlib.closing(Painter()) as painter, ThreadPoolExecutor(1) as pool:
        # Meanwhile the daemon builds its tables. A bad model or endpoint makes no folder.
        trial = pool.submit(likelihood.chi2, model.stated)
        # These take a while to import, which --help and a bad file should not wait for.
        from threadpoolctl import threadpool_limits

        from .report.results import write_results
        from .runs import Run
        from .store.folder import claimed

        trial.result()
        run = Run(likelihood, folder, options, progress)
        # The matrices are small, and the daemon needs the cores.
        with claimed(folder, model, options), threadpool_limits(1, "blas"):
            try:
                done = run.fit()
                progress.show("writing the results")
                return write_results(done, folder, title, painter)
            finally:
                progress.clear()
