"""Exceptions. Each is a LensdError, and also the built-in exception that fits it."""

from ._library import Error, lib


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
