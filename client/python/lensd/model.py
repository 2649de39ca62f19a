"""Cluster models: read from LENSTOOL's files, or built in code."""

import ctypes
import dataclasses
import functools
import itertools
import math
import os
import pickle
import warnings
import weakref
import zlib
from collections.abc import Callable, Sequence
from ctypes import byref
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _library as c
from . import columns
from ._library import Doubles, FilePath, lib
from .catalogues import Columns, naming_of, read_objects
from .draft import Draft
from .errors import ModelWarning, check, collect_warnings, exception, warn_caller
from .layout import Field, Layout, as_field, as_reference
from .parts import Cosmology, Family, Gaussian, Halo, Members, Prior, Tables, Uniform
from .units import Records, has_unit, number, scalar

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from .result import FitResult

FOLDER_MODEL = "inputs/model.par"  # in a fit's folder
FOLDER_PLAIN = "inputs/plain.par"  # in a flexible fit's: the model without its additions
_UNIFORM, _GAUSSIAN = 1, 3


@dataclass(frozen=True)
class Parameter:
    """`cell` is the table, row and column of the first value that it sets."""

    name: str
    unit: str
    prior: Prior
    cell: tuple[int, int, int] = dataclasses.field(default=(0, 0, 0), compare=False, repr=False)


def plain_file(path: Path) -> Path:
    """What was fitted, if `path` is a flexible fit's folder or its model. Any other stays."""
    folder = path.parents[1] if path.match(FOLDER_MODEL) else path
    return folder / FOLDER_PLAIN if (folder / FOLDER_PLAIN).is_file() else path


def _parameters(priors: Sequence[tuple[str, Prior]]) -> "ctypes.Array[c.Parameter]":
    parameters = (c.Parameter * len(priors))()
    for entry, (name, prior) in zip(parameters, priors, strict=True):
        entry.name = name.encode()
        entry.prior = _UNIFORM if isinstance(prior, Uniform) else _GAUSSIAN
        entry.a, entry.b = astuple(prior)
    return parameters


def _texts(texts: Sequence[str] | None) -> "ctypes.Array[ctypes.c_char_p] | None":
    return None if texts is None else (ctypes.c_char_p * len(texts))(*map(c.encode, texts))


