"""Cluster models: read from LENSTOOL's files, or built in code."""

import ctypes
import dataclasses
import functools
import warnings
import weakref
import zlib
from collections.abc import Callable, Sequence
from ctypes import byref
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _library as c
from ._library import Doubles, FilePath, lib
from .errors import ModelWarning, check, exception
from .parts import Cosmology, Family, Gaussian, Halo, Members, Prior, Tables, Uniform

_UNIFORM, _GAUSSIAN = 1, 3
Field = tuple[float, float, float, float]


@dataclass(frozen=True)
class Parameter:
    """`cell` is the table, row and column of the first value that it sets."""

    name: str
    unit: str
    prior: Prior
    cell: tuple[int, int, int] = dataclasses.field(default=(0, 0, 0), compare=False, repr=False)


class Model:
    """Halos, image families and free parameters. It never changes, and it pickles.

    Wherever a method takes `parameters`, None means the `stated` values.
    """

    def __init__(
        self,
        halos: Sequence[Halo],
        *,
        z_lens: float = 0.0,
        families: Sequence[Family] = (),
        members: Sequence[Members] = (),
        cosmology: Cosmology | None = None,
        forme: int = -1,
        field: Field = (-20, 20, -20, 20),
        reference: tuple[float, float] | None = None,
    ) -> None:
        if families and not z_lens > 0:
            raise exception("invalid", "a model with families needs z_lens")
        tables = Tables(cosmology or Cosmology(), halos, members, families)
        arrays = [np.array(rows, dtype=float) for rows in tables.rows]
        parameters = (c.Parameter * len(tables.priors))()
        for entry, (name, prior) in zip(parameters, tables.priors, strict=True):
            entry.name = name.encode()
            entry.prior = _UNIFORM if isinstance(prior, Uniform) else _GAUSSIAN
            entry.a, entry.b = astuple(prior)
        parts = c.ModelParts(
            ctypes.sizeof(c.ModelParts),
            tuple(c.address(array) for array in arrays),
            tuple(len(array) for array in arrays),
            parameters,
            len(parameters),
            forme,
            z_lens,
            tuple(field),
            reference is not None,
            *(reference or (0, 0)),
        )
        self._adopt(lib.lensd_model_new, byref(parts))

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        best: FilePath | None = None,
        images: FilePath | None = None,
        sigma: float | None = None,
        halos_only: bool = False,
    ) -> "Model":
        """Reads a parameter file. The halos and redshifts of `best` replace its own."""
        notes: list[bytes] = []
        options = c.ReadOptions(
            ctypes.sizeof(c.ReadOptions),
            c.encode(best),
            c.encode(images),
            sigma or 0,
            halos_only,
            c.Warn(lambda _, message: notes.append(message)),
        )
        model = cls.__new__(cls)
        model._adopt(lib.lensd_model_read, c.encode(path), byref(options))
        for note in notes:
            warnings.warn(note.decode(), ModelWarning, stacklevel=2)
        return model

    def _adopt(self, make: Callable[..., int], *arguments: object) -> None:
        error = c.Error()
        self.handle = make(*arguments, byref(error))
        check(error)
        weakref.finalize(self, lib.lensd_model_destroy, self.handle).atexit = False
        parts = self._parts = c.ModelParts.from_address(lib.lensd_model_describe(self.handle))
        described = parts.parameters[: parts.parameter_count]
        cells = {row[0]: (row[1], row[2], row[3]) for row in self.table(c.BINDINGS)[::-1].astype(int).tolist()}
        self.parameters = tuple(
            Parameter(
                entry.name.decode(),
                entry.unit.decode(),
                (Uniform if entry.prior == _UNIFORM else Gaussian)(entry.a, entry.b),
                cells[index],
            )
            for index, entry in enumerate(described)
        )
        self.stated: Doubles = np.array([entry.stated for entry in described], dtype=float)
        self.stated.flags.writeable = False
        self.hash: str = lib.lensd_model_hash(self.handle).decode()
        self.z_lens: float = parts.z_lens
        self.z_front = self.z_lens  # of the nearest plane
        self.forme: int = parts.forme
        self.field: Field = tuple(parts.field)
        self.reference = (parts.ra, parts.dec) if parts.has_reference else None
        self.halo_count: int = parts.rows[c.HALOS]
        self.image_count: int = parts.rows[c.IMAGES]
        self.residual_count: int = lib.lensd_model_residual_count(self.handle)

    def __repr__(self) -> str:
        return (
            f"<lensd.Model of {self.halo_count} halos, {self.image_count} images "
            f"and {len(self.parameters)} free parameters>"
        )

    @functools.cached_property
    def _saved(self) -> bytes:
        error, size = c.Error(), ctypes.c_size_t()
        memory = lib.lensd_model_save(self.handle, byref(size), byref(error))
        check(error)
        saved = ctypes.string_at(memory, size.value)
        lib.lensd_free(memory)
        return zlib.compress(saved)

    def __reduce__(self) -> tuple[Callable[[bytes], "Model"], tuple[bytes]]:
        return _restore, (self._saved,)

    def table(self, table: int) -> Doubles:
        """A copy of one of the tables that docs/protocol.md defines."""
        parts = self._parts
        return c.copy_doubles(parts.tables[table], parts.rows[table], c.COLUMNS[table])

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def images(self) -> NDArray[Any]:
        """The observed images, with fields id, family (an index), x, y and sigma."""
        return np.array(
            [
                (lib.lensd_model_image_id(self.handle, index).decode(), *row)
                for index, row in enumerate(self.table(c.IMAGES))
            ],
            dtype=[("id", "U32"), ("family", int), ("x", float), ("y", float), ("sigma", float)],
        )

    def as_rows(self, parameters: ArrayLike | None) -> Doubles:
        """Checks one vector or a batch, and returns it as a contiguous matrix."""
        rows = np.asarray(self.stated if parameters is None else parameters, dtype=float)
        if rows.ndim not in (1, 2) or rows.shape[-1] != len(self.parameters):
            raise exception(
                "invalid",
                f"parameters has shape {rows.shape}, but the model has "
                f"{len(self.parameters)} free parameters",
            )
        return np.ascontiguousarray(np.atleast_2d(rows))

    def _vector(self, parameters: ArrayLike | None) -> Doubles:
        rows = self.as_rows(parameters)
        if len(rows) != 1:
            raise exception("invalid", "parameters must be one vector here")
        return rows

    def halos(self, parameters: ArrayLike | None = None) -> NDArray[Any]:
        """Every halo, members too, with the fields of `Halo`."""
        error, vector, halos = (
            c.Error(),
            self._vector(parameters),
            np.empty(self.halo_count, c.HALO),
        )
        lib.lensd_model_halos(self.handle, c.address(vector), c.address(halos), byref(error))
        check(error)
        return halos

    def redshifts(self, parameters: ArrayLike | None = None) -> Doubles:
        """The redshift of each family."""
        vector, redshifts = self._vector(parameters)[0], self.table(c.FAMILIES).ravel()
        for parameter, table, row, _ in self.table(c.BINDINGS).astype(int):
            if table == c.FAMILIES:
                redshifts[row] = vector[parameter]
        return redshifts

    def efficiency(self, z: float, parameters: ArrayLike | None = None) -> float:
        """D_LS / D_OS of a source at redshift z."""
        error, vector, result = c.Error(), self._vector(parameters), ctypes.c_double()
        lib.lensd_model_efficiency(self.handle, c.address(vector), z, byref(result), byref(error))
        check(error)
        return result.value

    def write_best(self, path: FilePath, parameters: ArrayLike | None, chi2: float) -> None:
        error, vector = c.Error(), self._vector(parameters)
        lib.lensd_model_write_best(
            self.handle, c.address(vector), chi2, c.encode(path), byref(error)
        )
        check(error)

    def read_bayes(self, path: FilePath) -> tuple[Doubles, Doubles]:
        """The samples of a bayes.dat in this model's order, and their recorded chi-squared."""
        error, rows = c.Error(), ctypes.c_int()
        samples, chi2 = ctypes.c_void_p(), ctypes.c_void_p()
        lib.lensd_bayes_read(
            self.handle, c.encode(path), byref(samples), byref(chi2), byref(rows), byref(error)
        )
        check(error)
        try:
            shape = rows.value, len(self.parameters)
            return c.copy_doubles(samples.value, *shape), c.copy_doubles(chi2.value, rows.value)
        finally:
            lib.lensd_free(samples)
            lib.lensd_free(chi2)

    def write_bayes(
        self, path: FilePath, samples: ArrayLike, chi2: ArrayLike, log_likelihood: ArrayLike
    ) -> None:
        error, rows = c.Error(), self.as_rows(samples)
        columns = [
            np.ascontiguousarray(np.broadcast_to(column, len(rows)), dtype=float)
            for column in (chi2, log_likelihood)
        ]
        addresses = [c.address(array) for array in (rows, *columns)]
        lib.lensd_bayes_write(self.handle, c.encode(path), *addresses, len(rows), byref(error))
        check(error)


@functools.lru_cache(maxsize=16)
def _restore(saved: bytes) -> Model:
    """Pools send the model again with every task, so the last few are kept."""
    model, plain = Model.__new__(Model), zlib.decompress(saved)
    model._adopt(lib.lensd_model_restore, plain, len(plain))
    return model
