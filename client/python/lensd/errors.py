"""Exceptions. Each is a LensdError, and also the built-in exception that fits it."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from ._library import Error, Warn, lib


class LensdError(Exception):
    """`code` is the protocol's name for the failure, such as "limit"."""

    code = "unknown"


class InvalidInput(LensdError, ValueError):
    """A model, file or request is wrong, unsupported, or past a limit."""


class FileError(LensdError, OSError):
    """A file cannot be read or written."""


class AuthenticationError(LensdError, PermissionError):
    """The daemon refused our key."""


class Timeout(LensdError, TimeoutError):
    """A deadline passed, or the daemon stayed busy."""


class Unreachable(Timeout, ConnectionError):
    """The daemon did not answer in time."""


class ModelWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


_CLASSES: dict[str, type[LensdError]] = {
    "malformed": InvalidInput,
    "invalid": InvalidInput,
    "limit": InvalidInput,
    "unsupported": InvalidInput,
    "tolerance": InvalidInput,
    "file": FileError,
    "denied": AuthenticationError,
    "deadline": Timeout,
    "busy": Timeout,
    "unreachable": Unreachable,
}


def exception(code: str, message: str) -> LensdError:
    made = _CLASSES.get(code, LensdError)(message)
    made.code = code
    return made


def check(error: Error) -> None:
    """Raises what the library put in a struct that was zero before the call."""
    if error.code:
        raise exception(lib.lensd_error_name(error.code).decode(), error.message.decode())


def warn_caller(message: str) -> None:
    """A ModelWarning, at the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "lensd",
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextlib.contextmanager
def collect_warnings() -> Iterator[Any]:
    """A callback for the library, whose messages are given as warnings once it has succeeded."""
    notes: list[bytes] = []
    yield Warn(lambda _, note: notes.append(note))
    for note in notes:
        warn_caller(note.decode(errors="replace"))
