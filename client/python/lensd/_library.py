"""liblensd through ctypes, which releases the GIL in every call. This mirrors lensd.h."""

import ctypes
import os
from ctypes import POINTER, c_char, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._prototypes import PROTOTYPES

Doubles = NDArray[np.float64]
FilePath = str | os.PathLike[str]

PENDING = -1
MAX_FOUND = 1024
MAX_POINTS = 1 << 17
METHODS = (None, "image", "source", "grid", "smooth", "tensor", "joint")
FIRST_TABLES, MORE_TABLES = 6, 4


def _doubles(names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64) for name in names.split()])


HALO = _doubles("profile x y ellipticity angle core cut v_disp gamma kappa")
FOUND = _doubles("x y magnification")
ROW = _doubles("chi2 log_likelihood rms lost shared status")
PREDICTION = _doubles("x y dx dy magnification miss sigma chi2 flags")

RAY = _doubles("x y a11 a12 a21 a22 potential days")
MAGNIFIED = _doubles("magnification low high kappa kappa_low kappa_high gamma gamma_low gamma_high")
COUNTERPART = _doubles(
    "x x_low x_high y y_low y_high magnification low high delay_days delay_low delay_high "
    "kind observed found z"
)
VERTEX = _doubles("line closed x y caustic_x caustic_y")
REDSHIFT = np.dtype(
    [("id", "S32"), *((name, np.intc) for name in ("images", "first", "count"))]
    + [(name, float) for name in ("z", "low", "high", "lower_limit", "chi2")]
    + [("percentiles", float, 99)],
    align=True,
)
AREA = np.dtype(
    [(name, float, 3) for name in ("area", "summed_area", "volume", "summed_volume")]
    + [("unresolved", float), ("reaches_edge", float)]
)

Progress = ctypes.CFUNCTYPE(c_int, c_void_p, c_double)
Warn = ctypes.CFUNCTYPE(None, c_void_p, c_char_p)


class Error(ctypes.Structure):
    _fields_ = (("code", c_int), ("message", c_char * 1024))


class ReadOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("best", c_char_p),
        ("images", c_char_p),
        ("sigma", c_double),
        ("halos_only", c_int),
        ("warn", Warn),
        ("user", c_void_p),
        ("candidates", c_char_p),
        ("columns", c_char_p),
        ("z_lens", c_double),
        ("without_redshifts", c_int),
    )


class Parameter(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("unit", c_char_p),
        ("prior", c_int),
        ("a", c_double),
        ("b", c_double),
        ("stated", c_double),
    )


class ModelParts(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("tables", c_void_p * FIRST_TABLES),
        ("rows", c_int * FIRST_TABLES),
        ("parameters", POINTER(Parameter)),
        ("parameter_count", c_int),
        ("forme", c_int),
        ("z_lens", c_double),
        ("field", c_double * 4),
        ("has_reference", c_int),
        ("ra", c_double),
        ("dec", c_double),
        ("more_tables", c_void_p * MORE_TABLES),
        ("more_rows", c_int * MORE_TABLES),
        ("halo_labels", POINTER(c_char_p)),
        ("image_ids", POINTER(c_char_p)),
        ("planes", c_int),
        ("z_front", c_double),
        ("degrees_of_freedom", c_int),
        ("unread_priors", c_int),
        ("later_tables", POINTER(c_void_p)),
        ("later_rows", POINTER(c_int)),
        ("later_count", c_int),
    )


class Column(ctypes.Structure):
    _fields_ = (
        *((name, c_char_p) for name in ("name", "unit", "label")),
        ("low", c_double),
        ("high", c_double),
    )


class WriteOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("parameters", c_void_p),
        ("priors", POINTER(Parameter)),
        ("as_best", c_int),
        ("chi2", POINTER(c_double)),
        ("log_evidence", POINTER(c_double)),
    )


class Object(ctypes.Structure):
    _fields_ = (("id", c_char_p), *((name, c_double) for name in "xyz"), ("line", c_int))


class Catalogue(ctypes.Structure):
    _fields_ = (
        ("objects", POINTER(Object)),
        ("rows", c_int),
        ("columns", c_int),
        *((name, POINTER(c_char_p)) for name in ("names", "units", "cells")),
        ("sources", c_int * 4),
    )


class Pixels(ctypes.Structure):
    _fields_ = (("nx", c_int), ("ny", c_int), ("field", c_double * 4), ("steps", c_double * 4))


class ClientOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("endpoint", c_char_p),
        ("name", c_char_p),
        ("key", c_char_p),
        ("server_key", c_char_p),
        ("timeout", c_double),
        ("deadline", c_double),
    )


class Report(ctypes.Structure):
    _fields_ = (
        ("progress", c_double),
        ("compute_seconds", c_double),
        ("recomputed_fraction", c_double),
        ("device", c_char * 16),
        ("method", c_int),
        ("reserved", c_int * 15),
    )


class MapOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("nx", c_int),
        ("ny", c_int),
        ("field", c_double * 4),
        ("precision", c_int),
        ("method", c_int),
        ("tolerance", c_double),
        ("paper_criteria", c_int),
        ("efficiencies", c_void_p),
        ("efficiency_count", c_int),
        ("derivatives", c_int),
        ("as_float", c_int),
        ("want_mask", c_int),
        ("on_band", c_void_p),
        ("user", c_void_p),
        ("all_criteria", c_int),
    )


class Chi2Options(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("method", c_int),
        ("forbid_lost", c_int),
        ("grid", POINTER(MapOptions)),
        ("softening", c_double),
        ("skip_front", c_int),
        ("reserved", c_int),
        ("binned", c_int),
    )


class SampleOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("draws", c_int),
        ("retries", c_int),
        ("length", c_double),
        ("features", c_int),
        ("shifted", c_int),
        ("tilted", c_int),
    )


class DescendOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("steps", c_int),
        ("flat", c_int),
        ("curvature", c_int),
        ("tolerance", c_double),
    )


class SolveOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("steps", c_int),
        ("left_out", c_int),
        ("tolerance", c_double),
        ("tilted", c_int),
    )


class Study(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("model", c_void_p),
        ("parameters", c_void_p),
        ("samples", c_void_p),
        ("sample_count", c_int),
        ("sampled_model", c_void_p),
        ("on_progress", Progress),
        ("user", c_void_p),
        ("report", c_void_p),
    )


class Band(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("row", "rows", "column", "columns")),
        ("values", c_void_p),
        ("mask", c_void_p),
    )


OnBand = ctypes.CFUNCTYPE(c_int, c_void_p, POINTER(Band))
Place = ctypes.CFUNCTYPE(c_int, c_void_p, POINTER(Band), c_void_p)


class QuantityMap(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("kind", c_int),
        ("z", c_double),
        ("nx", c_int),
        ("ny", c_int),
        ("field", c_double * 4),
        ("direct", c_int),
        ("place", Place),
        ("pixel_area", c_double),
        ("on_band", OnBand),
        ("user", c_void_p),
    )


class AreaOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("z", c_double),
        ("magnifications", c_void_p),
        *((name, c_int) for name in ("count", "nx", "ny")),
        ("field", c_double * 4),
        ("z_range", c_double * 2),
        ("mask", c_char_p),
        ("warn", Warn),
        ("user", c_void_p),
    )


class DelensOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("z", c_double),
        ("region", c_char_p),
        ("pixel", c_double),
        ("relens", c_int),
        ("warn", Warn),
        ("user", c_void_p),
    )


class Picture(ctypes.Structure):
    _fields_ = (("nx", c_int), ("ny", c_int), ("field", c_double * 4), ("values", c_void_p))


class Delensed(ctypes.Structure):
    _fields_ = (
        ("source", Picture),
        ("relensed", Picture),
        ("coverage", c_void_p),
        ("magnification", c_double * 3),
        *((name, c_double) for name in ("area_magnification", "image_flux", "source_flux")),
        ("pixel_ratio", c_double),
        ("centre", c_double * 2),
        ("images", c_void_p),
        *((name, c_int) for name in ("image_count", "by_light", "left_out")),
        ("unit", c_char * 76),
    )


def _load() -> ctypes.CDLL:
    """The library that $LENSD_LIBRARY names, else the wheel's, a checkout's, or the system's."""
    package = Path(__file__).resolve().parent
    places = [package / "lib/liblensd.so", package.parent.parent.parent / "build/lib/liblensd.so"]
    found = next((str(place) for place in places if place.exists()), "liblensd.so.1")
    library = ctypes.CDLL(os.environ.get("LENSD_LIBRARY") or found)
    for name, (result, arguments) in PROTOTYPES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def _check_sizes(library: ctypes.CDLL) -> None:
    """A later library may have longer structs of options, but must agree on all others."""
    exact = {
        "error": ctypes.sizeof(Error),
        "parameter": ctypes.sizeof(Parameter),
        "report": ctypes.sizeof(Report),
        "halo": HALO.itemsize,
        "found": FOUND.itemsize,
        "row": ROW.itemsize,
        "prediction": PREDICTION.itemsize,
        "column": ctypes.sizeof(Column),
        "object": ctypes.sizeof(Object),
        "catalogue": ctypes.sizeof(Catalogue),
        "pixels": ctypes.sizeof(Pixels),
        "redshift": REDSHIFT.itemsize,
        "area": AREA.itemsize,
        "delensed": ctypes.sizeof(Delensed),
        "ray": RAY.itemsize,
        "magnified": MAGNIFIED.itemsize,
        "counterpart": COUNTERPART.itemsize,
        "vertex": VERTEX.itemsize,
    }
    growing = {
        "read_options": ctypes.sizeof(ReadOptions),
        "model_parts": ctypes.sizeof(ModelParts),
        "client_options": ctypes.sizeof(ClientOptions),
        "map_options": ctypes.sizeof(MapOptions),
        "chi2_options": ctypes.sizeof(Chi2Options),
        "write_options": ctypes.sizeof(WriteOptions),
        "area_options": ctypes.sizeof(AreaOptions),
        "delens_options": ctypes.sizeof(DelensOptions),
        "study": ctypes.sizeof(Study),
        "quantity_map": ctypes.sizeof(QuantityMap),
    }
    for name, size in (exact | growing).items():
        theirs = library.lensd_sizeof(f"lensd_{name}".encode())
        if theirs < size or (name in exact and theirs != size):
            raise ImportError(f"liblensd does not match this package: lensd_{name} differs")


lib = _load()
_check_sizes(lib)
version: str = lib.lensd_version().decode()


def encode(text: FilePath | None) -> bytes | None:
    if text is None:
        return None
    encoded = os.fsencode(text)
    if b"\0" in encoded:
        raise ValueError(f"{text!r} has a null character")
    return encoded


def address(array: NDArray[Any] | None) -> int | None:
    return None if array is None else array.ctypes.data


def copy_doubles(pointer: int | None, *shape: int) -> Doubles:
    array = np.empty(shape)
    if pointer and array.size:
        ctypes.memmove(array.ctypes.data, pointer, array.nbytes)
    return array
