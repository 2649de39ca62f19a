"""The command line of lensd-fit."""

import argparse
import dataclasses
import functools
import json
import os
import shutil
import signal
import time
import warnings
from pathlib import Path
from typing import Any, NoReturn

from ..errors import LensdError
from ..model import Model, plain_file
from . import printing, whole
from .options import METHODS, SAMPLERS, Options
from .progress import Progress
from .report import painter

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130


def _sigma(text: str) -> float | str:
    return text if text == "fit" else float(text)


def _strength(text: str) -> float:
    return 0.0 if text == "off" else float(text)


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
    add(
        "--draws",
        type=int,
        help="the most that each chain of hmc may make (4000); of --flexible, all (400)",
    )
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
    add(
        "--candidates",
        default="",
        metavar="IDS",
        help="images to predict but not to fit, between commas",
    )
    add(
        "--heavy-tails",
        type=float,
        nargs="?",
        const=4.0,
        metavar="NU",
        help="Student's t for the errors of positions, with NU degrees of freedom (4)",
    )
    add("--validate", action="store_true", help="leave images out, fit again, and predict them")
    add("--folds", type=int, help="of --validate (10)")
    add("--background", metavar="IMAGE.fits", help="to show behind the cluster's picture")
    add("--columns", metavar="mag=NAME,...", help="which columns of the catalogues to read")
    add("--endpoint", help="of the daemon ($LENSD_ENDPOINT, the service, or a private one)")
    add("--overwrite", action="store_true", help="replace results that are in the folder")
    add("--restart", action="store_true", help="discard the folder's chain, and start afresh")
    add("--require-convergence", action="store_true", help="exit with 3 if it has not converged")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("allowing for mass that the model lacks").add_argument
    add(
        "--flexible",
        action="store_true",
        help="add a smooth field, scatter of the members, a sheet and a fitted noise",
    )
    add("--field", type=_strength, metavar="KAPPA", help="fix the field's rms, or off (fitted)")
    add("--scatter", type=_strength, metavar="S", help="fix that of ln v_disp, or off (fitted)")
    add("--sheet", type=_strength, metavar="KAPPA", help="the width of its prior, or off (0.1)")
    add("--noise", type=float, metavar="ARCSEC", help="fix the images' median error (fitted)")
    add("--astrometry", type=float, metavar="ARCSEC", help="the least fitted noise (0.03)")
    return parser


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
        more = "--steps" if summary["sampler"] == "ensemble" else "--draws"
        progress.note(
            f"the uncertainties cannot be trusted yet: go on with --overwrite and more {more}"
        )


def _fit(given: argparse.Namespace, folder: Path, options: Options, progress: Progress) -> int:
    start = time.monotonic()
    sigma = None if options.fit_sigma else given.sigma
    model = Model.read(
        plain_file(given.model),
        images=given.images,
        sigma=sigma,
        candidates=given.candidates,
        columns=given.columns,
    )
    summary = whole.fit(model, folder, options, progress, given.endpoint, given.model.name)
    if given.json:
        print(json.dumps(summary))
    else:
        print(*printing.lines(summary), f"Wrote the results and pictures in {folder}", sep="\n")
    _report(summary, time.monotonic() - start, progress)
    return NOT_CONVERGED if given.require_convergence and not summary["converged"] else 0


def _leave(folder: Path, restarted: bool, *_: object) -> NoReturn:
    """Ends the process here, since a library may swallow an exception or be in a long call. What
    is on disk can be resumed at any moment."""
    painter.stop_all()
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
    if given.flexible and given.noise is None and not given.fit_sigma:
        given.noise = given.sigma
    try:
        options = Options(**{f.name: getattr(given, f.name) for f in dataclasses.fields(Options)})
        if options.flexible:
            options.check_together()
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
