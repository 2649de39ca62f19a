"""How long other clients wait beside one request whose single row takes many seconds."""

import contextlib
import os
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import lensd
from lensd import Family, Halo, Members, Model, Uniform
from lensd._programs import find_program
from measure import report

WATCHED_SECONDS = 4
_MAIN = Halo(81, ellipticity=0.3, core=5, cut=300, v_disp=Uniform(600, 1200))
_random = np.random.default_rng(0)


def _cluster(families: int, halos: list[Halo], members: int = 0) -> Model:
    x, y = _random.uniform(-100, 100, (2, members))
    light = _random.uniform(19, 24, members)
    galaxies = [Members(x, y, light, 19, Uniform(50, 200), Uniform(2, 20), 0.03)] if members else []
    images = [Family(2.0, _random.uniform(-60, 60, (3, 2))) for _ in range(families)]
    return Model([_MAIN, *halos], members=galaxies, families=images, z_lens=0.3)


def _heavy_requests() -> dict[str, Callable[[lensd.Client], object]]:
    places = _random.uniform(-100, 100, (4095, 2)).tolist()
    free = [Halo(81, x, y, core=0.05, cut=10, v_disp=Uniform(20, 100)) for x, y in places]
    layered = [
        Halo(81, x, y, core=0.05, cut=10, v_disp=Uniform(20, 100), z=0.31 + i / 1000)
        for i, (x, y) in enumerate(places[:250])
    ]
    cusps = _cluster(277, [Halo(112, x, y, core=5, v_disp=100, gamma=1.2) for x, y in places[:700]])
    dense, wide, deep = _cluster(277, [], 2500), _cluster(800, free), _cluster(250, layered)
    return {
        "700 generalised NFW halos": lambda client: client.chi2(cusps, method="image"),
        "2,500 members, far from a fit": lambda client: client.chi2(dense, method="image"),
        "a gradient by 4,096 parameters": lambda client: client.chi2(
            wide, method="smooth", gradient=True
        ),
        "a gradient through 251 planes": lambda client: client.chi2(
            deep, method="smooth", gradient=True
        ),
    }


def _worst_waits(endpoint: str, notices: socket.socket) -> dict[str, float]:
    worst: dict[str, float] = {}
    small, end = _cluster(2, []), time.monotonic() + WATCHED_SECONDS
    asks: dict[str, Callable[[lensd.Client], object]] = {
        "chain": lambda client: client.chi2(small),
        "new model": lambda client: client.chi2(_cluster(2, [])),
        "map": lambda client: client.gradient(small, size=64),
        "watchdog": lambda _: notices.recv(99),
    }

    def ask(name: str) -> None:
        with lensd.Client(endpoint, timeout=120) as client:
            while (start := time.monotonic()) < end:
                asks[name](client)
                worst[name] = max(worst.get(name, 0), time.monotonic() - start)
                time.sleep(0.02)

    threads = [threading.Thread(target=ask, args=[name]) for name in asks]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return dict(sorted(worst.items()))


def _send(request: Callable[[lensd.Client], object], endpoint: str) -> None:
    with contextlib.suppress(lensd.LensdError):  # the daemon is killed under it
        request(lensd.Client(endpoint, timeout=2))


def time_stalls(folder: Path) -> None:
    endpoint, path = f"ipc://{folder}/stalled", folder / "notices"
    for name, request in _heavy_requests().items():
        path.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.bind(str(path))
            notices.settimeout(120)
            command = [
                find_program("lensd"),
                "--bind",
                endpoint,
                "--threads",
                "1",
                "--device",
                "cpu",
            ]
            watched = os.environ | {"NOTIFY_SOCKET": str(path), "WATCHDOG_USEC": "400000"}
            with subprocess.Popen(command, env=watched, stderr=subprocess.DEVNULL) as daemon:
                notices.recv(99)
                threading.Thread(target=_send, args=[request, endpoint], daemon=True).start()
                try:
                    waits = _worst_waits(endpoint, notices)
                finally:
                    daemon.kill()
        report(f"beside {name}: the longest wait, seconds", max(waits.values()), 0.5)
