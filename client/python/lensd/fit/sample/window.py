"""One stretch of nutpie's NUTS for every chain, under maps and steps that stay fixed."""

import contextlib
import ctypes
import itertools
import time
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow
from nutpie.compiled_pyfunc import from_pyfunc

from ..._library import Doubles
from ..target import Target
from .batcher import Batcher
from .flow import Flow
from .step_size import StepSize

_TUNE = 1  # the fewest draws of tuning that nutpie allows: it is given its step and its scales
_JITTER = 0.2  # of the step
_MOST_DEPTH = 8
_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Leg:
    """One chain's part."""

    chain: int
    flow: Flow
    start: Doubles  # units
    draws: int
    seed: int
    step: StepSize


def _launch(leg: Leg, batcher: Batcher) -> Any:
    """A sampler of its own ties each chain to its seed and its start."""
    point, counter = leg.flow.inverse(leg.start[None])[0], itertools.count(1)

    def keep(point: Doubles) -> dict[str, Doubles]:
        if next(counter) == _TUNE + leg.draws:
            batcher.leave()
        return {"point": point}

    calls = itertools.count()

    def density(point: Doubles) -> tuple[float, Doubles]:
        # nutpie takes its scales from the first gradient, and then asks again. The map has made
        # them all 1 already.
        return batcher(point) if next(calls) else (0.0, np.ones(len(point)))

    def make_density() -> Callable[[Doubles], tuple[float, Doubles]]:
        # Holding this thread's state spares Python making a new one for every gradient.
        ctypes.pythonapi.PyGILState_Ensure()
        return density

    make_keep: Callable[..., Any] = lambda *_: keep  # noqa: E731
    model = from_pyfunc(
        len(point),
        make_density,
        make_keep,
        [np.dtype(float)],
        [point.shape],
        ["point"],
        make_initial_point_fn=lambda _: point,
    )
    return nutpie.sample(
        model,
        draws=leg.draws,
        tune=_TUNE,
        chains=1,
        cores=1,
        seed=leg.seed,
        step_size_adapt_method=repr(leg.step.size),
        step_size_jitter=_JITTER,
        maxdepth=_MOST_DEPTH,
        blocking=False,
        progress_bar=False,
        return_raw_trace=True,
    )


def _read(trace: Any, skipped: int) -> tuple[Doubles, Doubles]:
    """The points after the first few, and for each: tuning, diverging, gradients, acceptance."""
    batches = trace.get_arrow_trace()
    if not batches[0]:
        return np.empty(0), np.empty((0, 4))
    points, statistics = (pyarrow.record_batch(batch[0]).slice(skipped) for batch in batches)
    names = "tuning", "diverging", "n_steps", "mean_tree_accept"
    columns = [statistics[name].to_numpy(zero_copy_only=False) for name in names]
    return points["point"].flatten().to_numpy(), np.column_stack(columns).astype(float)


def _forward(flow: Flow, points: Doubles) -> Doubles:
    """In lots of one size, since a product's rounding depends on its shape."""
    padded = np.resize(points, (-(-len(points) // 16), 16, points.shape[1]))
    return np.vstack([flow.forward(lot)[0] for lot in padded])[: len(points)]


def _raise_problems(batchers: Iterable[Batcher]) -> None:
    for batcher in batchers:
        if batcher.problem:
            raise batcher.problem from None


def run(
    target: Target, legs: list[Leg]
) -> Generator[list[tuple[Leg, Doubles, Doubles]], None, None]:
    """Yields the new vectors and statistics a few times a second. Closing it stops the chains."""
    flows = {id(leg.flow): leg.flow for leg in legs}
    batchers = {
        key: Batcher(target, flow, sum(leg.flow is flow for leg in legs))
        for key, flow in flows.items()
    }
    samplers, seen = {}, dict.fromkeys((leg.chain for leg in legs), 0)
    try:
        for leg in legs:
            samplers[leg.chain] = _launch(leg, batchers[id(leg.flow)])
        while samplers:
            until, news = time.monotonic() + _POLL_SECONDS, []
            for leg in (leg for leg in legs if leg.chain in samplers):
                try:
                    trace = samplers[leg.chain].wait(timeout=max(until - time.monotonic(), 1e-3))
                    del samplers[leg.chain]
                except TimeoutError:
                    trace = samplers[leg.chain].inspect()
                points, statistics = _read(trace, seen[leg.chain])
                seen[leg.chain] += len(statistics)
                if len(statistics):
                    units = _forward(leg.flow, points.reshape(len(statistics), -1))
                    news.append((leg, target.space.vectors(units), statistics))
            _raise_problems(batchers.values())  # before any draw that a failure has spoilt
            yield news
    except RuntimeError:
        _raise_problems(batchers.values())
        raise
    finally:
        for batcher in batchers.values():
            batcher.stop()
        for sampler in samplers.values():
            with contextlib.suppress(RuntimeError):
                sampler.cancel()
        for batcher in batchers.values():
            batcher.close()
