"""A connection to a daemon, and its requests."""

import ctypes
import json
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from ctypes import byref
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _library as c
from ._library import Doubles, FilePath, lib
from .errors import check, exception
from .model import Field, Model

_PRECISIONS = ("mixed", "double", "single")
_SUMMATIONS = ("direct", "tree")
_METHODS = (None, "image", "source", "grid", "smooth", "tensor")
_MAX_SIDE = 65536
Size = int | tuple[int, int]


@dataclass(frozen=True)
class GradientMap:
    """`values` has shape (2, ny, nx), or (5, ny, nx) with kappa, gamma1 and gamma2."""

    values: NDArray[Any]
    mask: NDArray[np.bool_] | None
    field: Field
    recomputed_fraction: float
    compute_seconds: float
    device: str

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)


@dataclass(frozen=True)
class Chi2:
    """Scalars for one vector, and arrays for a batch. `status` is 0 for a physical row.

    `gradient` is that of chi-squared by the parameters. Chi-squared is the sum of the squares of
    `residuals`, and `jacobian` is residuals x parameters. All are zeros for an unphysical row.
    """

    chi2: Any
    log_likelihood: Any
    rms: Any
    lost: Any
    shared: Any
    status: Any
    images: NDArray[Any] | None
    compute_seconds: float
    gradient: Doubles | None = None
    log_likelihood_gradient: Doubles | None = None
    residuals: Doubles | None = None
    jacobian: Doubles | None = None


def _choice(name: str, value: str | None, choices: Sequence[str | None]) -> int:
    if value not in choices:
        raise exception("invalid", f"{name} is {value!r}, but must be one of {choices}")
    return choices.index(value)


def _map_options(
    size: Size, field: Field | None, precision: str = "mixed", method: str = "direct"
) -> c.MapOptions:
    sides = np.broadcast_to(size, 2)
    if sides.dtype.kind not in "iu" or sides.min() < 1 or sides.max() > _MAX_SIDE:
        raise exception("invalid", f"size is {size}, but must be whole, from 1 to {_MAX_SIDE}")
    if field is not None and len(field) != 4:
        raise exception("invalid", "field must be (xmin, xmax, ymin, ymax)")
    return c.MapOptions(
        ctypes.sizeof(c.MapOptions),
        *sides.tolist(),
        (0, 0, 0, 0) if field is None else tuple(field),
        _choice("precision", precision, _PRECISIONS),
        _choice("method", method, _SUMMATIONS),
    )


