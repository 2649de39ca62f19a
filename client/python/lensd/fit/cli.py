"""The command line of lensd-fit."""

import argparse
import fcntl
import json
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import LensdError, exception
from ..likelihood import Likelihood
from ..model import Model
from .checkpoint import FILES, FORMAT, Checkpoint, Header, priors_of

RESULTS = ("bayes.dat", "best.par", "corner.png", "cluster.png", "summary.json")
MOST_STEPS = 30000


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _seed(text: str) -> int:
    return 0 if text == "0" else _count(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lensd-fit",
        description="Fits a LENSTOOL parameter file: finds the mode, samples with emcee, and "
        f"writes {', '.join(RESULTS)}. After an interruption, the same command resumes.",
    )
    add = parser.add_argument
    add("model", type=Path, metavar="INPUT.par")
    add("-o", "--output", type=Path, metavar="FOLDER", help="for the results (INPUT-fit)")
    add("--steps", type=_count, help=f"in all (until it converges, or {MOST_STEPS})")
    add("--walkers", type=_count, help="of the ensemble (4 for each parameter, at least 32)")
    add("--starts", type=_count, default=32, help="of the search for the mode (32)")
    add("--seed", type=_seed, default=0, help="of the random numbers (0)")
    add("--method", choices=("image", "source"), help="in place of the file's forme")
    add("--images", type=Path, metavar="FILE", help="the catalogue, in place of multfile")
    add("--sigma", type=float, metavar="ARCSEC", help="in place of sigposArcsec")
    add("--endpoint", help="of the daemon ($LENSD_ENDPOINT, the service, or a private one)")
    add("--overwrite", action="store_true", help="replace results that are in the folder")
    add("--restart", action="store_true", help="discard the folder's chain, and start afresh")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def _note(message: object) -> None:
    print(f"lensd-fit: {message}", file=sys.stderr)


def _claim(folder: Path, options: argparse.Namespace) -> None:
    """Locks the folder until this process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise exception("file", f"another fit is running in {folder}") from None
    taken = [name for name in RESULTS if os.path.lexists(folder / name)]
    if taken and not options.overwrite:
        raise exception(
            "file",
            f"{folder} already has {', '.join(taken)}: name another --output, or add --overwrite",
        )
    if (folder / FILES[1]).exists() and not (folder / FILES[0]).exists() and not options.restart:
        raise exception("file", f"{folder / FILES[1]} has no {FILES[0]}; --restart discards it")


def _begin(likelihood: Likelihood, folder: Path, options: argparse.Namespace) -> Checkpoint:
    from .mode import find_mode
    from .sampling import first_step

    checkpoint = None if options.restart else Checkpoint.open(folder)
    if checkpoint:
        checkpoint.check_belongs_to(likelihood)
        header = checkpoint.header
        _note(f"resuming at step {checkpoint.steps}: {header.walkers} walkers, seed {header.seed}")
        return checkpoint
    walkers = options.walkers or max(4 * likelihood.ndim, 32)
    if walkers < 2 * likelihood.ndim + 2:
        raise exception("invalid", f"--walkers must be at least {2 * likelihood.ndim + 2}")
    random, start = np.random.default_rng(options.seed), time.monotonic()
    mode = find_mode(likelihood, options.starts, random, options.quiet)
    seconds = time.monotonic() - start
    _note(f"the mode has chi2 {likelihood.chi2(mode.vector).chi2:.2f}, after {seconds:.1f} s")
    header = Header(
        FORMAT,
        likelihood.parameter_names,
        priors_of(likelihood),
        options.seed,
        walkers,
        mode.vector.tolist(),
        seconds,
    )
    return Checkpoint.create(folder, header, first_step(likelihood, mode, walkers, random))


def _print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(f"{'parameter':<22}{'best':>12}{'median':>12}{'-':>10}{'+':>10}")
    for entry in summary["parameters"]:
        print(
            "{name:<22}{best:>12.5g}{median:>12.5g}{minus:>10.2g}{plus:>10.2g}  {unit}".format(
                **entry
            )
        )
    print(
        "\nchi2 {chi2:.2f} over {images} images; rms {rms:.3f} arcsec; {lost} lost, "
        "{shared} shared".format(**summary)
    )
    print(f"Wrote {', '.join(RESULTS)} in {folder}")


def _fit(options: argparse.Namespace) -> None:
    # These take seconds to import, which --help should not wait for.
    from .results import write_results
    from .sampling import sample

    start = time.monotonic()
    model = Model.read(options.model, images=options.images, sigma=options.sigma)
    if not model.parameters:
        raise exception("invalid", f"{options.model} has no free parameter: give it limits")
    likelihood = Likelihood(model, options.endpoint, method=options.method, name="lensd-fit")
    likelihood.chi2(model.stated)  # a bad model or endpoint fails before a folder is made
    folder = options.output or Path(f"{options.model.stem}-fit")
    _claim(folder, options)
    checkpoint = _begin(likelihood, folder, options)
    steps = options.steps or MOST_STEPS
    convergence = sample(likelihood, checkpoint, steps, not options.steps, options.quiet)
    summary = write_results(likelihood, checkpoint, convergence, options.model.name)
    if options.json:
        print(json.dumps(summary))
    else:
        _print_summary(summary, folder)
    _note(f"{convergence}; {convergence.steps} steps, {time.monotonic() - start:.0f} s")
    if not convergence.converged:
        _note("the uncertainties cannot be trusted yet: go on with --overwrite and more --steps")


def main() -> int:
    options = _parser().parse_args()
    warnings.showwarning = lambda message, *_, **__: _note(f"warning: {message}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _fit(options)
    except (LensdError, OSError) as problem:
        _note(problem)
        return 1
    except KeyboardInterrupt:
        _note("interrupted; the same command resumes")
        return 130
    return 0
