"""A model's tables and their columns, as the library describes them."""

import itertools
from ctypes import byref
from dataclasses import dataclass

from . import _library as c
from ._library import lib


@dataclass(frozen=True)
class Column:
    """`label` is its name in bayes.dat, or None if it cannot be free."""

    name: str
    unit: str
    label: str | None
    low: float
    high: float


def columns_of(table: int, profile: float = -1) -> dict[str, Column]:
    """A halo's labels and units depend on its profile."""
    found, one = dict[str, Column](), c.Column()
    while lib.lensd_table_column(table, len(found), profile, byref(one)):
        name, label = one.name.decode(), one.label and one.label.decode()
        found[name] = Column(name, one.unit.decode(), label, one.low, one.high)
    return found


TABLES = tuple(
    name.decode() for name in itertools.takewhile(bool, map(lib.lensd_table_name, range(256)))
)
NAMES = tuple(tuple(columns_of(table)) for table in range(len(TABLES)))
COSMOLOGY, HALOS, GROUPS, FAMILIES, IMAGES, BINDINGS = map(
    TABLES.index, ("cosmology", "halos", "groups", "families", "images", "bindings")
)
AMPLITUDES, GALAXIES, SHAPE_NOISE, DISPERSIONS, CANDIDATES = map(
    TABLES.index, ("amplitudes", "galaxies", "shape_noise", "dispersions", "candidates")
)
LENS_REDSHIFTS, MEASUREMENTS, CRITICS, RULES, ERROR_SCALE = map(
    TABLES.index, ("lens_redshifts", "measurements", "critics", "rules", "error_scale")
)