class Client:
    """Reaches `endpoint`, else $LENSD_ENDPOINT, else the system service, else a private daemon.

    Calls fail after `timeout` seconds of silence, or `deadline` seconds in all. Threads that share
    a client take turns, so give each its own for speed. It may be used after a fork.
    """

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

    def _lock(self) -> threading.Lock:
        """A lock for each process: one that was held during a fork is never released."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def close(self) -> None:
        with self._lock():
            self._closer()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _call(self, start: Callable[..., int], *arguments: object) -> c.Report:
        """Waits in short steps, between which Python handles signals. Ending a call cancels it."""
        error, report, call = c.Error(), c.Report(), None
        with self._lock():
            if not self._closer.alive:
                raise exception("invalid", "the client is closed")
            try:
                call = start(self._handle, *arguments, byref(error))
                while call and lib.lensd_wait(call, 0.1, byref(report), byref(error)) == c.PENDING:
                    pass
            finally:
                lib.lensd_end(call)
        check(error)
        return report

    def status(self) -> dict[str, Any]:
        text = ctypes.c_char_p()
        self._call(lib.lensd_status, byref(text))
        status: dict[str, Any] = json.loads(text.value or b"")
        lib.lensd_free(text)
        return status

    def gradient(
        self,
        model: Model,
        parameters: ArrayLike | None = None,
        *,
        size: Size = 1024,
        field: Field | None = None,
        precision: str = "mixed",
        method: str = "direct",
        tolerance: float = 1e-5,
        dtype: DTypeLike = np.float64,
        efficiencies: ArrayLike = (),
        paper_criteria: bool = False,
        derivatives: bool = False,
        mask: bool = False,
    ) -> GradientMap:
        """The gradient of the potential on `size` (n, or nx and ny) points across `field`."""
        halos, field = model.halos(parameters), model.field if field is None else field
        served = np.ascontiguousarray(efficiencies, dtype=float)
        options = _map_options(size, field, precision, method)
        options.tolerance, options.paper_criteria = tolerance, paper_criteria
        options.efficiencies, options.efficiency_count = c.address(served), served.size
        options.derivatives = derivatives
        options.as_float = _choice("dtype", np.dtype(dtype).str, ("<f8", "<f4"))
        values = np.empty((5 if derivatives else 2, options.ny, options.nx), dtype)
        chosen = np.empty(values.shape[1:], bool) if mask else None
        outputs = c.address(values), c.address(chosen)
        report = self._call(
            lib.lensd_gradient, c.address(halos), len(halos), byref(options), *outputs
        )
        return GradientMap(
            values,
            chosen,
            field,
            report.recomputed_fraction,
            report.compute_seconds,
            report.device.decode(),
        )

    def points(
        self,
        model: Model,
        xy: ArrayLike,
        parameters: ArrayLike | None = None,
        *,
        precision: str = "double",
        derivatives: bool = False,
    ) -> Doubles:
        """The gradient at points of shape (..., 2); with `derivatives`, five values for each."""
        halos, places = model.halos(parameters), np.ascontiguousarray(xy, dtype=float)
        if places.shape[-1] != 2:
            raise exception("invalid", f"xy has shape {places.shape}, but must have (..., 2)")
        values = np.empty((*places.shape[:-1], 5 if derivatives else 2))
        self._call(
            lib.lensd_points,
            c.address(halos),
            len(halos),
            c.address(places),
            places.size // 2,
            _choice("precision", precision, _PRECISIONS),
            derivatives,
            c.address(values),
        )
        return values

    def images(
        self,
        model: Model,
        x: float,
        y: float,
        z: float,
        parameters: ArrayLike | None = None,
        *,
        size: Size = 1024,
        field: Field | None = None,
    ) -> NDArray[Any]:
        """All images of a source, the brightest first, with fields x, y and magnification."""
        halos, found, count = (
            model.halos(parameters),
            np.empty(c.MAX_FOUND, c.FOUND),
            ctypes.c_int(),
        )
        source = x, y, model.efficiency(z, parameters)
        search = _map_options(size, field)
        outputs = c.address(found), byref(count)
        self._call(lib.lensd_images, c.address(halos), len(halos), *source, byref(search), *outputs)
        return found[: count.value].copy()

    def chi2(
        self,
        model: Model,
        parameters: ArrayLike | None = None,
        *,
        method: str | None = None,
        details: bool = False,
        forbid_lost: bool = False,
        size: Size | None = None,
        precision: str = "mixed",
        grid_method: str = "direct",
        softening: float | None = None,
        gradient: bool = False,
        jacobian: bool = False,
        skip_front: bool = False,
    ) -> Chi2:
        """Chi-squared of one vector or a batch, by the model's forme unless `method` is given.

        `details` adds each image's prediction. `size`, `precision` and `grid_method` are for the
        grid method, and `softening` for smooth and tensor (0.03) or source (none). With
        `skip_front`, a source in front of the lens adds nothing, and its row stays physical.
        """
        rows = model.as_rows(parameters)
        options = c.Chi2Options(
            ctypes.sizeof(c.Chi2Options), _choice("method", method, _METHODS), forbid_lost
        )
        if softening is not None and not softening > 0:
            raise exception("invalid", f"softening is {softening}, but must be above 0")
        options.softening, options.skip_front = softening or 0, skip_front
        if method == "grid":
            options.grid = ctypes.pointer(_map_options(size or 1024, None, precision, grid_method))
        results = np.empty(len(rows), c.ROW)
        images = np.empty((len(rows), model.image_count), c.PREDICTION) if details else None
        count, width = rows.shape
        slopes = np.empty((count, 2, width)) if gradient else None
        terms = np.empty((count, 1 + width, model.residual_count)) if jacobian else None
        seconds = 0.0
        if count:
            outputs = [c.address(array) for array in (results, images, slopes, terms)]
            asked = model.handle, byref(options), c.address(rows), count
            report = self._call(lib.lensd_chi2_derivatives, *asked, *outputs)
            seconds = report.compute_seconds
        wanted = slice(None) if parameters is not None and np.ndim(parameters) == 2 else 0
        return Chi2(
            results["chi2"][wanted],
            results["log_likelihood"][wanted],
            results["rms"][wanted],
            results["lost"].astype(int)[wanted],
            results["shared"].astype(int)[wanted],
            results["status"].astype(int)[wanted],
            None if images is None else images[wanted],
            seconds,
            None if slopes is None else slopes[wanted, 0],
            None if slopes is None else slopes[wanted, 1],
            None if terms is None else terms[wanted, 0],
            None if terms is None else terms[wanted, 1:].swapaxes(-1, -2),
        )


class GradientLane:
    """Asks for ln L and its gradient again and again, with the least work in Python.

    It owns its client, and waits without handling signals, so it is for a sampler's threads.
    """

    def __init__(
        self, client: Client, model: Model, rows: int, method: str | None, softening: float | None
    ) -> None:
        width = len(model.parameters)
        self.client, self._model, self._error = client, model, c.Error()
        self._vectors, results = np.zeros((rows, width)), np.zeros(rows, c.ROW)
        slopes = np.zeros((rows, 2, width))
        self._answers: tuple[Doubles, Doubles] = results["log_likelihood"], slopes[:, 1]
        choice, size = _choice("method", method, _METHODS), ctypes.sizeof(c.Chi2Options)
        options = byref(c.Chi2Options(size, choice, softening=softening or 0))
        self._inputs = client._handle, model.handle, options, c.address(self._vectors)
        self._outputs = c.address(results), None, c.address(slopes), None, byref(self._error)

    def __call__(self, vectors: Doubles, count: int) -> tuple[Doubles, Doubles]:
        """Answers the first `count` rows. The arrays are valid until the next call."""
        self._vectors[:] = vectors
        call = lib.lensd_chi2_derivatives(*self._inputs, count, *self._outputs)
        if lib.lensd_finish(call, None, self._outputs[-1]):
            check(self._error)
        return self._answers
