"""Connections made when first needed: one for each thread and set of options.

With no endpoint named, a process has one private daemon at most, and its workers share that.
"""

import os
import threading
from typing import Any

from .client import Client

_threads = threading.local()
_locks: dict[int, threading.Lock] = {}
_default: list[Client] = []


def is_there(endpoint: str) -> bool:
    """False once a private daemon has left, and on any other machine."""
    return os.path.exists(endpoint.removeprefix("ipc://"))


def local_endpoint() -> str:
    """The system service, or this process's private daemon."""
    with _locks.setdefault(os.getpid(), threading.Lock()):
        if not _default or not is_there(_default[0].endpoint):
            _default[:] = [Client()]
        return _default[0].endpoint


def client_for(endpoint: str, options: dict[str, Any]) -> Client:
    clients: dict[tuple[Any, ...], Client] = vars(_threads).setdefault("clients", {})
    key = (endpoint, *options.items())
    if key not in clients:
        clients[key] = Client(endpoint, **options)
    return clients[key]
