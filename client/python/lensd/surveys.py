"""The daily questions about sources: their redshifts, the area that is magnified, and an arc's
shape. `Client` has these methods, whose `samples` are as in `lensd.studies`."""

import ctypes
import os
from ctypes import byref
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _library as c
from ._library import Doubles, FilePath, lib
from .catalogues import Columns, naming_of
from .connection import Size, sides_of
from .errors import check, collect_warnings, warn_caller
from .layout import Field, as_field
from .model import Model
from .sky_images import FileImage, Map, cards_of
from .studies import Interval, Lens, Samples, Studies, describe_study
from .units import Records, number, scalar, sky_columns, sky_to_offsets

_UNRESOLVED = 0.3


@dataclass(frozen=True)
class Redshifts:
    """Geometric redshifts.

    `families` has id, images, z, low, high, lower_limit and chi2, with NaN where there is none.
    `percentiles` has the 1st to the 99th of each. `counter_images` has each family's unobserved
    images at its redshift, or for a single image, their track over 40 redshifts.
    """

    families: Records
    percentiles: Doubles
    counter_images: Records


@dataclass(frozen=True)
class Delensed:
    """An arc in the source plane.

    `source` has the surface brightness of the image, so its flux is the sum of its values times
    `pixel_ratio`. `coverage` says how many images show each of its pixels. `images` are those of
    its centre, and `counter_images` is the whole source as the lens shows it, if that was asked
    for.
    """

    source: Map
    coverage: Doubles
    magnification: Interval
    area_magnification: float
    pixel_ratio: float
    images: Records
    counter_images: Map | None


