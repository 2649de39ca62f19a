"""Runs lensd-fit as a user does, and compares posteriors."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lensd
import mocks
from measure import report


@dataclass(frozen=True)
class Timed:
    summary: dict[str, Any]
    draws: mocks.Array
    seconds: float  # infinite unless it has converged
    megabytes: float  # of the largest process


def fit(path: Path, folder: Path, *options: object, release: Path | None = None) -> Timed:
    """`release` is an earlier one's source, built in its own build/."""
    environment = dict(os.environ)
    if release:
        environment["PYTHONPATH"] = str(release / "client/python")
        environment["LENSD_LIBRARY"] = str(release / "build/lib/liblensd.so")
    flags = "-o", folder, "--json", "--overwrite", "--restart", *options
    command = [sys.executable, "-m", "lensd.fit", str(path), *map(str, flags)]
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        assert process.stdout
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - start
    figures = "{verdict}; chi2 {chi2:.2f}, {steps} steps, {evaluations} rows".format_map(summary)
    print(f"    {seconds:.1f} s, {figures}", flush=True)
    draws = lensd.Model.read(folder if "flexible" in summary else path).read_bayes(
        folder / "bayes.dat"
    )[0]
    return Timed(summary, draws, seconds if summary["converged"] else np.inf, usage.ru_maxrss / 1e3)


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
