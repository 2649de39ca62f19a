"""Catalogues of objects on the sky, as the library reads them."""

import ctypes
from collections.abc import Mapping
from ctypes import byref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _library as c
from ._library import FilePath, lib
from .errors import check, collect_warnings
from .units import Records

Columns = Mapping[str, str] | str | None


def naming_of(columns: Columns) -> bytes | None:
    if isinstance(columns, Mapping):
        columns = ",".join(f"{role}={name}" for role, name in columns.items())
    return c.encode(columns)


def _typed(cells: list[str]) -> NDArray[Any]:
    """Whole numbers, or else any numbers, or else the text."""
    texts = np.array(cells, str)
    if not any(cell[:1] == "0" and cell[1:2].isdigit() for cell in cells):
        for kind in (np.int64, np.float64):
            try:
                return np.where(texts == "", "nan", texts).astype(kind)
            except (ValueError, OverflowError):
                continue
    return texts


def read_objects(
    model: int, path: FilePath, columns: Columns
) -> tuple[Records, dict[str, NDArray[Any]]]:
    """The fields id, x, y and z, and the file's other columns."""
    error = c.Error()
    with collect_warnings() as warn:
        options = c.ReadOptions(ctypes.sizeof(c.ReadOptions), warn=warn, columns=naming_of(columns))
        memory = lib.lensd_catalogue_read(model, c.encode(path), byref(options), byref(error))
        check(error)
    read = c.Catalogue.from_address(memory)
    objects, cells = read.objects[: read.rows], read.cells[: read.rows * read.columns]
    places = {name: [getattr(one, name) for one in objects] for name in "xyz"}
    records = Records.of({"id": [one.id.decode() for one in objects]}, places)
    others = {
        read.names[i].decode() or f"column{i + 1}": _typed(
            [cell.decode() for cell in cells[i :: read.columns]]
        )
        for i in range(read.columns)
        if i not in read.sources[:3]
        and not (i == read.sources[3] and read.names[i].lower() == b"z")
    }
    lib.lensd_free(memory)
    return records, others
