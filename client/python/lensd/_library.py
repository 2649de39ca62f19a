"""liblensd through ctypes, which releases the GIL in every call. This mirrors lensd.h."""

import ctypes
import os
from ctypes import POINTER, c_char, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
FilePath = str | os.PathLike[str]

PENDING = -1
MAX_FOUND = 1024
MAX_POINTS = 1 << 17
COSMOLOGY, HALOS, GROUPS, FAMILIES, IMAGES, BINDINGS = range(6)
LENS_REDSHIFTS, MEASUREMENTS, CRITICS, RULES = range(6, 10)
FIRST_TABLES = 6
COLUMN_NAMES = tuple(
    tuple(names.split())
    for names in (
        "h0 omega_m omega_x w0 wa flat",
        "profile x y ellipticity angle core cut v_disp gamma kappa concentration m200 group mag",
        "sigma cut core slope vdslope mag0",
        "z",
        "family x y sigma",
        "parameter table row column",
        "z",
        "a b angle flux weight delay delay_error",
        "x y angle error z",
        "forme flux_error area_error xmin xmax ymin ymax",
    )
)
COLUMNS = tuple(map(len, COLUMN_NAMES))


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
        ("more_tables", c_void_p * (len(COLUMNS) - FIRST_TABLES)),
        ("more_rows", c_int * (len(COLUMNS) - FIRST_TABLES)),
        ("halo_labels", POINTER(c_char_p)),
        ("image_ids", POINTER(c_char_p)),
        ("planes", c_int),
        ("z_front", c_double),
        ("degrees_of_freedom", c_int),
        ("unread_priors", c_int),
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


# A letter for the result, then one for each argument: pointer, text, int, double, size or void.
_SIGNATURES = {
    "version": "t",
    "sizeof": "zt",
    "free": "vp",
    "error_name": "ti",
    "model_read": "ptpp",
    "model_new": "ppp",
    "model_destroy": "vp",
    "model_describe": "pp",
    "model_hash": "tp",
    "model_image_id": "tpi",
    "model_halos": "ipppp",
    "model_efficiency": "ippdpp",
    "model_family_name": "tpi",
    "model_halo_label": "tpi",
    "model_kpc_per_arcsec": "dpp",
    "model_write": "iptpp",
    "objects_read": "pptppp",
    "bayes_read": "iptpppp",
    "bayes_write": "iptpppip",
    "model_save": "pppp",
    "model_restore": "ptzp",
    "connect": "ppp",
    "disconnect": "vp",
    "endpoint": "tp",
    "is_private": "ip",
    "wait": "ipdpp",
    "end": "vp",
    "finish": "ippp",
    "status": "pppp",
    "cancel_client": "ppqp",
    "gradient": "pppipppp",
    "points": "pppipiiipp",
    "model_images": "ppppdddpppp",
    "rays": "ppppipiipp",
    "magnify": "ipppipp",
    "mass": "ippddpiipp",
    "einstein_radius": "ipppdpp",
    "predict": "ipppippp",
    "map": "ipppp",
    "critical_lines": "ipppppp",
    "write_chires": "ippptp",
    "chi2_derivatives": "pppppippppp",
    "model_residual_count": "ip",
}


def _load() -> ctypes.CDLL:
    """The library that $LENSD_LIBRARY names, else the wheel's, a checkout's, or the system's."""
    package = Path(__file__).resolve().parent
    places = [package / "lib/liblensd.so", package.parent.parent.parent / "build/lib/liblensd.so"]
    found = next((str(place) for place in places if place.exists()), "liblensd.so.1")
    library = ctypes.CDLL(os.environ.get("LENSD_LIBRARY") or found)
    types = {"p": c_void_p, "t": c_char_p, "i": c_int, "d": c_double, "z": c_size_t}
    types["q"] = ctypes.c_ulonglong
    for name, letters in _SIGNATURES.items():
        function = getattr(library, "lensd_" + name)
        function.restype = types.get(letters[0])
        function.argtypes = [types[letter] for letter in letters[1:]]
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
        "object": ctypes.sizeof(Object),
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
