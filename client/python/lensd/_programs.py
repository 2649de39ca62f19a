"""The wheel's commands: each hands over to the compiled program inside the package."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from .errors import exception, warn_caller


def find_program(name: str) -> str:
    """That beside $LENSD_LIBRARY, else the wheel's, a checkout's, or the system's."""
    package = Path(__file__).resolve().parent
    places = [package / "bin" / name, package.parent.parent.parent / "build/bin" / name]
    if library := os.environ.get("LENSD_LIBRARY"):
        places.insert(0, Path(library).parent.parent / "bin" / name)
    return next((str(place) for place in places if place.exists()), shutil.which(name) or name)


def run_lensctl(*arguments: object) -> str:
    """Returns its output. Its warnings become ModelWarnings, and its failure an exception."""
    command = [find_program("lensctl"), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise exception("invalid", done.stderr.strip().rpartition("lensctl: ")[2])
    for line in done.stderr.splitlines():
        if line.startswith("lensctl: warning: "):
            warn_caller(line.removeprefix("lensctl: warning: "))
    return done.stdout


def _run(name: str) -> None:
    program = Path(__file__).parent / "bin" / name
    if not program.exists():
        sys.exit(f"{name} is not in this installation, which has the client only")
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execv(program, [name, *sys.argv[1:]])


def lensd() -> None:
    _run("lensd")


def lensctl() -> None:
    _run("lensctl")
