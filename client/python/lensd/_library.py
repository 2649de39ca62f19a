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
COSMOLOGY, HALOS, GROUPS, FAMILIES, IMAGES, BINDINGS = range(6)
COLUMN_NAMES = tuple(
    tuple(names.split())
    for names in (
        "h0 omega_m omega_x w0 wa flat",
        "profile x y ellipticity angle core cut v_disp gamma kappa concentration m200 group mag",
        "sigma cut core slope vdslope mag0",
        "z",
        "family x y sigma",
        "parameter table row column",
    )
)
COLUMNS = tuple(map(len, COLUMN_NAMES))


def _doubles(names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64) for name in names.split()])


HALO = _doubles("profile x y ellipticity angle core cut v_disp gamma kappa")
FOUND = _doubles("x y magnification")
ROW = _doubles("chi2 log_likelihood rms lost shared status")
PREDICTION = _doubles("x y dx dy magnification miss sigma chi2 flags")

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
        ("tables", c_void_p * len(COLUMNS)),
        ("rows", c_int * len(COLUMNS)),
        ("parameters", POINTER(Parameter)),
        ("parameter_count", c_int),
        ("forme", c_int),
        ("z_lens", c_double),
        ("field", c_double * 4),
        ("has_reference", c_int),
        ("ra", c_double),
        ("dec", c_double),
    )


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
    "model_write_best": "ippdtp",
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
    "gradient": "pppipppp",
    "points": "pppipiiipp",
    "images": "pppidddpppp",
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
    }
    growing = {
        "read_options": ctypes.sizeof(ReadOptions),
        "model_parts": ctypes.sizeof(ModelParts),
        "client_options": ctypes.sizeof(ClientOptions),
        "map_options": ctypes.sizeof(MapOptions),
        "chi2_options": ctypes.sizeof(Chi2Options),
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
