"""Whole fits, and whether their intervals are honest: fits.py [PART]...

LENSD_BENCH_SEEDS is the number of seeds for each cluster (3).
"""

import argparse
import itertools
import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import lensd
import mocks
from lensd.fit.runs import Run
from measure import DATA, report, run

CLUSTERS = {
    "s1063": ("abell-s1063/SMACS2248_HFF_NE.par", 20),
    "a2744": ("abell2744/as-run.par", 60),
    "smacs": ("smacs0723/input.par", 180),
    "a370": ("abell370/A370_multiplane.par", None),
}
SEEDS = int(os.environ.get("LENSD_BENCH_SEEDS", 3))
MOCKS = 100


def fit(path: Path, folder: Path, *options: object) -> dict[str, Any]:
    start = time.perf_counter()
    summary: dict[str, Any] = json.loads(
        run(
            sys.executable,
            "-m",
            "lensd.fit",
            path,
            "-o",
            folder,
            "--json",
            "--overwrite",
            "--restart",
            *options,
        )
    )
    summary["seconds"] = time.perf_counter() - start
    summary["draws"] = lensd.Model.read(path).read_bayes(folder / "bayes.dat")[0]
    print(
        "    {seconds:.0f} s: converged {converged}, R-hat {split_rhat}, size {ess_bulk}, "
        "chi2 {chi2:.2f}, "
        "{steps} steps, {evaluations} rows, {divergences} divergent".format(**summary),
        flush=True,
    )
    return summary


def offsets(model: lensd.Model, draws: mocks.Array, origin: mocks.Array) -> mocks.Array:
    """From a vector, with angles taken the short way round."""
    is_angle = np.array([parameter.unit == "deg" for parameter in model.parameters])
    return np.where(is_angle, (draws - origin + 90) % 180 - 90, draws - origin)


def compare(
    what: str, model: lensd.Model, ours: mocks.Array, theirs: mocks.Array, most: float | None = None
) -> None:
    ours, theirs = offsets(model, ours, ours[0]), offsets(model, theirs, ours[0])
    shifts, ratios = abs(ours.mean(0) - theirs.mean(0)) / ours.std(0), ours.std(0) / theirs.std(0)
    report(f"{what}: the largest shift of a mean, sigmas", shifts.max(), most)
    print(
        f"    the median shift is {np.median(shifts):.2f}; "
        f"widths are {ratios.min():.2f} to {ratios.max():.2f} of theirs, "
        f"median {np.median(ratios):.2f}"
    )


def time_cluster(name: str, path: Path, target: float | None, folder: Path) -> mocks.Array:
    fits = [fit(path, folder, "--seed", seed) for seed in range(SEEDS)]
    slowest = max(each["seconds"] if each["converged"] else np.inf for each in fits)
    report(f"{name}: converged, the slowest of {SEEDS} seeds, seconds", slowest, target)
    for one, other in itertools.pairwise(fits):
        compare("two seeds", lensd.Model.read(path), one["draws"], other["draws"], 0.3)
    return np.vstack([each["draws"] for each in fits])


def time_mock(forme: int, folder: Path) -> None:
    with lensd.Client() as client:
        model, truth = mocks.large(client, forme)
    model.write(folder / "mock.par")
    name = f"{model.image_count} images, {len(truth)} parameters, forme {forme}"
    draws = time_cluster(name, folder / "mock.par", 280, folder / "fit")
    written = lensd.Model.read(folder / "mock.par")
    truth = truth[[model.parameter_names.index(name) for name in written.parameter_names]]
    report_truth("its means", offsets(written, draws, truth))
    if forme < 0:
        draws = fit(folder / "mock.par", folder / "fit", "--method", "tensor")["draws"]
        report_truth("the means by tensor", offsets(written, draws, truth))


def report_truth(what: str, errors: mocks.Array) -> None:
    pulls = errors.mean(0) / errors.std(0)
    report(f"the rms of {what} from the truth, sigmas", np.sqrt(np.mean(pulls**2)))


def time_engine(path: Path, folder: Path) -> None:
    """The rest is Python and the socket: imports, the sampler, the pictures."""
    with lensd.Client() as client:
        before = client.status()["engine_seconds"]
        seconds = fit(path, folder, "--endpoint", client.endpoint)["seconds"]
        engine = client.status()["engine_seconds"] - before
    report("the engine's share of the whole command", engine / seconds)


def report_coverage(ranks: mocks.Array, most: float | None) -> None:
    """Of mocks x parameters: the share of the draws that lie below the truth."""
    for share in (0.68, 0.95):
        covered = (abs(ranks - 0.5) < share / 2).mean(axis=1)
        error = covered.std() / np.sqrt(len(ranks))
        what = f"{share:.0%} intervals cover {covered.mean():.1%} +- {error:.1%}"
        report(f"{what}: off by, in errors", abs(covered.mean() - share) / error, most)


def check_coverage(folder: Path, method: str, excess: float) -> None:
    """The samplers of lensd-fit, without its pictures."""
    ranks, converged = [], 0
    unset = dict.fromkeys(("sampler", "walkers", "steps", "draws", "chains", "softening"))
    with lensd.Client() as client:
        for seed in range(MOCKS):
            model, truth = mocks.small(client, seed, excess)
            options = argparse.Namespace(restart=True, starts=32, seed=seed, method=method, **unset)
            options.sigma = "fit" if excess > 1 else None
            likelihood = lensd.Likelihood(model, client.endpoint)
            done = Run(likelihood, folder, options, lambda _: None, lambda *_: None).fit()
            converged += done.posterior.convergence.converged
            draws = done.own.part(done.posterior.vectors).reshape(-1, len(truth))
            ranks.append((offsets(model, draws, truth) < 0).mean(0))
    errors = f"errors {excess} times those stated"
    report(f"of {MOCKS} mocks with {errors}, by {method}, converged", converged)
    report_coverage(np.array(ranks), 3)


def main(parts: list[str], folder: Path) -> None:
    for name, (file, target) in CLUSTERS.items():
        if DATA and name in parts:
            path = DATA / file
            draws = time_cluster(name, path, target, folder / name)
            if target:
                time_engine(path, folder / name)
            if name == "s1063":
                model = lensd.Model.read(path)
                compare(
                    "the published chain",
                    model,
                    draws,
                    model.read_bayes(path.with_name("bayes.dat"))[0],
                )
                compare(
                    "--method image",
                    model,
                    draws,
                    fit(path, folder / name, "--method", "image")["draws"],
                )
    for part, forme in (("mock-image", -1), ("mock-source", 0)):
        if part in parts:
            time_mock(forme, folder)
    if "coverage" in parts:
        for method, excess in (("joint", 1), ("joint", 3), ("smooth", 1)):
            check_coverage(folder, method, excess)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lensd.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or [*CLUSTERS, "mock-image", "mock-source", "coverage"], Path(scratch))
