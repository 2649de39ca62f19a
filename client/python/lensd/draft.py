"""A model that can be changed, and then built or written."""

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import columns
from ._library import Doubles, FilePath
from .carried import Carried
from .entries import (
    IMAGE,
    MEMBER,
    CosmologyEntry,
    CriticEntry,
    Entry,
    FamilyEntry,
    GroupEntry,
    HaloEntry,
    labelled,
)
from .errors import exception
from .layout import Layout, as_field, as_reference
from .parts import Cosmology, Family, Halo, Members, Prior, Tables, Uniform, plain

if TYPE_CHECKING:
    from .model import Model

# Where bayes.dat has a column out of the table's order.
_EARLY = {columns.HALOS: ("x", "y", "ellipticity", "gamma", "kappa"), columns.GROUPS: ("cut",)}
_UNMEASURED = [1.0, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0]
_MEMBER_COLUMNS = [columns.NAMES[columns.HALOS].index(name) for name in MEMBER]
_GROUP = columns.NAMES[columns.HALOS].index("group")


class Draft:
    """`halos`, `groups`, `families` and `critics` are lists of entries, and `cosmology` is one.

    `sigma` is a prior on the error of all positions, or None. `forme`, `z_lens`, `field` and
    `reference` are the model's.
    """

    def __init__(self, model: "Model", vector: Doubles) -> None:
        self._make = model.of
        self.forme, self.z_lens = model.forme, model.z_lens
        self.field, self.reference = model.field, model.reference
        self.halos: list[HaloEntry] = []
        self.groups: list[GroupEntry] = []
        self.families: list[FamilyEntry] = []
        self.critics: list[CriticEntry] = []
        self.sigma: Prior | None = None
        self._kpc_per_arcsec = model.kpc_per_arcsec()
        tables = list(model.layout(vector).tables)
        self._rules = tables[columns.RULES]
        self.cosmology = CosmologyEntry(tables[columns.COSMOLOGY][0])
        priors = [parameter.prior for parameter in model.parameters]
        self._take(tables, priors, model.halo_labels, model.images["id"].tolist(), self.cosmology)
        self._carried = Carried(model, tables, self)

    def _take(
        self,
        tables: list[Doubles],
        priors: list[Prior],
        labels: list[str],
        ids: list[str],
        cosmology: Entry,
    ) -> None:
        halos, images = tables[columns.HALOS], tables[columns.IMAGES]
        planes = (
            tables[columns.LENS_REDSHIFTS][:, 0]
            if len(tables[columns.LENS_REDSHIFTS])
            else np.full(len(halos), self.z_lens)
        )
        scales = np.where(planes == self.z_lens, self._kpc_per_arcsec, 0)
        entries: dict[tuple[int, int], Entry] = {(columns.COSMOLOGY, 0): cosmology}
        for h in np.flatnonzero(halos[:, _GROUP] < 0).tolist():
            self.halos.append(HaloEntry(halos[h], scales[h], label=labels[h], z=planes[h].item()))
            entries[columns.HALOS, h] = self.halos[-1]
        for g, row in enumerate(tables[columns.GROUPS]):
            own = np.flatnonzero(halos[:, _GROUP] == g)
            members = labelled([labels[h] for h in own], MEMBER, halos[own][:, _MEMBER_COLUMNS])
            profile, z, scale = (
                (halos[own[0], 0], planes[own[0]], scales[own[0]])
                if len(own)
                else (81, self.z_lens, 0)
            )
            self.groups.append(
                GroupEntry(row, scale, profile=int(profile), z=float(z), members=members)
            )
            entries[columns.GROUPS, g] = self.groups[-1]
        measured = (
            tables[columns.MEASUREMENTS]
            if len(tables[columns.MEASUREMENTS])
            else np.tile(_UNMEASURED, (len(images), 1))
        )
        for f, row in enumerate(tables[columns.FAMILIES]):
            own = np.flatnonzero(images[:, 0] == f)
            seen = labelled([ids[i] for i in own], IMAGE, np.c_[images[own, 1:], measured[own]])
            self.families.append(FamilyEntry(row, images=seen, follows=None))
            entries[columns.FAMILIES, f] = self.families[-1]
        for i, row in enumerate(tables[columns.CRITICS]):
            self.critics.append(CriticEntry(row))
            entries[columns.CRITICS, i] = self.critics[-1]
        self._take_priors(tables[columns.BINDINGS], priors, entries)

    def _take_priors(
        self, bindings: Doubles, priors: list[Prior], entries: dict[tuple[int, int], Entry]
    ) -> None:
        owners: dict[int, Entry] = {}
        for parameter, table, row, column in bindings.astype(int).tolist():
            entry = entries.get((table, row))
            if table > columns.RULES:
                continue
            if table == columns.IMAGES:
                self.sigma = priors[parameter]
            elif isinstance(entry, FamilyEntry) and parameter in owners:
                entry.follows = owners[parameter]
            elif entry is None or parameter in owners:
                raise exception(
                    "unsupported", f"parameter {parameter} is shared, or is one member's"
                )
            else:
                entry.priors[columns.NAMES[table][column]] = priors[parameter]
                owners[parameter] = entry

    def add(self, part: Halo | Members | Family, label: str = "") -> Any:
        """Returns its entry. A family's images are named by its label, and a letter each."""
        lists: list[Any] = [
            [part] if isinstance(part, kind) else [] for kind in (Halo, Members, Family)
        ]
        made = Tables(Cosmology(), lists[0], lists[1], lists[2], self.z_lens, self.reference)
        tables = [
            np.reshape(np.array(rows, float), (-1, len(names)))
            for rows, names in zip(made.rows, columns.NAMES, strict=True)
        ]
        name = label or f"new{len(self.families) + 1}"
        ids = [f"{name}.{chr(ord('a') + i % 26)}" for i in range(len(tables[columns.IMAGES]))]
        labels = [label if lists[0] else str(h + 1) for h in range(len(tables[columns.HALOS]))]
        self._take(tables, [prior for _, prior in made.priors], labels, ids, self.cosmology)
        return self.halos[-1] if lists[0] else self.groups[-1] if lists[1] else self.families[-1]

    def build(self) -> "Model":
        """The model as it now stands. It is an error to have changed a value that follows from
        others, such as the v_disp of a halo that is given by m200."""
        for index, halo in enumerate(self.halos):
            halo.check_derived(halo.label or f"O{index + 1}")
        return self._make(_Builder(self).layout())

    def write(self, path: FilePath) -> None:
        """A parameter file that reads back the same, with its catalogues beside it."""
        self.build().write(path)

    def __repr__(self) -> str:
        counts = len(self.halos), len(self.groups), len(self.families)
        return "<lensd.Draft of {} halos, {} groups and {} families>".format(*counts)

    def _repr_html_(self) -> str:
        keys = ["profile", "x", "y", "ellipticity", "angle", "core", "cut", "v_disp"]
        keys += [
            k
            for k in ("gamma", "kappa", "concentration", "m200")
            if any(h.values[k] or k in h.priors for h in self.halos)
        ]
        halos = (
            [h.label or f"O{i + 1}", f"{h.z:g}", *_cells(h, keys)] for i, h in enumerate(self.halos)
        )
        group_keys, universe = columns.NAMES[columns.GROUPS], columns.NAMES[columns.COSMOLOGY]
        groups = (
            [f"Pot{i}", str(len(g.members)), f"{g.z:g}", *_cells(g, group_keys)]
            for i, g in enumerate(self.groups)
        )
        families = (
            [" ".join(f.images["id"]), *_cells(f.follows or f, ["z"])] for f in self.families
        )
        return (
            _table("Halos (arcsec, degrees, km/s)", ["", "z", *keys], halos)
            + _table("Members", ["", "count", "z", *group_keys], groups)
            + _table(f"Families (forme {self.forme})", ["images", "z"], families)
            + _table("Cosmology", universe, [_cells(self.cosmology, universe)])
        )


