"""Whole fits, and whether their intervals are honest: fits.py [PART]...

LENSD_BENCH_SEEDS is the number of seeds for each cluster (3). LENSD_BENCH_RELEASE names the source
of an earlier release, built in its own build/, which is then timed on the published clusters too.
"""

import itertools
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import lensd
import mocks
from fitting import Timed, compare, fit, offsets
from intervals import check_coverage
from measure import DATA, report
from sharing import time_sharing

CLUSTERS = {
    "s1063": ("abell-s1063/SMACS2248_HFF_NE.par", 6),
    "a2744": ("abell2744/as-run.par", 8),
    "smacs": ("smacs0723/input.par", 25),
    "a370": ("abell370/A370_multiplane.par", 60),
}
OTHERS = ("sharing", "samplers", "critical", "ridge", "copies", "coverage")
SEEDS = int(os.environ.get("LENSD_BENCH_SEEDS", 3))
RELEASE = Path(name) if (name := os.environ.get("LENSD_BENCH_RELEASE")) else None


def time_cluster(
    name: str, path: Path, target: float | None, folder: Path, seeds: int = SEEDS
) -> list[Timed]:
    fits = [fit(path, folder / name, "--seed", seed) for seed in range(seeds)]
    slowest = max(each.seconds for each in fits)
    report(f"{name}: converged, the slowest of {seeds} seeds, seconds", slowest, target)
    for one, other in itertools.pairwise(fits):
        compare("two seeds", lensd.Model.read(path), one.draws, other.draws, 0.3)
    return fits


def time_published(name: str, path: Path, target: float, folder: Path) -> None:
    slowest = max(each.seconds for each in time_cluster(name, path, target, folder))
    if RELEASE:
        before = fit(path, folder / "release", release=RELEASE).seconds
        report(f"{name}: that, times the release's with one seed", slowest / before, 0.25)


def compare_samplers(path: Path, folder: Path) -> None:
    """On one likelihood each. Release a041983 samples with nutpie."""
    model, smooth = lensd.Model.read(path), ("--method", "smooth")
    ours = fit(path, folder / "ours").draws
    compare(
        "the ensemble", model, ours, fit(path, folder / "other", "--sampler", "ensemble").draws, 0.3
    )
    ours = fit(path, folder / "ours", *smooth).draws
    compare("the published chain", model, ours, model.read_bayes(path.with_name("bayes.dat"))[0])
    if RELEASE:
        theirs = fit(path, folder / "release", *smooth, release=RELEASE).draws
        compare("the release", model, ours, theirs, 0.3)


def time_mock(
    name: str, model: lensd.Model, truth: mocks.Array, target: float | None, folder: Path
) -> None:
    model.write(folder / "mock.par")
    print(f"  {model}")
    draws = np.vstack(
        [each.draws for each in time_cluster(name, folder / "mock.par", target, folder)]
    )
    written = lensd.Model.read(folder / "mock.par")
    truth = truth[[model.parameter_names.index(name) for name in written.parameter_names]]
    report_truth(offsets(written, draws, truth))


def report_truth(errors: mocks.Array) -> None:
    pulls = errors.mean(0) / errors.std(0)
    report("the rms of its means from the truth, sigmas", np.sqrt(np.mean(pulls**2)))


def time_copies(folder: Path) -> None:
    path, truth = mocks.copies(12, folder)
    done = time_cluster("copies", path, 600, folder, 1)[0]
    report("its largest process, MB", done.megabytes, 1000)
    report_truth(offsets(lensd.Model.read(path), done.draws, truth))


def main(parts: list[str], folder: Path) -> None:
    for name, (file, target) in CLUSTERS.items():
        if DATA and name in parts:
            time_published(name, DATA / file, target, folder)
        if DATA and name in parts and "sharing" in parts:
            time_sharing(name, DATA / file, folder)
    if DATA and "samplers" in parts:
        compare_samplers(DATA / CLUSTERS["s1063"][0], folder)
    with lensd.Client() as client:
        if "critical" in parts:
            time_mock("critical", *mocks.large(client, -1), None, folder)
        if "ridge" in parts:
            time_mock("ridge", *mocks.ridge(client), 120, folder)
    if "copies" in parts:
        time_copies(folder)
    if "coverage" in parts:
        for method, excess in (("joint", 1), ("joint", 3), ("smooth", 1)):
            check_coverage(folder, method, excess)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lensd.ModelWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or [*CLUSTERS, *OTHERS], Path(scratch))
