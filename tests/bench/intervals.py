"""Whether the intervals of fits hold the truth as often as they should."""

import io
from pathlib import Path

import numpy as np

import lensd
import mocks
from fitting import offsets
from lensd.fit.options import Options
from lensd.fit.progress import Progress
from lensd.fit.runs import Run
from measure import report

MOCKS = 100


def report_coverage(ranks: mocks.Array, most: float | None) -> None:
    """Of mocks x parameters: the share of the draws that lie below the truth."""
    for share in (0.68, 0.95):
        covered = (abs(ranks - 0.5) < share / 2).mean(axis=1)
        error = covered.std() / np.sqrt(len(ranks))
        what = f"{share:.0%} intervals cover {covered.mean():.1%} +- {error:.1%}"
        report(f"{what}: off by, in errors", abs(covered.mean() - share) / error, most)


def check_coverage(folder: Path, method: str, excess: float) -> None:
    """The sampler of lensd-fit, without its pictures."""
    ranks, converged = [], 0
    with lensd.Client() as client:
        for seed in range(MOCKS):
            model, truth = mocks.small(client, seed, excess)
            options = Options(method=method, fit_sigma=excess > 1, seed=seed, restart=True)
            likelihood = lensd.Likelihood(model, client.endpoint)
            done = Run(likelihood, folder, options, Progress(stream=io.StringIO())).fit()
            converged += done.posterior.convergence.converged
            draws = done.own.part(done.posterior.vectors).reshape(-1, len(truth))
            ranks.append((offsets(model, draws, truth) < 0).mean(0))
    what = f"of {MOCKS} mocks with errors {excess} times those stated, by {method}, converged"
    report(what, converged)
    report_coverage(np.array(ranks), 3 if method == "joint" else None)
