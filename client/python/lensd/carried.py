"""The tables that a `Draft` has no entries for. They pass through an edit with their parameters,
and their rows keep to the halo or the family that they name."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from . import columns
from ._library import Doubles
from .errors import ModelWarning
from .layout import Layout

if TYPE_CHECKING:
    from .draft import Draft
    from .model import Model


def _owners(draft: "Draft") -> dict[str, list[Hashable]]:
    """In the order of the model's rows. A member is known by its id, or where ids repeat, by its
    place."""
    halos: list[Hashable] = list(draft.halos)
    for group in draft.groups:
        rows = group.members[["id", "x", "y"]].tolist()
        ids, counts = np.unique(group.members["id"], return_counts=True)
        single = set(ids[counts == 1].tolist()) - {""}
        halos += [(group, row[0] if row[0] in single else row) for row in rows]
    return {"halo": halos, "family": list(draft.families)}


class Carried:
    def __init__(self, model: "Model", tables: list[Doubles], draft: "Draft") -> None:
        self._tables = dict(list(enumerate(tables))[columns.RULES + 1 :])
        self._bindings = tables[columns.BINDINGS].astype(int)
        self._parameters, self._ids = model.parameters, model.candidates["id"]
        self._owners = _owners(draft)

    def added_to(self, layout: Layout, draft: "Draft") -> Layout:
        owners = _owners(draft)
        for table, stored in self._tables.items():
            rows, kind = stored.copy(), columns.NAMES[table][0]
            order = np.arange(len(rows))
            if kind in owners and len(rows):
                places = {owner: index for index, owner in enumerate(owners[kind])}
                rows[:, 0] = [places.get(self._owners[kind][int(i)], -1) for i in rows[:, 0]]
                order = rows[:, 0].argsort(kind="stable")[(rows[:, 0] < 0).sum() :]
            if len(order) < len(rows):
                note = (
                    f"{len(rows) - len(order)} of the {columns.TABLES[table]} go with their {kind}"
                )
                warnings.warn(note, ModelWarning, stacklevel=4)
            layout = self._bound(layout.with_table(table, rows[order]), table, order.tolist())
            if table == columns.CANDIDATES:
                layout = replace(layout, image_ids=[*(layout.image_ids or ()), *self._ids[order]])
        return layout

    def _bound(self, layout: Layout, table: int, order: list[int]) -> Layout:
        rows, priors = {old: new for new, old in enumerate(order)}, list(layout.priors)
        bindings, indices = layout.table(columns.BINDINGS).tolist(), dict[int, int]()
        for old, _, row, column in self._bindings[self._bindings[:, 1] == table].tolist():
            if row not in rows:
                continue
            if indices.setdefault(old, len(priors)) == len(priors):
                priors.append((self._parameters[old].name, self._parameters[old].prior))
            bindings.append([indices[old], table, rows[row], column])
        return replace(layout.with_table(columns.BINDINGS, bindings), priors=priors)