class Model:
    """A lens model: its halos, its families of images and its free parameters.

    `Model.read` reads a LENSTOOL file, and `Model(halos, ...)` builds one in code. A model never
    changes: `edit` gives a copy that can. It can be pickled.

    Where a method takes `parameters`, they are values of the free parameters, in the order of
    `parameter_names`. None means the `stated` ones, which the file gives.
    """

    _source: tuple[Path, dict[str, Any]] | None = None  # how to read it without its best.par
    _unfitted = 0  # free parameters that are at a file's starting values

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
        z_lens, reference = scalar(z_lens, "", "z_lens"), as_reference(reference)
        tables = Tables(cosmology or Cosmology(), halos, members, families, z_lens, reference)
        self._build(Layout(tables.rows, tables.priors, forme, z_lens, as_field(field), reference))

    @classmethod
    def of(cls, layout: Layout) -> "Model":
        """Makes a model from another's `layout`."""
        model = cls.__new__(cls)
        model._build(layout)
        return model

    def _build(self, layout: Layout) -> None:
        arrays = [np.array(rows, dtype=float) for rows in layout.tables]
        addresses, counts = tuple(map(c.address, arrays)), tuple(map(len, arrays))
        later = c.FIRST_TABLES + c.MORE_TABLES
        parts = c.ModelParts(
            ctypes.sizeof(c.ModelParts),
            addresses[: c.FIRST_TABLES],
            counts[: c.FIRST_TABLES],
            _parameters(layout.priors),
            len(layout.priors),
            layout.forme,
            layout.z_lens,
            layout.field,
            layout.reference is not None,
            *(layout.reference or (0, 0)),
            addresses[c.FIRST_TABLES : later],
            counts[c.FIRST_TABLES : later],
            _texts(layout.halo_labels),
            _texts(layout.image_ids),
            later_tables=(ctypes.c_void_p * len(arrays))(*addresses[later:]),
            later_rows=(ctypes.c_int * len(arrays))(*counts[later:]),
            later_count=len(arrays) - later,
        )
        self._adopt(lib.lensd_model_new, byref(parts))
        self.kpc_priors = dict(layout.kpc_priors)

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        best: FilePath | None = None,
        images: FilePath | None = None,
        sigma: float | None = None,
        halos_only: bool = False,
        candidates: Sequence[str] | str = (),
        columns: Columns = None,
        z_lens: float | None = None,
    ) -> "Model":
        """Reads a LENSTOOL parameter file, or a fit's folder, whose stated values are its best.

        Args:
            best: a best.par, whose halos and redshifts replace the file's.
            images: a catalogue of multiple images, in place of the file's multfile.
            sigma: the positional error in arcsec, in place of sigposArcsec.
            halos_only: read no images and no priors.
            candidates: ids of images to predict, but to keep out of the likelihood.
            columns: which columns of the catalogues to read, as in {"mag": "F814W"}.
            z_lens: the redshift of the main plane, if there are several.
        """
        ids = candidates if isinstance(candidates, str) else ",".join(candidates)
        model = cls.__new__(cls)
        with collect_warnings() as warn:
            options = c.ReadOptions(
                ctypes.sizeof(c.ReadOptions),
                c.encode(best),
                c.encode(images),
                0 if sigma is None else scalar(sigma, "arcsec", "sigma"),
                halos_only,
                warn,
                None,
                c.encode(ids),
                naming_of(columns),
                0 if z_lens is None else scalar(z_lens, "", "z_lens"),
            )
            model._adopt(lib.lensd_model_read, c.encode(path), byref(options))
        if best is not None:
            catalogue = images and Path(os.fsdecode(images)).absolute()
            given = {
                "images": catalogue,
                "sigma": sigma,
                "candidates": ids,
                "columns": columns,
                "z_lens": model.z_lens or None,
            }
            model._source = Path(os.fsdecode(path)).absolute(), given
        elif not Path(os.fsdecode(path)).is_dir() and not Path(os.fsdecode(path)).match(
            FOLDER_MODEL
        ):
            model._unfitted = len(model.parameters) + model._parts.unread_priors
        return model

    @functools.cached_property
    def sampled(self) -> "Model":
        """The model that a chain's samples belong to: this one, or if it was read with `best`,
        the same file without that."""
        if self._source is None:
            return self
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # they have been given
            return Model.read(self._source[0], **self._source[1])

    def note_stated(self, parameters: ArrayLike | None) -> None:
        """Warns if a result is about to be that of a file's starting values."""
        if parameters is None and self._unfitted:
            warn_caller(
                f"the {self._unfitted} free parameters are at their starting values: give "
                "parameters or samples, or read the model with best="
            )

    def _adopt(self, make: Callable[..., int], *arguments: object) -> None:
        error = c.Error()
        self.handle = make(*arguments, byref(error))
        check(error)
        weakref.finalize(self, lib.lensd_model_destroy, self.handle).atexit = False
        parts = self._parts = c.ModelParts.from_address(lib.lensd_model_describe(self.handle))
        described = parts.parameters[: parts.parameter_count]
        cells = {
            row[0]: (row[1], row[2], row[3])
            for row in self.table(columns.BINDINGS)[::-1].astype(int).tolist()
        }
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
        scales = (lib.lensd_model_prior_kpc(self.handle, p) for p in range(len(described)))
        # Kpc to an arcsec, by the names of the radii whose priors were given in kpc.
        self.kpc_priors = {
            name: scale for name, scale in zip(self.parameter_names, scales, strict=True) if scale
        }
        self.hash: str = lib.lensd_model_hash(self.handle).decode()
        self.z_lens: float = parts.z_lens
        self.z_front: float = parts.z_front  # of the nearest plane
        self.planes: int = parts.planes
        self.degrees_of_freedom: int = parts.degrees_of_freedom
        self.is_extended = any(parts.more_rows)
        self.forme: int = parts.forme
        self.method = str(c.METHODS[lib.lensd_model_method(self.handle)])  # that forme means
        self.field: Field = tuple(parts.field)
        self.reference = (parts.ra, parts.dec) if parts.has_reference else None
        self.halo_count: int = parts.rows[columns.HALOS]
        self.image_count: int = parts.rows[columns.IMAGES]
        self.residual_count: int = lib.lensd_model_residual_count(self.handle)

    def __repr__(self) -> str:
        return (
            f"<lensd.Model of {self.halo_count} halos, {self.image_count} images "
            f"and {len(self.parameters)} free parameters>"
        )

    def _repr_html_(self) -> str:
        return self.edit()._repr_html_()

    def edit(self, parameters: ArrayLike | None = None) -> Draft:
        """A copy whose halos, families, cosmology and priors can be changed."""
        return Draft(self, self.as_vector(parameters))

    def fit(
        self,
        folder: FilePath | None = None,
        *,
        endpoint: str | None = None,
        sigma: str | None = None,
        quiet: bool = False,
        connection: dict[str, Any] | None = None,
        executor: "Executor | None" = None,
        **options: Any,
    ) -> "FitResult":
        """Does what lensd-fit does, and keeps the results in `folder` if one is given.

        `options` are its flags, such as method, seed, draws, flexible, heavy_tails, validate,
        overwrite and restart. `sigma="fit"` scales the errors. `connection` holds further keyword
        arguments of `Client`, and `executor` runs the folds of `validate`. The fit's warnings are
        given as `ModelWarning`s.
        """
        from .fit.calls import fit

        return fit(self, folder, endpoint, sigma, quiet, connection or {}, executor, options)

    def validate(
        self,
        *,
        endpoints: Sequence[str] | str = (),
        executor: "Executor | None" = None,
        sigma: str | None = None,
        quiet: bool = False,
        connection: dict[str, Any] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Leaves images out, fits again and predicts them, as lensd-fit --validate does.

        Any `concurrent.futures` executor can run the folds, which go to the `endpoints` in turn.
        The rest is as for `fit`. Returns what a fit's summary has under "validation".
        """
        from .fit.calls import validate

        return validate(self, endpoints, sigma, quiet, connection or {}, executor, options)

    @property
    def files(self) -> list[Path]:
        """The files that it was read from, the parameter file first."""
        names = (lib.lensd_model_input(self.handle, index) for index in itertools.count())
        return [Path(os.fsdecode(name)) for name in itertools.takewhile(bool, names)]

    def with_error_scale(self, low: float = 1 / 30, high: float = 30) -> "Model":
        """A copy with one more parameter, the last: the log of a factor on every image's sigma.
        The factor's prior is log-uniform."""
        if not 0 < low < high or len(self.table(columns.ERROR_SCALE)):
            raise exception("invalid", "a model has one error scale, with 0 < low < high")
        name = str(columns.columns_of(columns.ERROR_SCALE)["log_scale"].label)
        prior = Uniform(math.log(low), math.log(high))
        layout = self.layout().with_table(columns.ERROR_SCALE, [[0.0]])
        return Model.of(layout.freed([(name, prior, (columns.ERROR_SCALE, 0, 0))]))

    def with_table(self, name: str, rows: ArrayLike) -> "Model":
        """A copy with other rows in one of the tables that docs/protocol.md defines, such as
        "galaxies", "shape_noise", "magnifications", "dispersions" or "tails"."""
        if name not in columns.TABLES[columns.RULES + 1 :] or name == "candidates":
            raise exception("invalid", f"{name!r} is no table that can be replaced: try edit()")
        table, values = columns.TABLES.index(name), number(rows, "", name)
        if values.size and values.shape[-1:] != (len(columns.NAMES[table]),):
            raise exception("invalid", f"{name} has the columns {', '.join(columns.NAMES[table])}")
        if any(parameter.cell[0] == table for parameter in self.parameters):
            raise exception("invalid", f"{name} has a free parameter, and cannot be replaced")
        return Model.of(self.layout().with_table(table, values))

    def layout(self, parameters: ArrayLike | None = None) -> Layout:
        """Its plain tables, from which `Model.of` makes it again."""
        tables = [self.table(table) for table in range(len(columns.TABLES))]
        vector = self.as_vector(parameters)[0]
        for parameter, table, row, column in tables[columns.BINDINGS].astype(int).tolist():
            if parameters is not None:
                tables[table][row, column] = vector[parameter]
        priors = [(parameter.name, parameter.prior) for parameter in self.parameters]
        place = self.z_lens, self.field, self.reference
        ids = self.images["id"].tolist() + self.candidates["id"].tolist()
        return Layout(tables, priors, self.forme, *place, self.halo_labels, ids, self.kpc_priors)

    @functools.cached_property
    def _saved(self) -> bytes:
        error, size = c.Error(), ctypes.c_size_t()
        memory = lib.lensd_model_save(self.handle, byref(size), byref(error))
        check(error)
        saved = ctypes.string_at(memory, size.value)
        lib.lensd_free(memory)
        return zlib.compress(saved)

    def __reduce__(self) -> tuple[Callable[..., "Model"], tuple[Any, ...]]:
        return _restore, (
            self._saved,
            pickle.dumps((self._unfitted, self._source, self.kpc_priors)),
        )

    def table(self, table: int) -> Doubles:
        """A copy of one of the tables that docs/protocol.md defines."""
        rows = ctypes.c_int()
        values = lib.lensd_model_table(self.handle, table, byref(rows))
        return c.copy_doubles(values, rows.value, len(columns.NAMES[table]))

    @property
    def ranges(self) -> Doubles:
        """The least and the greatest physical value of each parameter."""
        ranges = np.empty((len(self.parameters), 2))
        lib.lensd_model_ranges(self.handle, c.address(ranges))
        return ranges

    @property
    def parameter_names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def family_names(self) -> list[str]:
        firsts = np.unique(self.table(columns.IMAGES)[:, 0], return_index=True)[1].tolist()
        return [lib.lensd_model_family_name(self.handle, image).decode() for image in firsts]

    @property
    def halo_labels(self) -> list[str]:
        """The name that the file gives each halo."""
        return [lib.lensd_model_halo_label(self.handle, h).decode() for h in range(self.halo_count)]

    @property
    def images(self) -> Records:
        """The observed images, with fields id, family (an index), x, y and sigma."""
        return np.array(
            [
                (lib.lensd_model_image_id(self.handle, index).decode(), *row)
                for index, row in enumerate(self.table(columns.IMAGES))
            ],
            dtype=[("id", "U32"), ("family", int), ("x", float), ("y", float), ("sigma", float)],
        ).view(Records)

    @property
    def candidates(self) -> Records:
        """Images that are predicted but not fitted, with fields id, family, x and y."""
        family, x, y = self.table(columns.CANDIDATES).T
        ids = [
            lib.lensd_model_image_id(self.handle, self.image_count + i).decode()
            for i in range(len(x))
        ]
        return Records.of(
            {"id": np.array(ids, "U32"), "family": family.astype(int), "x": x, "y": y}
        )

    def as_rows(self, parameters: ArrayLike | None) -> Doubles:
        """Checks one vector or a batch, and returns it as a contiguous matrix."""
        if isinstance(parameters, list | tuple) and any(map(has_unit, parameters)):
            pairs = zip(parameters, self.parameters, strict=True)
            parameters = [scalar(value, known.unit, known.name) for value, known in pairs]
        elif has_unit(parameters) and len({known.unit for known in self.parameters}) == 1:
            parameters = number(parameters, self.parameters[0].unit, "parameters")
        rows = number(self.stated if parameters is None else parameters, "", "parameters")
        if rows.ndim not in (1, 2) or rows.shape[-1] != len(self.parameters):
            raise exception(
                "invalid",
                f"parameters has shape {rows.shape}, but the model has "
                f"{len(self.parameters)} free parameters",
            )
        return np.ascontiguousarray(np.atleast_2d(rows))

    def as_vector(self, parameters: ArrayLike | None) -> Doubles:
        """Checks one vector of parameters, and returns it as an array."""
        rows = self.as_rows(parameters)
        if len(rows) != 1:
            raise exception("invalid", "parameters must be one vector here")
        return rows

    def halos(self, parameters: ArrayLike | None = None) -> Records:
        """Every halo, members too, with the fields of `Halo`."""
        error, vector, halos = (
            c.Error(),
            self.as_vector(parameters),
            np.empty(self.halo_count, c.HALO),
        )
        lib.lensd_model_halos(self.handle, c.address(vector), c.address(halos), byref(error))
        check(error)
        return halos.view(Records)

    def redshifts(self, parameters: ArrayLike | None = None) -> Doubles:
        """The redshift of each family."""
        vector, redshifts = self.as_vector(parameters)[0], self.table(columns.FAMILIES).ravel()
        for parameter, table, row, _ in self.table(columns.BINDINGS).astype(int):
            if table == columns.FAMILIES:
                redshifts[row] = vector[parameter]
        return redshifts

    def efficiency(self, z: ArrayLike, parameters: ArrayLike | None = None) -> Any:
        """D_LS / D_OS of a source at redshift z, or of several."""
        error, vector, result = c.Error(), self.as_vector(parameters), ctypes.c_double()
        redshifts = number(z, "", "z")
        values = np.empty(redshifts.shape)
        for at, one in np.ndenumerate(redshifts):
            lib.lensd_model_efficiency(
                self.handle, c.address(vector), one, byref(result), byref(error)
            )
            check(error)
            values[at] = result.value
        return values if values.ndim else values.item()

    def kpc_per_arcsec(self, parameters: ArrayLike | None = None) -> float:
        """The scale in the main lens plane."""
        vector = self.as_vector(parameters)
        return float(lib.lensd_model_kpc_per_arcsec(self.handle, c.address(vector)))

    def write(
        self,
        path: FilePath,
        parameters: ArrayLike | None = None,
        *,
        priors: Sequence[Prior] | None = None,
        chi2: float | None = None,
        log_evidence: float | None = None,
        as_best: bool = False,
    ) -> None:
        """A parameter file that reads back the same, with its catalogues beside it."""
        error, vector = c.Error(), self.as_vector(parameters)
        options = c.WriteOptions(ctypes.sizeof(c.WriteOptions), c.address(vector), None, as_best)
        if priors is not None:
            options.priors = _parameters(list(zip(self.parameter_names, priors, strict=True)))
        for name, value in (("chi2", chi2), ("log_evidence", log_evidence)):
            if value is not None:
                setattr(options, name, ctypes.pointer(ctypes.c_double(value)))
        lib.lensd_model_write(self.handle, c.encode(path), byref(options), byref(error))
        check(error)

    def write_best(
        self,
        path: FilePath,
        parameters: ArrayLike | None,
        chi2: float | None,
        log_evidence: float | None = None,
    ) -> None:
        """A best.par: every halo by itself, with no images and nothing free."""
        self.write(path, parameters, chi2=chi2, log_evidence=log_evidence, as_best=True)

    def read_objects(self, path: FilePath, columns: Columns = None) -> Records:
        """A catalogue of RA, Dec and z, with fields id, x, y and z."""
        return read_objects(self.handle, path, columns)[0]

    def read_bayes(self, path: FilePath) -> tuple[Doubles, Doubles]:
        """The samples of a bayes.dat, or of a fit's folder, in this model's order, and their
        recorded chi-squared."""
        if Path(os.fsdecode(path)).is_dir():
            path = Path(os.fsdecode(path)) / "bayes.dat"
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
        """Writes samples as LENSTOOL's bayes.dat."""
        error, rows = c.Error(), self.as_rows(samples)
        scores = [
            np.ascontiguousarray(np.broadcast_to(column, len(rows)), dtype=float)
            for column in (chi2, log_likelihood)
        ]
        addresses = [c.address(array) for array in (rows, *scores)]
        lib.lensd_bayes_write(self.handle, c.encode(path), *addresses, len(rows), byref(error))
        check(error)


@functools.lru_cache(maxsize=16)
def _restore(saved: bytes, notes: bytes | None = None) -> Model:
    """Pools send the model again with every task, so the last few are kept."""
    model, plain = Model.__new__(Model), zlib.decompress(saved)
    model._adopt(lib.lensd_model_restore, plain, len(plain))
    if notes:
        model._unfitted, model._source, model.kpc_priors = pickle.loads(notes)
    return model
