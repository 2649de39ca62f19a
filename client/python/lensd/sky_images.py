"""Maps with their coordinates, and the pixels of other people's images."""

import contextlib
import ctypes
import dataclasses
import os
import warnings
import weakref
from collections.abc import Iterator
from ctypes import byref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import _library as c
from ._library import Doubles, FilePath, lib
from .errors import InvalidInput, check, collect_warnings, exception, warn_caller
from .layout import Field
from .model import Model
from .units import sky_to_offsets


@dataclass(frozen=True)
class Map:
    """A quantity on a grid of pixels.

    `values` has shape (ny, nx), or (2, ny, nx) for the deflection. Over a chain, `low` and `high`
    are the 16th and 84th percentiles. `field` is None on the pixels of an image.
    """

    values: Doubles
    low: Doubles | None
    high: Doubles | None
    field: Field | None
    cards: str = dataclasses.field(default="", repr=False, compare=False)

    @property
    def header(self) -> Any:
        """Its FITS header, with the model's redshifts and cosmology."""
        from astropy.io import fits

        return fits.Header.fromstring(self.cards)

    @property
    def wcs(self) -> Any:
        """astropy's WCS of its two axes on the sky, or in arcsec if the model has no reference."""
        from astropy.wcs import WCS

        wcs = WCS(self.header, fix=False)
        wcs = wcs.sub([1, 2]) if wcs.naxis > 2 else wcs
        wcs.array_shape = self.values.shape[-2:]
        return wcs

    def write(self, path: FilePath) -> None:
        """Writes a FITS file as `lensctl map` does, with the percentiles in LOW and HIGH."""
        from astropy.io import fits

        ends = {"LOW": self.low, "HIGH": self.high}
        hdus = [fits.PrimaryHDU(self.values, self.header)]
        hdus += [
            fits.ImageHDU(end, self.header, name) for name, end in ends.items() if end is not None
        ]
        part = Path(f"{os.fsdecode(path)}.{os.urandom(4).hex()}.part")
        try:
            fits.HDUList(hdus).writeto(part)
            part.replace(os.fsdecode(path))
        finally:
            part.unlink(missing_ok=True)


class FileImage:
    """An image as the library reads it, which is how lensctl does."""

    def __init__(self, model: Model, path: FilePath) -> None:
        error = c.Error()
        with collect_warnings() as warn:
            options = c.ReadOptions(ctypes.sizeof(c.ReadOptions), warn=warn)
            self.handle = lib.lensd_image_open(
                model.handle, c.encode(path), byref(options), byref(error)
            )
            check(error)
        weakref.finalize(self, lib.lensd_image_close, self.handle)
        pixels = c.Pixels.from_address(lib.lensd_image_pixels(self.handle))
        self.sides = pixels.nx, pixels.ny
        self.area = abs(float(np.linalg.det(np.reshape(pixels.steps, (2, 2)))))
        self.cards = ""

    def place(self, band: Any, out: int) -> None:
        if lib.lensd_image_place(self.handle, band, out):
            raise exception("invalid", "some of the image's pixels are not on the sky")


class AstropyImage:
    """A header, an HDU or a WCS; or a file in a frame or a distortion that only astropy knows."""

    handle = None

    def __init__(self, model: Model, like: Any) -> None:
        from astropy.wcs import WCS

        wcs = like
        if isinstance(like, str | os.PathLike):
            with open_hdu(like) as opened:
                wcs = opened[1]
        wcs = wcs if isinstance(wcs, WCS) else WCS(getattr(wcs, "header", wcs), naxis=2)
        if not wcs.has_celestial or not wcs.pixel_shape:
            raise exception("invalid", "like must be an image whose first two axes are on the sky")
        self._wcs, self._reference = wcs.celestial if wcs.naxis > 2 else wcs, model.reference
        self.sides = wcs.pixel_shape[0], wcs.pixel_shape[1]
        self.area = float(self._wcs.proj_plane_pixel_area().to_value("arcsec2"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = self._wcs.to_header(relax=True)
        for key in [key for key in header if key.startswith(("ZSOURCE", "MJD", "DATE", "OBSGEO"))]:
            del header[key]
        self.cards = str(header.tostring(endcard=False, padding=False))

    def place(self, band: Any, out: int) -> None:
        at = band.contents
        row, column = np.mgrid[at.row : at.row + at.rows, at.column : at.column + at.columns]
        xy = sky_to_offsets(self._wcs.pixel_to_world(column, row), self._reference, "like")
        ctypes.memmove(out, np.ascontiguousarray(xy).ctypes.data, xy.nbytes)


@contextlib.contextmanager
def open_hdu(given: FilePath) -> Iterator[tuple[Any, Any]]:
    """The extension that the name ends with, or the first image of the sky; and its WCS."""
    from astropy.io import fits
    from astropy.wcs import WCS

    name, extension = os.fsdecode(given), ""
    if name.endswith("]") and not Path(name).exists():
        name, _, extension = name[:-1].rpartition("[")
    key = tuple(int(part) if part.strip().isdigit() else part for part in extension.split(","))
    with fits.open(name) as hdus:
        images = [
            hdu
            for hdu in hdus
            if hdu.is_image and hdu.header["NAXIS"] >= 2 and "CTYPE1" in hdu.header
        ]
        try:
            hdu = hdus[key if len(key) > 1 else key[0]] if extension else images[0]
        except LookupError:
            raise exception("invalid", f"{os.fsdecode(given)} has no image of the sky") from None
        if not extension and len({image.header.get("EXTVER") for image in images}) > 1:
            warn_caller(f"{name} has several images of the sky, and the first is taken")
        wcs = WCS(hdu.header, hdus)
        yield hdu, wcs.sub([1, 2]) if wcs.naxis > 2 else wcs


def open_image(model: Model, like: Any) -> FileImage | AstropyImage:
    if isinstance(like, str | os.PathLike):
        try:
            return FileImage(model, like)
        except InvalidInput as problem:
            if problem.code != "unsupported":
                raise
    return AstropyImage(model, like)


def cards_of(
    study: c.Study, request: c.QuantityMap, image: FileImage | AstropyImage | None, **keys: str
) -> str:
    """The header of a map, with further keys of plain text."""
    error, described = c.Error(), c.QuantityMap.from_buffer_copy(request)
    if isinstance(image, AstropyImage):
        described.nx = 0
    memory = lib.lensd_map_header(
        byref(study), byref(described), image and image.handle, byref(error)
    )
    check(error)
    cards = ctypes.string_at(memory).decode()
    lib.lensd_free(memory)
    more = "".join(
        f"{key:8}= '{value.replace(chr(39), ' ')[:68]:8}'".ljust(80) for key, value in keys.items()
    )
    return more + cards + (image.cards if image else "")