def _cells(entry: Entry, names: Sequence[str]) -> list[str]:
    cells = []
    for name in names:
        prior, text = entry.priors.get(name), f"{entry.values[name]:.5g}"
        if isinstance(prior, Uniform):
            text += f" [{prior.low:.5g} to {prior.high:.5g}]"
        elif prior:
            text += f" [{prior.mean:.5g} ± {prior.width:.5g}]"
        cells.append(text)
    return cells


def _table(caption: str, names: Sequence[str], rows: Iterable[list[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return (
        body
        and f"<table><caption>{html.escape(caption)}</caption>{line('th', names)}{body}</table>"
    )


class _Builder:
    """Orders the parameters as a parameter file does."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.tables: list[list[Sequence[float]]] = [[] for _ in columns.TABLES]
        self.priors: list[tuple[str, Prior]] = []
        self.labels: list[str] = []
        self.ids: list[str] = []

    def _add(self, entry: Entry, prefix: str, label: str = "") -> None:
        table, described = entry.TABLE, entry._columns
        order = (*_EARLY.get(table, ()), *described)
        names = {key: label or own for key in order if (own := described[key].label)}
        if unknown := set(entry.priors) - set(names):
            raise exception("invalid", f"{prefix}{unknown.pop()} cannot be free")
        for key in (key for key in names if key in entry.priors):
            cell = table, len(self.tables[table]), columns.NAMES[table].index(key)
            self.tables[columns.BINDINGS].append((len(self.priors), *cell))
            self.priors.append((prefix + names[key], entry.priors[key]))
        self.tables[table].append(list(entry.values.values()))

    def _add_halos(self) -> None:
        for h, halo in enumerate(self.draft.halos):
            self._add(halo, f"O{h + 1} : ")
            self.tables[columns.LENS_REDSHIFTS].append([halo.z])
            self.labels.append(halo.label)
        for g, group in enumerate(self.draft.groups):
            self._add(group, f"Pot{g} ")
            for label, *shape, magnitude in group.members[["id", *MEMBER]].tolist():
                self.tables[columns.HALOS].append((group.profile, *shape, *[0] * 7, g, magnitude))
                self.tables[columns.LENS_REDSHIFTS].append([group.z])
                self.labels.append(label)

    def _add_families(self) -> None:
        families, leaders = self.draft.families, {}
        for f, family in enumerate(families):
            if not len(family.images):
                raise exception("invalid", f"family {f} has no images: take it out of the list")
            first = family.images["id"][0]
            leaders[id(family)] = len(self.priors)
            self._add(family, "Redshift of ", first[:-1].removesuffix(".") or first)
            for label, *values in family.images[["id", *IMAGE]].tolist():
                self.tables[columns.IMAGES].append((f, *values[:3]))
                self.tables[columns.MEASUREMENTS].append(values[3:])
                self.ids.append(label)
        for f, family in enumerate(families):
            if family.follows and family.follows.priors and not family.priors:
                if id(family.follows) not in leaders:
                    raise exception("invalid", f"family {f} follows one that is not in the list")
                self.tables[columns.BINDINGS].append(
                    (leaders[id(family.follows)], columns.FAMILIES, f, 0)
                )
                self.tables[columns.FAMILIES][f] = [family.follows.z]

    def layout(self) -> Layout:
        draft, tables = self.draft, self.tables
        self._add_halos()
        self._add(draft.cosmology, "")
        self._add_families()
        for i, critic in enumerate(draft.critics):
            self._add(critic, "Redshift of ", f"cl{i}")
        if draft.sigma:
            tables[columns.BINDINGS] += [
                (len(self.priors), columns.IMAGES, i, 3) for i in range(len(self.ids))
            ]
            prior = plain(draft.sigma, "arcsec", "sigma")
            if isinstance(prior, float):
                raise exception(
                    "invalid", "sigma must be a prior: fixed errors are in each family's images"
                )
            self.priors.append(("SigposArcsec", prior))
        planes = {row[0] for row in tables[columns.LENS_REDSHIFTS]}
        if len(planes) > 1 and draft.z_lens not in planes:
            raise exception("invalid", f"z_lens is {draft.z_lens}, but no halo has that z")
        z_lens = planes.pop() if len(planes) == 1 else draft.z_lens
        if len(planes) < 2:
            tables[columns.LENS_REDSHIFTS] = []
        if all(row == _UNMEASURED for row in tables[columns.MEASUREMENTS]):
            tables[columns.MEASUREMENTS] = []
        field = as_field(draft.field)
        tables[columns.RULES] = [(draft.forme, *row[1:3], *field) for row in draft._rules.tolist()]
        reference = as_reference(draft.reference)
        layout = Layout(
            tables, self.priors, draft.forme, z_lens, field, reference, self.labels, self.ids
        )
        return draft._carried.added_to(layout, draft)
