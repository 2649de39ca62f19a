"""A connection to a daemon, and waiting for its calls."""

import contextlib
import ctypes
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from ctypes import byref
from typing import TypeVar

import numpy as np

from . import _library as c
from ._library import FilePath, lib
from .errors import check, exception

Size = int | tuple[int, int]
Self = TypeVar("Self", bound="Connection")
_MAX_SIDE = 65536
_LOG = logging.getLogger("lensd")


def choice(name: str, value: str | None, choices: Sequence[str | None]) -> int:
    if value not in choices:
        raise exception("invalid", f"{name} is {value!r}, but must be one of {choices}")
    return choices.index(value)


def sides_of(size: Size) -> tuple[int, int]:
    sides = np.broadcast_to(size, 2)
    if sides.dtype.kind not in "iu" or sides.min() < 1 or sides.max() > _MAX_SIDE:
        raise exception("invalid", f"size is {size}, but must be whole, from 1 to {_MAX_SIDE}")
    return int(sides[0]), int(sides[1])


class Connection:
    def __init__(
        self,
        endpoint: str | None = None,
        *,
        name: str | None = None,
        key: FilePath | None = None,
        server_key: FilePath | None = None,
        timeout: float | None = None,
        deadline: float | None = None,
    ) -> None:
        error = c.Error()
        texts = [c.encode(text) for text in (endpoint, name, key, server_key)]
        options = c.ClientOptions(
            ctypes.sizeof(c.ClientOptions), *texts, timeout or 0, deadline or 0
        )
        self._handle = lib.lensd_connect(byref(options), byref(error))
        check(error)
        self._closer = weakref.finalize(self, lib.lensd_disconnect, self._handle)
        self._closer.atexit = False  # a thread may still be in a call; the daemon leaves with us
        self._locks: dict[int, threading.Lock] = {}
        self.endpoint = os.fsdecode(lib.lensd_endpoint(self._handle))
        self.is_private = bool(lib.lensd_is_private(self._handle))
        given = {"--endpoint": self.endpoint, "--key": key, "--server-key": server_key}
        self._flags = [word for pair in given.items() if pair[1] for word in map(str, pair)]
        if self.is_private:
            _LOG.warning("lensd: no service is running, so a private daemon was started")

    def _lock(self) -> threading.Lock:
        """A lock for each process: one that was held during a fork is never released."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    @contextlib.contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock():
            if not self._closer.alive:
                raise exception("invalid", "the client is closed")
            yield

    def close(self) -> None:
        """Disconnects. Leaving a `with` block does this too."""
        with self._lock():
            self._closer()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _call(self, start: Callable[..., int], *arguments: object) -> c.Report:
        """Waits in short steps, between which Python handles signals. Ending a call cancels it."""
        error, report, call = c.Error(), c.Report(), None
        with self._using():
            try:
                call = start(self._handle, *arguments, byref(error))
                while call and lib.lensd_wait(call, 0.1, byref(report), byref(error)) == c.PENDING:
                    pass
            finally:
                lib.lensd_end(call)
        check(error)
        return report