def _counterparts(memory: int | None, count: int, model: Model) -> Records:
    found = c.copy_doubles(memory, count * c.COUNTERPART.itemsize // 8).view(c.COUNTERPART)
    own = {name: found[name] for name in ("x", "y", "z", "magnification")}
    return Records.of(sky_columns(found["x"], found["y"], model.reference), own)


def _candidates(model: Model, where: Any, columns: Columns) -> list[tuple[bytes, float, float]]:
    if not isinstance(where, str | os.PathLike):
        places = sky_to_offsets(where, model.reference, "the position").reshape(-1, 2)
        return [(b"1", x, y) for x, y in places.tolist()]
    error, count = c.Error(), ctypes.c_int()
    with collect_warnings() as warn:
        options = c.ReadOptions(
            ctypes.sizeof(c.ReadOptions),
            warn=warn,
            columns=naming_of(columns),
            without_redshifts=True,
        )
        memory = lib.lensd_objects_read(
            model.handle, c.encode(where), byref(options), byref(count), byref(error)
        )
        check(error)
    rows = [(one.id, one.x, one.y) for one in (c.Object * count.value).from_address(memory)]
    lib.lensd_free(memory)
    return rows


class Surveys(Studies):
    def redshift(
        self,
        model: Lens,
        where: Any,
        parameters: ArrayLike | None = None,
        *,
        sigma: float | None = None,
        samples: Samples = None,
        columns: Columns = None,
    ) -> Redshifts:
        """The redshift at which a candidate family's images share a source, with no new fit.

        Args:
            where: a catalogue of images, grouped by their ids; or the positions of one family.
            sigma: their error in arcsec; by default that of the model's own images.
        """
        model, parameters, rows = self._resolve(model, parameters, samples)
        seen = _candidates(model, where, columns)
        objects = (c.Object * len(seen))(*(c.Object(*one) for one in seen))
        found, others, count = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_int()
        error = 0.0 if sigma is None else scalar(sigma, "arcsec", "sigma")
        arguments = objects, len(seen), error, byref(found), byref(count), byref(others)
        self._study(lib.lensd_redshifts, model, parameters, rows, *arguments)
        all_ = np.frombuffer(ctypes.string_at(found, count.value * c.REDSHIFT.itemsize), c.REDSHIFT)
        counterparts = _counterparts(others.value, int(all_["count"].sum()), model)
        lib.lensd_free(found)
        lib.lensd_free(others)
        ids, known = (
            np.char.decode(all_["id"], errors="replace"),
            np.where(all_["images"] > 1, 1, np.nan),
        )
        values = {name: known * all_[name] for name in ("z", "low", "high", "chi2")}
        limit = np.where(all_["lower_limit"] > 0, all_["lower_limit"], np.nan)
        return Redshifts(
            Records.of({"id": ids, "images": all_["images"]}, values, {"lower_limit": limit}),
            known[:, None] * all_["percentiles"],
            Records.of({"id": np.repeat(ids, all_["count"])}, counterparts),
        )

    def area(
        self,
        model: Lens,
        z: float | None,
        magnifications: ArrayLike,
        parameters: ArrayLike | None = None,
        *,
        z_range: tuple[float, float] | None = None,
        mask: FilePath | None = None,
        all_images: bool = False,
        size: Size = 1024,
        field: Field | None = None,
        samples: Samples = None,
    ) -> Records:
        """The source plane's area, in arcsec², that is magnified by more than each factor.

        Args:
            z: of the sources. It may be None if `z_range` is given.
            z_range: also find the comoving volume between these redshifts, in Mpc³.
            mask: DS9 regions, or a FITS image that is 0 outside: only images within it count.
            all_images: sum over images. By default a source counts once, by its brightest.
        """
        model, parameters, rows = self._resolve(model, parameters, samples, thinned=True)
        limits = np.ascontiguousarray(number(magnifications, "", "magnifications").ravel())
        found = np.empty(len(limits), c.AREA)
        with collect_warnings() as warn:
            options = c.AreaOptions(
                ctypes.sizeof(c.AreaOptions),
                0 if z is None else scalar(z, "", "z"),
                c.address(limits),
                len(limits),
                *sides_of(size),
                (0, 0, 0, 0) if field is None else as_field(field),
                tuple(number(z_range or (0, 0), "", "z_range")),
                c.encode(mask),
                warn,
            )
            self._study(lib.lensd_areas, model, parameters, rows, byref(options), c.address(found))
        if field is None and found["reaches_edge"].any():
            warn_caller("the magnified area reaches the edge of the field: give a wider one")
        if (found["unresolved"] > _UNRESOLVED).any():
            warn_caller("a band of magnification is narrower than a pixel: raise the size")
        results = {"magnification": limits}
        for name, unit, wanted in (("area", "arcsec2", z), ("volume", "mpc3", z_range)):
            keys = f"{name}_{unit}", f"{name}_low", f"{name}_high"
            values = found["summed_" * all_images + name].T
            results |= {} if wanted is None else dict(zip(keys, values, strict=True))
        return Records.of(results)

    def delens(
        self,
        model: Lens,
        image: FilePath,
        z: float,
        parameters: ArrayLike | None = None,
        *,
        region: FilePath | None = None,
        pixel: float | None = None,
        counter_images: bool = False,
        samples: Samples = None,
    ) -> Delensed:
        """Takes an arc in a FITS file to the source plane, and finds its magnification.

        Args:
            region: DS9 regions or a FITS mask around the arc; only that part of the file is read.
            pixel: of the source, in arcsec; by default the image's, shrunk by the lens.
            counter_images: also send the source back through the lens.
        """
        model, parameters, rows = self._resolve(model, parameters, samples)
        opened, redshift, made = FileImage(model, image), scalar(z, "", "z"), []
        step = 0.0 if pixel is None else scalar(pixel, "arcsec", "pixel")

        def delens(*arguments: object) -> None:
            made.append(lib.lensd_delens(*arguments))

        with collect_warnings() as warn:
            options = c.DelensOptions(
                ctypes.sizeof(c.DelensOptions),
                redshift,
                c.encode(region),
                step,
                counter_images,
                warn,
            )
            self._study(delens, model, parameters, rows, opened.handle, byref(options))
        found = c.Delensed.from_address(made[0] or 0)
        vector = None if parameters is None else model.as_vector(parameters)

        def as_map(picture: c.Picture, name: str) -> Map:
            request = c.QuantityMap(
                ctypes.sizeof(c.QuantityMap), 0, redshift, picture.nx, picture.ny, picture.field
            )
            cards = cards_of(
                describe_study(model, vector, rows),
                request,
                None,
                QUANTITY=name,
                BUNIT=found.unit.decode("ascii", "ignore"),
            )
            return Map(
                c.copy_doubles(picture.values, picture.ny, picture.nx),
                None,
                None,
                tuple(picture.field),
                cards,
            )

        try:
            if not found.by_light:
                warn_caller(
                    "the flux in the region is not above 0, so the magnification is by area"
                )
            return Delensed(
                as_map(found.source, "source"),
                c.copy_doubles(found.coverage, found.source.ny, found.source.nx),
                Interval(*found.magnification),
                found.area_magnification,
                found.pixel_ratio,
                _counterparts(found.images, found.image_count, model),
                as_map(found.relensed, "counter-images") if counter_images else None,
            )
        finally:
            lib.lensd_delensed_destroy(made[0])
