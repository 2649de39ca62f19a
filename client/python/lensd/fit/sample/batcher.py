"""Joins the gradients that chains ask for, each on its own thread, into batches.

A request costs about as much as a row does, in Python and on the socket. So the chains go in step,
and the last to ask sends all their points.
"""

import threading
from dataclasses import dataclass, field

import numpy as np

from ..._library import Doubles
from ...client import GradientCaller
from ..target import Target
from .flow import Flow


@dataclass
class _Seat:
    point: Doubles
    answered: threading.Lock = field(default_factory=threading.Lock)
    answer: tuple[float, Doubles] | None = None


class Batcher:
    def __init__(self, target: Target, flow: Flow, chains: int) -> None:
        self._target, self._flow, self._running = target, flow, chains
        self._width = chains
        self._lock = threading.Lock()
        self._waiting: list[_Seat] = []
        self._callers: list[GradientCaller] = []
        self._stopped = False
        self.problem: BaseException | None = None

    def __call__(self, point: Doubles) -> tuple[float, Doubles]:
        seat = _Seat(point)
        seat.answered.acquire()
        with self._lock:
            self._waiting.append(seat)
            batch = self._take_batch()
        self._answer(batch)
        # A chain that stops without a word must not keep the others waiting.
        while not seat.answered.acquire(timeout=0.05):
            with self._lock:
                batch, self._waiting = self._waiting, []
            self._answer(batch)
        return seat.answer or (-np.inf, np.zeros(len(point)))

    def leave(self) -> None:
        """A chain says that it will ask no more."""
        with self._lock:
            self._running -= 1
            batch = self._take_batch()
        self._answer(batch)

    def stop(self) -> None:
        """From now on every point is impossible, which ends a trajectory at once."""
        self._stopped = True

    def close(self) -> None:
        for caller in self._callers:
            caller.client.close()

    def _take_batch(self) -> list[_Seat]:
        if len(self._waiting) < max(self._running, 1):
            return []
        batch, self._waiting = self._waiting, []
        return batch

    def _answer(self, batch: list[_Seat]) -> None:
        try:
            if batch and not self._stopped:
                self._evaluate(batch)
        except Exception as problem:
            self.problem, self._stopped = problem, True
        for seat in batch:
            seat.answered.release()

    def _evaluate(self, batch: list[_Seat]) -> None:
        """Arrays keep one shape, so that a chain's numbers never depend on its company."""
        target = self._target
        with self._lock:
            caller = self._callers.pop() if self._callers else None
        caller = caller or GradientCaller(
            target.likelihood.connect(),
            target.likelihood.model,
            self._width,
            target.method,
            target.softening,
        )
        points = np.array([batch[i % len(batch)].point for i in range(self._width)])
        units, derivatives = self._flow.forward(points)
        vectors, slopes, log_prior, pull = target.space.leave(units)
        log_likelihood, gradients = caller(vectors, len(batch))
        values = (log_prior + log_likelihood).tolist()
        gradients = self._flow.pull_back(pull + slopes * gradients, derivatives)
        self._callers.append(caller)
        for i, seat in enumerate(batch):
            seat.answer = values[i], gradients[i]
