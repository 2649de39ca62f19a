"""A daemon's requests."""

import ctypes
import json
from ctypes import byref
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _library as c
from ._library import Doubles, lib
from .connection import Size, choice, sides_of
from .errors import exception
from .layout import Field, as_field
from .model import Model
from .surveys import Surveys
from .units import Records, number, offsets, scalar

_PRECISIONS = ("mixed", "double", "single")
_SUMMATIONS = ("direct", "tree")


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

    def to_table(self) -> Any:
        """Of the images if `details` gave those of one vector, or else of the rows."""
        if self.images is not None and self.images.ndim == 1:
            return self.images.view(Records).to_table()
        names = "chi2", "log_likelihood", "rms", "lost", "shared", "status"
        return Records.of({name: np.atleast_1d(getattr(self, name)) for name in names}).to_table()


def _one_plane(model: Model, instead: str) -> None:
    if model.planes > 1:
        message = (
            f"the model has {model.planes} lens planes, and so no one gradient for all sources"
        )
        raise exception("unsupported", f"{message}: {instead}")


def _map_options(
    size: Size, field: Field | None, precision: str = "mixed", method: str = "direct"
) -> c.MapOptions:
    return c.MapOptions(
        ctypes.sizeof(c.MapOptions),
        *sides_of(size),
        (0, 0, 0, 0) if field is None else as_field(field),
        choice("precision", precision, _PRECISIONS),
        choice("method", method, _SUMMATIONS),
    )


