"""Fits on a daemon of their own: from afar, side by side, and how busy they keep it."""

import asyncio
import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import lensd
from fitting import fit
from measure import LENSCTL, report

ROUND_TRIP = 0.02


@contextlib.contextmanager
def _daemon(socket: Path) -> Iterator[int]:
    command = [str(LENSCTL.with_name("lensd")), "--device", "cpu", "--bind", f"ipc://{socket}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            with lensd.Client(f"ipc://{socket}") as client:
                client.status()
            yield process.pid
        finally:
            process.terminate()


@contextlib.contextmanager
def _relay(near: Path, far: Path) -> Iterator[None]:
    """Delays every byte by half a round trip, each way."""
    loop = asyncio.new_event_loop()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                loop.call_later(ROUND_TRIP / 2, writer.write, data)
        loop.call_later(ROUND_TRIP, writer.close)

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_unix_connection(far)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = loop.run_until_complete(asyncio.start_unix_server(join, near))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        server.close()


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def time_sharing(name: str, path: Path, folder: Path) -> None:
    """The engine's share is from the first draw on disk to the last."""
    socket, near, draws = folder / "far", folder / "near", folder / name / "draws.f64"
    local = "--endpoint", f"ipc://{socket}"
    draws.unlink(missing_ok=True)
    with _daemon(socket) as pid, ThreadPoolExecutor(4) as pool:
        running, marks, size = pool.submit(fit, path, folder / name, *local), [], 0
        while not running.done():
            if draws.exists() and size != (size := draws.stat().st_size):
                marks.append((time.perf_counter(), _cpu_seconds(pid)))
            time.sleep(0.02)
        running.result()
        seconds, busy = np.subtract(marks[-1], marks[0])
        cores = len(os.sched_getaffinity(0))
        report(
            f"{name}: the cores' time that is not the engine's, while sampling",
            1 - busy / seconds / cores,
            0.15,
        )
        alone = fit(path, folder / name, *local).seconds  # with the tables built, as the next are
        with _relay(near, socket):
            afar = fit(path, folder / name, "--endpoint", f"ipc://{near}").seconds
        report(f"{name}: over a round trip of 20 ms, seconds more", afar - alone, 20)
        four = pool.map(lambda i: fit(path, folder / f"{name}-{i}", *local).seconds, range(4))
        report(f"{name}: the slowest of four at once, times one alone", max(four) / alone, 4.5)
