"""The wheel's commands: each hands over to the compiled program inside the package."""

import os
import signal
import sys
from pathlib import Path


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