class Client(Surveys):
    """A connection to a daemon, through which models are measured.

        with lensd.Client() as client:
            client.magnify("my-fit", "galaxies.csv").to_table()

    The measurements share these arguments:
        model: a Model, a FitResult or a fit's folder. A fit brings its best model and its chain.
        parameters: the values of the free parameters; by default the best, or the stated ones.
        samples: rows of parameters, or a bayes.dat, over which to find 68% intervals.

    It connects to `endpoint`, else $LENSD_ENDPOINT, else the system service, or else starts a
    private daemon. Calls fail after `timeout` seconds of silence, or `deadline` seconds in all.
    Threads that share a client take turns, so give each its own. It may be used after a fork.
    """

    def status(self) -> dict[str, Any]:
        """The daemon's state, as `lensctl status --json` gives it."""
        text = ctypes.c_char_p()
        self._call(lib.lensd_status, byref(text))
        status: dict[str, Any] = json.loads(text.value or b"")
        lib.lensd_free(text)
        return status

    def cancel_client(self, number: int) -> None:
        """Ends the work of the client that has this number in `status`, and refuses its later
        requests. It is for root, the daemon's account and that client's own user."""
        self._call(lib.lensd_cancel_client, number)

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
        criteria: str = "bound",
    ) -> GradientMap:
        """A map of the deflection at D_LS / D_OS = 1, in arcsec. For a source, use `map`.

        Args:
            size: points a side, or nx and ny.
            field: xmin, xmax, ymin and ymax in arcsec; by default the model's.
            precision: "mixed", "double" or "single".
            method: "direct", or "tree", which is far quicker and is right within `tolerance`.
            efficiencies: the D_LS / D_OS of the sources that mixed precision must serve.
            derivatives: also map kappa, gamma1 and gamma2.
            mask: also say which pixels were recomputed in double precision.
        """
        _one_plane(model, "use map(model, 'deflection', z)")
        model.note_stated(parameters)
        halos, field = model.halos(parameters), as_field(model.field if field is None else field)
        served = np.ascontiguousarray(efficiencies, dtype=float)
        options = _map_options(size, field, precision, method)
        options.tolerance = scalar(tolerance, "arcsec", "tolerance")
        options.all_criteria = choice("criteria", criteria, ("bound", "all", "paper")) == 1
        options.paper_criteria = paper_criteria or criteria == "paper"
        options.efficiencies, options.efficiency_count = c.address(served), served.size
        options.derivatives = derivatives
        options.as_float = choice("dtype", np.dtype(dtype).str, ("<f8", "<f4"))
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
        z: ArrayLike | None = None,
    ) -> Doubles:
        """The gradient at points of shape (..., 2) or a SkyCoord.

        `derivatives` adds kappa, gamma1 and gamma2. All are before the efficiency, unless `z` is
        given: then they are for a source at that redshift.
        """
        places = np.ascontiguousarray(offsets(xy, model.reference, "xy"))
        if z is not None:
            r = self.rays(model, places, z, parameters)
            planes = [
                places[..., 0] - r["x"],
                places[..., 1] - r["y"],
                1 - (r["a11"] + r["a22"]) / 2,
            ]
            planes += [(r["a22"] - r["a11"]) / 2, -(r["a12"] + r["a21"]) / 2]
            return np.stack(planes[: 5 if derivatives else 2], axis=-1)
        _one_plane(model, "give z")
        model.note_stated(parameters)
        halos = model.halos(parameters)
        values = np.empty((*places.shape[:-1], 5 if derivatives else 2))
        self._call(
            lib.lensd_points,
            c.address(halos),
            len(halos),
            c.address(places),
            places.size // 2,
            choice("precision", precision, _PRECISIONS),
            derivatives,
            c.address(values),
        )
        return values

    def rays(
        self,
        model: Model,
        xy: ArrayLike,
        z: ArrayLike,
        parameters: ArrayLike | None = None,
        *,
        timed: bool = False,
    ) -> Records:
        """Follows points of shape (..., 2) to sources at z: x, y, and the Jacobian a11 to a22.

        `timed` also fills the potential and the days.
        """
        model.note_stated(parameters)
        places, vector = offsets(xy, model.reference, "xy"), model.as_vector(parameters)
        points = np.empty((*places.shape[:-1], 3))
        points[..., :2], points[..., 2] = places, number(z, "", "z")
        if not (points[..., 2] > 0).all():
            raise exception("invalid", "z must be above 0")
        flat, rays = points.reshape(-1, 3), np.empty(points.size // 3, c.RAY)
        for first in range(0, len(flat), c.MAX_POINTS):
            part = flat[first : first + c.MAX_POINTS]
            asked = model.handle, c.address(vector), 1, c.address(part), len(part), timed
            self._call(lib.lensd_rays, *asked, c.address(rays[first:]))
        return rays.reshape(points.shape[:-1]).view(Records)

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
    ) -> Records:
        """All images of a source, the brightest first, with fields x, y and magnification."""
        model.note_stated(parameters)
        vector, found, count = (
            model.as_vector(parameters),
            np.empty(c.MAX_FOUND, c.FOUND),
            ctypes.c_int(),
        )
        source = scalar(x, "arcsec", "x"), scalar(y, "arcsec", "y"), scalar(z, "", "z")
        outputs = byref(_map_options(size, field)), c.address(found), byref(count)
        self._call(lib.lensd_model_images, model.handle, c.address(vector), *source, *outputs)
        return found[: count.value].copy().view(Records)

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
        binned: bool = False,
    ) -> Chi2:
        """Chi-squared of one vector of parameters, or of each row of an array.

        Args: method: "image", "source", "joint", "smooth", "tensor" or "grid"; by default the
        forme's. details: also give each image's prediction. gradient, jacobian: also give those
        derivatives by the parameters. softening: of joint, smooth and tensor (0.03), or of source
        (none). size, precision, grid_method: for the grid method. skip_front: let a source in front
        of the lens add nothing, and not be unphysical. binned: bin the weakly lensed galaxies,
        which is quicker and nearly the same.
        """
        model.note_stated(parameters)
        rows = model.as_rows(parameters)
        options = c.Chi2Options(
            ctypes.sizeof(c.Chi2Options), choice("method", method, c.METHODS), forbid_lost
        )
        if softening is not None and not softening > 0:
            raise exception("invalid", f"softening is {softening}, but must be above 0")
        options.softening, options.skip_front, options.binned = softening or 0, skip_front, binned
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
