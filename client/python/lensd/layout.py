"""A model as plain tables, which `Model` is made from and `Draft` makes."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import columns
from ._library import Doubles
from .errors import exception
from .parts import Prior
from .units import Reference, degrees, number

Field = tuple[float, float, float, float]


@dataclass(frozen=True)
class Layout:
    """All that the library makes a model of."""

    tables: Sequence[Any]  # each is rows of numbers
    priors: Sequence[tuple[str, Prior]]
    forme: int
    z_lens: float
    field: Field
    reference: Reference
    halo_labels: Sequence[str] | None = None
    image_ids: Sequence[str] | None = None  # and then those of the candidates
    kpc_priors: Mapping[str, float] = dataclasses.field(default_factory=dict)  # as `Model` has them

    def table(self, table: int) -> Doubles:
        """A copy."""
        return np.array(self.tables[table], float).reshape(-1, len(columns.NAMES[table]))

    def with_table(self, table: int, rows: ArrayLike) -> "Layout":
        tables = list(self.tables)
        tables[table] = np.reshape(rows, (-1, len(columns.NAMES[table])))
        return replace(self, tables=tables)

    def freed(self, cells: Sequence[tuple[str, Prior, tuple[int, int, int]]]) -> "Layout":
        """With further parameters, each a name, a prior, and a table, row and column."""
        new = [(len(self.priors) + i, *cell) for i, (_, _, cell) in enumerate(cells)]
        bound = self.with_table(columns.BINDINGS, [*self.table(columns.BINDINGS).tolist(), *new])
        return replace(bound, priors=[*self.priors, *(cell[:2] for cell in cells)])

    def fixed(self, parameters: Collection[int]) -> "Layout":
        """With some parameters held at their stated values."""
        kept = [p for p in range(len(self.priors)) if p not in parameters]
        bindings = self.table(columns.BINDINGS)
        bindings = bindings[np.isin(bindings[:, 0], kept)]
        bindings[:, 0] = np.searchsorted(kept, bindings[:, 0])
        priors = [self.priors[p] for p in kept]
        return replace(self.with_table(columns.BINDINGS, bindings), priors=priors)


def as_field(field: Any) -> Field:
    ends = number(field, "arcsec", "field")
    if ends.shape != (4,):
        raise exception("invalid", "field must be (xmin, xmax, ymin, ymax)")
    return ends[0].item(), ends[1].item(), ends[2].item(), ends[3].item()


def as_reference(reference: Any) -> Reference:
    if reference is None:
        return None
    ra, dec = degrees(reference, "reference").reshape(2).tolist()
    return ra, dec
