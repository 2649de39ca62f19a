"""The command line of lensd-fit."""

import argparse
import contextlib
import fcntl
import functools
import json
import multiprocessing
import os
import shutil
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from ..errors import LensdError, exception
from ..likelihood import Likelihood
from ..model import Model
from .store.checkpoint import CHAIN_FILE, HEADER_FILE
from .store.draws import DRAWS_FILE

RESULTS = (
    *("bayes.dat", "best.par", "bestopt.par", "chires.dat", "posterior.nc", "summary.json"),
    *(f"{name}.{kind}" for name in ("corner", "cluster", "traces") for kind in ("png", "pdf")),
)
STAGING = f".writing-{os.getpid()}-"


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _seed(text: str) -> int:
    return 0 if text == "0" else _count(text)


def _chains(text: str) -> int:
    if not 4 <= _count(text) <= 64:
        raise argparse.ArgumentTypeError(f"{text} is not from 4 to 64")
    return int(text)


def _softening(text: str) -> float:
    if not 1e-6 <= float(text) <= 10:
        raise argparse.ArgumentTypeError(f"{text} is not from 1e-6 to 10")
    return float(text)


def _sigma(text: str) -> float | str:
    return text if text == "fit" else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lensd-fit",
        description="Fits a LENSTOOL parameter file: finds its modes, samples with NUTS until the "
        "chains have converged, and writes the posterior, the best model and pictures. After an "
        "interruption, the same command resumes.",
    )
    add = parser.add_argument
    add("model", type=Path, metavar="INPUT.par")
    add("-o", "--output", type=Path, metavar="FOLDER", help="for the results (INPUT-fit)")
    add("--sampler", choices=("nuts", "ensemble"), help="(nuts, unless the next two are given)")
    add("--steps", type=_count, help="of the ensemble, in all (until it converges, or 30000)")
    add("--walkers", type=_count, help="of the ensemble (4 for each parameter, at least 32)")
    add("--draws", type=_count, help="the most that each chain of NUTS may make (4000)")
    add("--chains", type=_chains, help="of NUTS (4, or up to 8 for several modes)")
    add("--starts", type=_count, default=32, help="of the search for the mode (32)")
    add("--seed", type=_seed, default=0, help="of the random numbers (0)")
    add(
        "--method",
        choices=("image", "source", "smooth", "tensor", "joint"),
        help="what to sample (joint); smooth, source and image are LENSTOOL's likelihoods",
    )
    add(
        "--softening",
        type=_softening,
        help="of joint and tensor (0.03), smooth (0.03, or 0.1 for a poor fit) or source (0.02)",
    )
    add("--images", type=Path, metavar="FILE", help="the catalogue, in place of multfile")
    add(
        "--sigma",
        type=_sigma,
        metavar="ARCSEC",
        help="in place of sigposArcsec; or fit, to sample a factor on all the images' errors",
    )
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
    for chain in (folder / CHAIN_FILE, folder / DRAWS_FILE):
        if chain.exists() and not (folder / HEADER_FILE).exists() and not options.restart:
            raise exception("file", f"{chain} has no {HEADER_FILE}; --restart discards it")
    inputs = [path for path in (options.model, options.images) if path]
    for path in inputs:
        if path.resolve().parent == folder.resolve() and path.name.startswith(
            (*RESULTS, "bestopt-")
        ):
            raise exception("file", f"the results would replace {path}: name another --output")


@contextlib.contextmanager
def _progress(quiet: bool) -> Iterator[Callable[[int, str], None]]:
    """A counter on a terminal, and nothing elsewhere."""
    drawn = 0.0

    def show(count: int, stage: str) -> None:
        nonlocal drawn
        if not quiet and sys.stderr.isatty() and time.monotonic() > drawn + 0.2:
            print(f"\r\033[K{stage}: {count}", end="", file=sys.stderr, flush=True)
            drawn = time.monotonic()

    try:
        yield show
    finally:
        if drawn:
            print("\r\033[K", end="", file=sys.stderr)


