"""The command line of lensd-fit."""

import argparse
import dataclasses
import functools
import json
import multiprocessing
import os
import shutil
import signal
import time
import warnings
from pathlib import Path
from typing import Any, NoReturn

from ..errors import LensdError
from ..model import Model
from . import whole
from .options import METHODS, SAMPLERS, Options
from .progress import Progress

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _sigma(text: str) -> float | str:
    return text if text == "fit" else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lensd-fit",
        description="Fits a LENSTOOL parameter file: finds its modes, samples until the chains "
        "have converged, and writes the posterior, the best model and pictures. After an "
        "interruption, the same command resumes, without any --restart.",
        epilog="Exit status: 0 done, 1 failed, 2 wrong usage, 3 not converged under "
        "--require-convergence, 130 interrupted.",
    )
    add = parser.add_argument
    add("model", type=Path, metavar="INPUT.par", help="or a fit's folder")
    add("-o", "--output", type=Path, metavar="FOLDER", help="for the results (INPUT-fit)")
    add("--sampler", choices=SAMPLERS, help="(hmc, unless the next two are given; nuts means hmc)")
    add("--steps", type=int, help="of the ensemble, in all (until it converges, or 30000)")
    add("--walkers", type=int, help="of the ensemble (4 for each parameter, at least 32)")
    add("--draws", type=int, help="the most that each chain of hmc may make (4000)")
    add("--chains", type=int, help="of hmc (4, or more for several modes or many cores)")
    add("--starts", type=int, help="of the search for the mode (32)")
    add("--seed", type=int, help="of the random numbers (0)")
    add(
        "--method",
        choices=METHODS,
        help="what to sample (joint); smooth, source and image are LENSTOOL's likelihoods",
    )
    add(
        "--softening",
        type=float,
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
    add("--require-convergence", action="store_true", help="exit with 3 if it has not converged")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress")
    return parser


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
        print(
            how + "Hamiltonian chains: {samples} draws, {divergences} divergent".format(**summary)
        )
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
        mark = "" if summary["evidence_comparable"] else ", which is not comparable with others"
        print(
            "ln(Evidence) {log_evidence:.2f} +- {log_evidence_error:.2f}".format(**summary) + mark
        )
    print(f"Wrote the results and pictures in {folder}")


def _report(summary: dict[str, Any], seconds: float, progress: Progress) -> None:
    for warning in summary["warnings"]:
        progress.note(f"warning: {warning}")
    progress.note(f"{summary['verdict']}; {summary['steps']} steps, {seconds:.0f} s")
    if summary["converged"]:
        return
    if len(summary["modes"]) > 1 and "share" not in summary["modes"][0]:
        progress.note(
            "the modes' shares are unknown: allow more --draws, or narrow the priors to each"
        )
    else:
        more = "--draws" if summary["sampler"] == "nuts" else "--steps"
        progress.note(
            f"the uncertainties cannot be trusted yet: go on with --overwrite and more {more}"
        )


def _fit(given: argparse.Namespace, folder: Path, options: Options, progress: Progress) -> int:
    start = time.monotonic()
    sigma = None if options.fit_sigma else given.sigma
    model = Model.read(given.model, images=given.images, sigma=sigma)
    summary = whole.fit(model, folder, options, progress, given.endpoint, given.model.name)
    if given.json:
        print(json.dumps(summary))
    else:
        _print_summary(summary, folder)
    _report(summary, time.monotonic() - start, progress)
    return NOT_CONVERGED if given.require_convergence and not summary["converged"] else 0


def _leave(folder: Path, restarted: bool, *_: object) -> NoReturn:
    """Ends the process here, since a library may swallow an exception or be in a long call. What
    is on disk can be resumed at any moment."""
    for child in multiprocessing.active_children():
        child.kill()
        child.join()
    for staging in folder.glob(f".writing-{os.getpid()}-*"):
        shutil.rmtree(staging, ignore_errors=True)
    start = b"\r\033[K" if os.isatty(2) else b""
    how = b"the same command resumes" + b" if you leave out --restart" * restarted
    os.write(2, start + b"lensd-fit: interrupted; " + how + b"\n")
    os._exit(INTERRUPTED)


def main() -> int:
    parser = _parser()
    given = parser.parse_args()
    given.fit_sigma = given.sigma == "fit"
    try:
        options = Options(**{f.name: getattr(given, f.name) for f in dataclasses.fields(Options)})
    except LensdError as problem:
        parser.exit(2, f"lensd-fit: {problem}\n")
    folder = given.output or (
        given.model if given.model.is_dir() else Path(f"{given.model.stem}-fit")
    )
    progress = Progress(given.quiet)
    warnings.showwarning = lambda message, *_, **__: progress.note(f"warning: {message}")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, functools.partial(_leave, folder, options.restart))
    try:
        return _fit(given, folder, options, progress)
    except (LensdError, OSError) as problem:
        progress.note(problem)
    except MemoryError:
        progress.note("out of memory: ask for fewer --starts, --chains or --walkers")
    return FAILED
