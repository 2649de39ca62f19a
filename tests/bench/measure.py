"""What the benchmarks of whole commands share."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LENSCTL = Path(os.environ["LENSD_LIBRARY"]).parent.parent / "bin/lensctl"
DATA = Path(os.environ["LENSD_TEST_DATA"]) if os.environ.get("LENSD_TEST_DATA") else None


def report(what: str, value: float, most: float | None = None) -> None:
    verdict = (
        "" if most is None else f"   target <= {most:<7g} {'met' if value <= most else 'MISSED'}"
    )
    print(f"  {what:<62} {value:10.4g}{verdict}", flush=True)
    if verdict.endswith("MISSED"):
        with Path(os.environ.get("LENSD_BENCH_MISSES", os.devnull)).open("a") as misses:
            misses.write("x")


def best_time(work: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run(*command: object) -> str:
    """With a private daemon."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout
