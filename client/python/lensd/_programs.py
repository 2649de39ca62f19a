"""The wheel's commands: each hands over to the compiled program inside the package."""

import os
import shutil
import signal
import sys
from pathlib import Path


def find_program(name: str) -> str:
    """The wheel's, a checkout's, or the system's."""
    package = Path(__file__).resolve().parent
    places = package / "bin" / name, package.parent.parent.parent / "build/bin" / name
    return next((str(place) for place in places if place.exists()), shutil.which(name) or name)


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
