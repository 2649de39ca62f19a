"""Times whole commands, from their start to their exit, each with a private daemon."""

import functools
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import lensd
from daily import check_daily_jobs
from measure import DATA, LENSCTL, ROOT, best_time, report, run
from stalls import time_stalls

PAPER = ROOT / "examples/paper-cluster.par"
SIDE, RUNS = 6730, 3


def write_plainly(path: Path, size: int) -> None:
    piece = b"1" * (1 << 20)
    with path.open("wb", buffering=0) as file:
        for _ in range(size // len(piece)):
            file.write(piece)


def time_into_file(path: Path, work: Callable[[], object]) -> float:
    """Freeing an earlier file's pages is no part of making one."""
    times = []
    for _ in range(RUNS):
        path.unlink(missing_ok=True)
        times.append(best_time(work, 1))
    return min(times)


def time_maps(folder: Path, engine: float) -> None:
    """`engine` is the tree's time for the paper's map, with nothing else to do."""
    out = folder / "map.fits"
    command = LENSCTL, "gradient", PAPER, "--size", SIDE, "-o", out
    tree = *command, "--method", "tree", "--dtype", "f32"
    whole = time_into_file(out, functools.partial(run, *tree))
    plain = time_into_file(out, functools.partial(write_plainly, out, 8 * SIDE**2))
    report("the paper's map by the tree, as floats: the engine, seconds", engine)
    report("a plain write of as many bytes, seconds", plain)
    report("the whole command, seconds", whole)
    report("the same, times the sum of those two", whole / (engine + plain), 1.5)
    report(
        "the whole command in mixed precision, as doubles, seconds",
        time_into_file(out, functools.partial(run, *command)),
    )
    out.unlink()
    with lensd.Client() as client:
        ask = functools.partial(
            client.gradient, lensd.Model.read(PAPER), size=SIDE, method="tree", dtype=np.float32
        )
        seconds = best_time(ask, RUNS)
    report("the tree's map into NumPy, seconds", seconds)
    report(
        "only filling a new array of that size, seconds",
        best_time(lambda: np.ones((2, SIDE, SIDE), np.float32), RUNS),
    )
    report("into NumPy, times the engine's time", seconds / engine, 2)


def time_studies(folder: Path, cluster: Path) -> None:
    path, chain = cluster / "SMACS2248_HFF_NE.par", ("--bayes", cluster / "bayes.dat")
    reference, random = lensd.Model.read(path).reference, np.random.default_rng(0)
    assert reference
    rows = np.c_[
        np.arange(1000),
        reference + random.uniform(-0.02, 0.02, (1000, 2)),
        random.uniform(1, 8, 1000),
    ]
    np.savetxt(folder / "galaxies.csv", rows, "%.9g", ",", header="id,ra,dec,z", comments="")
    magnify = LENSCTL, "magnify", path, folder / "galaxies.csv", *chain, "-o", folder / "mu.csv"
    report(
        "1,000 galaxies by the 1,010 samples of Abell S1063, seconds",
        best_time(lambda: run(*magnify), RUNS),
        3,
    )
    options = "--kind", "magnification", "--z-source", 2, "--size", 1000, "--samples", 100
    percentiles = LENSCTL, "map", path, *chain, *options, "-o", folder / "mu.fits"
    report(
        "a 1000 x 1000 percentile map over 100 of them, seconds",
        best_time(lambda: run(*percentiles), 2),
        15,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        time_maps(Path(name), json.loads(os.environ["LENSD_BENCH_TREE_SECONDS"]))
        time_stalls(Path(name))
        if DATA:
            time_studies(Path(name), DATA / "abell-s1063")
            check_daily_jobs(DATA, Path(name))
