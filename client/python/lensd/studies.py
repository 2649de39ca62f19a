"""A paper's numbers, for one model or over a chain. `Client` has these methods.

`model` may be a `FitResult` or a fit's folder, which brings its best values and its chain.
`samples` are rows of parameters, or the path of a bayes.dat or of a fit's folder. With them,
results have the 16th and 84th percentiles. Their values are the medians, unless `parameters` is
given too, or the model was read with `best`. An argument called `where` or `centre` is on the sky:
a SkyCoord, or RA and Dec in degrees.
"""

import ctypes
import os
import tempfile
import threading
from collections.abc import Callable
from ctypes import byref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _library as c
from ._library import Doubles, FilePath, lib
from ._programs import run_lensctl
from .bar import Bar
from .catalogues import Columns, read_objects
from .connection import Connection, Size, choice, sides_of
from .errors import InvalidInput, check, exception, warn_caller
from .layout import Field, as_field
from .model import Model
from .result import FitResult
from .sky_images import Map, cards_of, open_image
from .units import Records, has_unit, number, scalar, sky_columns, sky_to_offsets

Lens = Model | FitResult | FilePath
Samples = ArrayLike | FilePath | None
_MAP_SAMPLES = 100
_KINDS = {
    "kappa": "",
    "gamma": "",
    "magnification": "",
    "deflection": "arcsec",
    "potential": "arcsec2",
    "mass": "solMass/pixel",
    "time": "d",
}


@dataclass(frozen=True)
class Interval:
    """A value, with the 16th and 84th percentiles of its chain."""

    value: float
    low: float
    high: float


def _objects(
    model: Model, where: Any, z: ArrayLike | None, columns: Columns
) -> tuple[Records, dict[str, Any]]:
    if isinstance(where, str | os.PathLike):
        if z is not None:
            raise exception("invalid", "a catalogue has its own redshifts")
        return read_objects(model.handle, where, columns)
    if z is None:
        raise exception("invalid", "z is needed, unless the positions are in a catalogue")
    x, y = sky_to_offsets(where, model.reference, "the position").reshape(-1, 2).T
    redshifts = np.broadcast_to(number(z, "", "z"), len(x))
    return Records.of(
        {"id": np.arange(1, len(x) + 1).astype(str), "x": x, "y": y, "z": redshifts}
    ), {}


def describe_study(model: Model, vector: Doubles | None, samples: Doubles | None) -> c.Study:
    count = 0 if samples is None else len(samples)
    study = c.Study(
        ctypes.sizeof(c.Study), model.handle, c.address(vector), c.address(samples), count
    )
    if samples is not None and samples.shape[1] != len(model.parameters):
        study.sampled_model = model.sampled.handle
    return study


