"""Draws a fit's pictures in other processes.

Loading Matplotlib takes as long as a small fit does, so one process starts on that at once. It then
forks for each picture.
"""

import contextlib
import importlib
import io
import multiprocessing
import os
import signal
import warnings
from multiprocessing.connection import Connection
from typing import Any

_PICTURES = {
    "cluster": "cluster_plot",
    "corner": "corner_plot",
    "traces": "corner_plot",
    "added": "added_plot",
}
_running: set[int] = set()


def _warm_up() -> None:
    from matplotlib.figure import Figure

    for module in _PICTURES.values():
        importlib.import_module(f"{__package__}.{module}")
    figure = Figure(figsize=(1, 1))
    figure.text(0, 0, r"$r_\mathrm{cut}$")
    figure.savefig(io.BytesIO(), format="png")


def _draw(name: str, arguments: tuple[Any, ...], problems: Connection) -> None:
    try:
        module = importlib.import_module(f"{__package__}.{_PICTURES[name]}")
        getattr(module, f"draw_{name}")(*arguments)
    except Exception as problem:
        problems.send(problem if isinstance(problem, OSError) else f"{name}: {problem!r}")


def _serve(theirs: Connection, ours: Connection) -> None:
    theirs.close()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        _warm_up()
        children = []
        while order := ours.recv():
            if not (child := os.fork()):
                _draw(order[0], order[1], ours)
                os._exit(0)
            children.append(child)
        if any([os.waitpid(child, 0)[1] for child in children]):  # noqa: C419 (waits for all)
            ours.send("a process that drew one has died")
        ours.send(None)
    except (EOFError, ConnectionError):
        pass
    os._exit(0)


class Painter:
    def __init__(self, background: str | None = None) -> None:
        self.background = background  # a FITS image, to show behind the cluster
        # A bare fork, since multiprocessing allows none in a pool's or Dask's workers.
        self._pipe, far = multiprocessing.Pipe()
        with warnings.catch_warnings(), far:
            warnings.simplefilter("ignore", DeprecationWarning)  # it uses nothing of other threads
            self._pid = os.fork()
            if not self._pid:
                try:
                    _serve(self._pipe, far)
                finally:
                    os._exit(1)
        _running.add(self._pid)

    def draw(self, name: str, *arguments: object) -> None:
        """Starts `draw_NAME`. If the painter has died, `wait` says so."""
        try:
            self._pipe.send((name, arguments))
        except ConnectionError:
            return

    def wait(self) -> str | None:
        """What went wrong, if anything. Trouble with the disk is raised."""
        try:
            self._pipe.send(None)
            problems = list(iter(self._pipe.recv, None))
        except (EOFError, ConnectionError):
            return "the process that draws them has died"
        for problem in problems:
            if isinstance(problem, OSError):
                raise problem
        return "; ".join(problems) or None

    def close(self) -> None:
        self._pipe.close()
        _stop(self._pid)


def _stop(pid: int) -> None:
    _running.discard(pid)
    with contextlib.suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def stop_all() -> None:
    for pid in list(_running):
        _stop(pid)