def _print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(f"{'parameter':<22}{'best':>12}{'median':>12}{'-':>10}{'+':>10}")
    for entry in summary["parameters"]:
        print(
            "{name:<22}{best:>12.5g}{median:>12.5g}{minus:>10.2g}{plus:>10.2g}  {unit}".format(
                **entry
            )
        )
    print(
        "\nchi2 {chi2:.2f} over {images} images, for {dof} degrees of freedom; rms {rms:.3f} "
        "arcsec; {lost} lost, {shared} shared".format(**summary)
    )
    how = "Sampled the {method} chi2 with {chains} ".format(**summary)
    if summary["sampler"] == "nuts":
        print(how + "chains of NUTS: {samples} draws, {divergences} divergent".format(**summary))
    else:
        print(how + "walkers: {steps} steps, acceptance {acceptance:.2f}".format(**summary))
    if scale := summary["error_scale"]:
        print(
            "The errors are {median:.2f} (+{plus:.2f} -{minus:.2f}) times those stated".format(
                **scale
            )
        )
    elif summary["softening"] and None not in summary["chi2_excess"]:
        print(
            "The file's own chi2 exceeds the sampled one by {1:.2f} (68% of draws: {0:.2f} to "
            "{2:.2f})".format(*summary["chi2_excess"])
        )
    if summary["log_evidence"] is not None:
        print("ln(Evidence) {log_evidence:.2f} +- {log_evidence_error:.2f}".format(**summary))
    print(f"Wrote the results and pictures in {folder}")


def _fit(options: argparse.Namespace, folder: Path) -> None:
    start = time.monotonic()
    sigma = None if options.sigma == "fit" else options.sigma
    model = Model.read(options.model, images=options.images, sigma=sigma)
    if not model.parameters:
        raise exception("invalid", f"{options.model} has no free parameter: give it limits")
    method = options.method if options.method in ("image", "source") else None
    likelihood = Likelihood(model, options.endpoint, method=method, name="lensd-fit")
    likelihood.chi2(model.stated)  # a bad model or endpoint fails before a folder is made
    _claim(folder, options)

    # These take seconds to import, which --help and a bad file should not wait for.
    from threadpoolctl import threadpool_limits

    from .report.results import write_results
    from .runs import Run

    threadpool_limits(1, "blas")  # the matrices are small, and the daemon needs the cores
    with _progress(options.quiet) as show:
        fit = Run(likelihood, folder, options, _note, show).fit()
    summary = write_results(fit, folder, options.model.name, STAGING)
    if options.json:
        print(json.dumps(summary))
    else:
        _print_summary(summary, folder)
    for warning in summary["warnings"]:
        _note(f"warning: {warning}")
    convergence = fit.posterior.convergence
    _note(f"{convergence}; {fit.posterior.steps} steps, {time.monotonic() - start:.0f} s")
    if not convergence.converged and len(summary["modes"]) > 1 and not fit.posterior.mixture:
        _note("the modes' shares are unknown: allow more --draws, or narrow the priors to each")
    elif not convergence.converged:
        more = "--draws" if summary["sampler"] == "nuts" else "--steps"
        _note(f"the uncertainties cannot be trusted yet: go on with --overwrite and more {more}")


def _leave(folder: Path, *_: object) -> NoReturn:
    """Ends the process here, since a library may swallow an exception or be in a long call. What
    is on disk can be resumed at any moment."""
    for child in multiprocessing.active_children():
        child.kill()
        child.join()
    for staging in folder.glob(f"{STAGING}*"):
        shutil.rmtree(staging, ignore_errors=True)
    start = b"\r\033[K" if os.isatty(2) else b""
    os.write(2, start + b"lensd-fit: interrupted; the same command resumes\n")
    os._exit(130)


def main() -> int:
    options = _parser().parse_args()
    folder = options.output or Path(f"{options.model.stem}-fit")
    warnings.showwarning = lambda message, *_, **__: _note(f"warning: {message}")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, functools.partial(_leave, folder))
    try:
        _fit(options, folder)
    except (LensdError, OSError) as problem:
        _note(problem)
        return 1
    return 0