class Studies(Connection):
    def _rows(self, model: Model, samples: Samples) -> Doubles | None:
        if samples is None:
            return None
        if not isinstance(samples, str | os.PathLike):
            own = np.shape(samples)[-1:] == (len(model.parameters),)
            return (model if own else model.sampled).as_rows(samples)
        error, (rows, chi2) = c.Error(), model.sampled.read_bayes(os.fsdecode(samples))
        arrays = c.address(rows), c.address(chi2), len(rows)
        with self._using():
            lib.lensd_chain_check(self._handle, model.sampled.handle, *arrays, byref(error))
        try:
            check(error)
        except InvalidInput as problem:
            warn_caller(f"{samples}: {problem}")
        return rows

    def _resolve(
        self, model: Lens, parameters: ArrayLike | None, samples: Samples, thinned: bool = False
    ) -> tuple[Model, ArrayLike | None, Doubles | None]:
        """A fit brings its best values and its chain, of which a map takes only some."""
        if isinstance(model, Model):
            return model, parameters, self._rows(model, samples)
        fit = model if isinstance(model, FitResult) else FitResult.read(model)
        count = min(len(fit.samples), _MAP_SAMPLES) if thinned else len(fit.samples)
        own = fit.samples[np.arange(count) * len(fit.samples) // count]
        return (
            fit.model,
            fit.best if parameters is None else parameters,
            self._rows(fit.model, own if samples is None else samples),
        )

    def _study(
        self,
        function: Callable[..., object],
        model: Model,
        parameters: ArrayLike | None,
        samples: Doubles | None,
        *arguments: object,
    ) -> None:
        """Runs on a thread of its own, so that this one can hear a Ctrl-C."""
        error, stop, done = c.Error(), threading.Event(), threading.Event()
        vector = None if parameters is None else model.as_vector(parameters)
        study = describe_study(model, vector, samples)
        if samples is None:
            model.note_stated(parameters)
        bar = Bar(function.__name__.removeprefix("lensd_").replace("_", " "))

        def follow(_: object, share: float) -> bool:
            bar.share = share
            return stop.is_set()

        study.on_progress = c.Progress(follow)

        def run() -> None:
            try:
                function(self._handle, byref(study), *arguments, byref(error))
            finally:
                done.set()

        with self._using():
            threading.Thread(target=run).start()
            try:
                while not done.wait(0.2):
                    bar.draw()
            finally:
                stop.set()
                done.wait()
                bar.clear()
        check(error)

    def magnify(
        self,
        model: Lens,
        where: Any,
        z: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        *,
        samples: Samples = None,
        columns: Columns = None,
    ) -> Records:
        """Magnification, kappa and gamma at positions, or for the rows of a catalogue.

        They are NaN where z is unknown. A catalogue's other columns are kept, and `columns` says
        which to read, as in {"z": "z_phot"}.
        """
        model, parameters, rows = self._resolve(model, parameters, samples)
        objects, others = _objects(model, where, z, columns)
        known = (
            (objects["z"] > 1e-6)
            & (objects["z"] <= 1e4)
            & ~np.isin(objects["z"], [999, 9999])
            & (abs(objects["z"] - 99.5) > 0.5)
        )
        points = np.c_[objects["x"], objects["y"], objects["z"]][known]
        found, results = (
            np.empty(len(points), c.MAGNIFIED),
            np.full(len(objects), np.nan, c.MAGNIFIED),
        )
        arguments = c.address(points), len(points), c.address(found)
        self._study(lib.lensd_magnify, model, parameters, rows, *arguments)
        results[known] = found
        own = Records.of(objects, sky_columns(objects["x"], objects["y"], model.reference), results)
        taken = own.dtype.names or ()
        return Records.of(
            own, {name + "_input" * (name in taken): values for name, values in others.items()}
        )

    def predict(
        self,
        model: Lens,
        where: Any = None,
        z: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        *,
        samples: Samples = None,
        columns: Columns = None,
    ) -> Records:
        """All images of the source of each observed one, or with no `where`, of each family.

        Those with `observed` False are the predictions. Delays count from the first to arrive.
        If the model has candidates, the field `candidate` gives each to its nearest prediction.
        """
        model, parameters, rows = self._resolve(model, parameters, samples)
        names = model.family_names
        points: list[Doubles | None] = [None] * len(names)
        if where is not None:
            objects = _objects(model, where, z, columns)[0]
            behind = (objects["z"] > model.z_front) & (objects["z"] < 99)
            if isinstance(where, str | os.PathLike) and behind.any() and not behind.all():
                warn_caller(
                    f"{where}: {np.sum(~behind)} rows are not behind the lens, and are left out"
                )
                objects = objects[behind]
            names, points = (
                objects["id"].tolist(),
                list(np.c_[objects["x"], objects["y"], objects["z"]]),
            )
        if not points:
            raise exception("invalid", "the model has no images, so a position is needed")
        parts, sources = [], []
        for family, (name, point) in enumerate(zip(names, points, strict=True)):
            found, count = np.empty(c.MAX_FOUND, c.COUNTERPART), ctypes.c_int()
            arguments = c.address(point), family, c.address(found), byref(count)
            self._study(lib.lensd_predict, model, parameters, rows, *arguments)
            parts.append(found[: count.value].copy())
            sources += [name] * count.value
        images = np.concatenate(parts)
        candidate = images["observed"].astype(int) - model.image_count
        facts = {
            "observed": (images["observed"] >= 0) & ((candidate < 0) | (where is not None)),
            "parity": np.where(images["kind"] == 1, -1, 1),
        }
        facts["kind"] = np.array(["minimum", "saddle", "maximum"])[images["kind"].astype(int)]
        if where is None and len(model.candidates):
            facts["candidate"] = np.where(
                candidate < 0, "", model.candidates["id"][candidate.clip(0)]
            )
        sky = sky_columns(images["x"], images["y"], model.reference)
        return Records.of({"source": np.array(sources, str)}, sky, images, facts)

    def mass(
        self,
        model: Lens,
        radius: Any = None,
        parameters: ArrayLike | None = None,
        *,
        radius_kpc: ArrayLike | None = None,
        centre: Any = None,
        samples: Samples = None,
    ) -> Records:
        """Solar masses within one radius or several, about `centre` or else the reference.

        `radius` is in arcsec, unless it is a length. Of several planes, that at z_lens is weighed.
        """
        model, parameters, rows = self._resolve(model, parameters, samples)
        if (radius is None) == (radius_kpc is None):
            raise exception("invalid", "give either radius or radius_kpc")
        in_kpc = radius is None or (has_unit(radius) and radius.unit.is_equivalent("kpc"))
        given = number(
            radius_kpc if radius is None else radius, "kpc" if in_kpc else "arcsec", "radius"
        )
        radii, masses = np.ascontiguousarray(given.ravel()), np.empty((given.size, 3))
        x, y = (
            (0, 0)
            if centre is None
            else sky_to_offsets(centre, model.reference, "centre").reshape(2)
        )
        arguments = x, y, c.address(radii), len(radii), in_kpc, c.address(masses)
        self._study(lib.lensd_mass, model, parameters, rows, *arguments)
        scale = model.kpc_per_arcsec(parameters)
        kpc = radii * (1 if in_kpc else scale)
        columns = dict(zip(("mass", "low", "high"), masses.T, strict=True))
        return Records.of({"radius_kpc": kpc, "radius_arcsec": kpc / scale}, columns)

    def einstein_radius(
        self,
        model: Lens,
        z: float,
        parameters: ArrayLike | None = None,
        *,
        centre: Any = None,
        samples: Samples = None,
    ) -> Interval:
        """sqrt(area / pi) in arcsec, of the tangential critical line around `centre`, or else of
        the largest. If none is found it is 0, with a warning."""
        model, parameters, rows = self._resolve(model, parameters, samples)
        place = None if centre is None else sky_to_offsets(centre, model.reference, "centre")
        radius = np.empty(3)
        arguments = c.address(place), scalar(z, "", "z"), c.address(radius)
        self._study(lib.lensd_einstein_radius, model, parameters, rows, *arguments)
        if radius[0] == 0:
            warn_caller("no tangential critical line was found, so there is no Einstein radius")
        return Interval(*radius.tolist())

    def map(
        self,
        model: Lens,
        kind: str,
        z: float | None = None,
        parameters: ArrayLike | None = None,
        *,
        size: Size = 1024,
        field: Field | None = None,
        like: Any = None,
        samples: Samples = None,
    ) -> Map:
        """kappa, gamma, magnification, deflection, potential, mass or time, for a source at z.

        With no z, the efficiency is 1. `like` is a FITS file, header or WCS whose pixels to use.
        """
        model, parameters, rows = self._resolve(model, parameters, samples, thinned=True)
        image = None if like is None else open_image(model, like)
        sides = image.sides if image else sides_of(size)
        field = as_field(model.field if field is None else field)
        redshift = 0.0 if z is None else scalar(z, "", "z")
        request = c.QuantityMap(
            ctypes.sizeof(c.QuantityMap),
            choice("kind", kind, tuple(_KINDS)),
            redshift,
            *sides,
            field,
        )
        values = np.empty(
            (1 if rows is None else 3, 2 if kind == "deflection" else 1, sides[1], sides[0])
        )
        problems: list[Exception] = []

        def take(_: object, pointer: Any) -> int:
            band = pointer.contents
            part = values[
                ..., band.row : band.row + band.rows, band.column : band.column + band.columns
            ]
            part[:] = c.copy_doubles(band.values, *part.shape)
            return 0

        def place(_: object, band: Any, out: int) -> int:
            try:
                assert image
                image.place(band, out)
            except Exception as problem:
                problems.append(problem)
            return len(problems)

        request.on_band = c.OnBand(take)
        if image:
            request.place, request.pixel_area = c.Place(place), image.area
        try:
            self._study(lib.lensd_map, model, parameters, rows, byref(request))
        finally:
            if problems:
                raise problems[0]
        maps = values if kind == "deflection" else values[:, 0]
        low, high = (None, None) if rows is None else maps[1:]
        vector = None if parameters is None else model.as_vector(parameters)
        cards = cards_of(
            describe_study(model, vector, rows), request, image, QUANTITY=kind, BUNIT=_KINDS[kind]
        )
        return Map(maps[0], low, high, None if image else field, cards)

    def critical_lines(
        self,
        model: Lens,
        z: float,
        parameters: ArrayLike | None = None,
        *,
        size: Size = 1024,
        field: Field | None = None,
    ) -> list[Records]:
        """The critical lines for a source at z, and their caustics.

        Each is a table of vertices, with ra, dec, x, y, caustic_x and caustic_y. Its field `closed`
        is 0 if the line leaves the field.
        """
        model, parameters, _ = self._resolve(model, parameters, None)
        ends, memory, count = (
            as_field(model.field if field is None else field),
            ctypes.c_void_p(),
            ctypes.c_int(),
        )
        request = c.QuantityMap(
            ctypes.sizeof(c.QuantityMap), 0, scalar(z, "", "z"), *sides_of(size), ends
        )
        self._study(
            lib.lensd_critical_lines,
            model,
            parameters,
            None,
            byref(request),
            byref(memory),
            byref(count),
        )
        vertices = c.copy_doubles(memory.value, count.value * 6).view(c.VERTEX)
        lib.lensd_free(memory)
        lines = np.split(vertices, np.flatnonzero(np.diff(vertices["line"])) + 1)
        return [
            Records.of(line, sky_columns(line["x"], line["y"], model.reference))
            for line in lines
            if len(line)
        ]

    def write_chires(
        self,
        model: Model,
        path: FilePath,
        parameters: ArrayLike | None = None,
        *,
        method: str | None = None,
    ) -> None:
        """LENSTOOL's table of each image's chi-squared and offsets."""
        options = c.Chi2Options(ctypes.sizeof(c.Chi2Options), choice("method", method, c.METHODS))
        self._study(lib.lensd_write_chires, model, parameters, None, byref(options), c.encode(path))

    def write_archive(
        self,
        model: Lens,
        folder: FilePath,
        parameters: ArrayLike | None = None,
        *,
        name: str = "model",
        size: Size = 1024,
        like: FilePath | None = None,
        samples: Samples = None,
    ) -> None:
        """The maps that MAST expects, which `lensctl archive` writes."""
        model, parameters, rows = self._resolve(model, parameters, samples, thinned=True)
        grid = "{}x{}".format(*sides_of(size))
        with tempfile.TemporaryDirectory() as scratch:
            whole, best, chain = (
                Path(scratch, file) for file in ("model.par", "best.par", "bayes.dat")
            )
            sampled = (
                model if rows is None or rows.shape[1] == len(model.parameters) else model.sampled
            )
            sampled.write(whole)
            model.write_best(best, parameters, None)
            command = [*self._flags, "archive", whole, "--name", name]
            command += [
                "-o",
                Path(folder).absolute(),
                *(["--like", like] if like else ["--size", grid]),
            ]
            if rows is not None:
                sampled.write_bayes(chain, rows, 0, 0)
                command += ["--bayes", chain]
            run_lensctl(*command, "--best", best)
