"""A model that can be changed, and then built or written."""

import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _library as c
from ._library import Doubles, FilePath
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

# The names of bayes.dat, in its order.
_HALO_NAMES = {"x": "x", "y": "y", "ellipticity": "emass", "gamma": "gamma", "kappa": "kappa"}
_HALO_NAMES |= {
    "angle": "theta",
    "core": "rc",
    "cut": "rcut",
    "v_disp": "sigma",
    "concentration": "c",
    "m200": "m200",
}
_PROFILE_NAMES = {
    13: {"core": "Re", "gamma": "n", "m200": "Sigma_e"},
    9: {"m200": "pmass"},
    112: {"gamma": "alpha"},
}
_GROUP_NAMES = {
    "cut": "rcut",
    "sigma": "sigma",
    "core": "rc",
    "slope": "slope",
    "vdslope": "vdslope",
}
_COSMOLOGY_NAMES = {"h0": "H0", "omega_m": "omegaM", "omega_x": "omegaX", "w0": "wX", "wa": "wa"}
_UNMEASURED = [1.0, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0]
_MEMBER_COLUMNS = [c.COLUMN_NAMES[c.HALOS].index(name) for name in MEMBER]
_GROUP = c.COLUMN_NAMES[c.HALOS].index("group")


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
        tables = [model.table(table) for table in range(len(c.COLUMNS))]
        for parameter, table, row, column in tables[c.BINDINGS].astype(int):
            tables[table][row, column] = vector[0, parameter]
        self._rules = tables[c.RULES]
        self.cosmology = CosmologyEntry(tables[c.COSMOLOGY][0])
        priors = [parameter.prior for parameter in model.parameters]
        self._take(tables, priors, model.halo_labels, model.images["id"].tolist(), self.cosmology)

    def _take(
        self,
        tables: list[Doubles],
        priors: list[Prior],
        labels: list[str],
        ids: list[str],
        cosmology: Entry,
    ) -> None:
        halos, images = tables[c.HALOS], tables[c.IMAGES]
        planes = (
            tables[c.LENS_REDSHIFTS][:, 0]
            if len(tables[c.LENS_REDSHIFTS])
            else np.full(len(halos), self.z_lens)
        )
        scales = np.where(planes == self.z_lens, self._kpc_per_arcsec, 0)
        entries: dict[tuple[int, int], Entry] = {(c.COSMOLOGY, 0): cosmology}
        for h in np.flatnonzero(halos[:, _GROUP] < 0).tolist():
            self.halos.append(HaloEntry(halos[h], scales[h], label=labels[h], z=planes[h].item()))
            entries[c.HALOS, h] = self.halos[-1]
        for g, row in enumerate(tables[c.GROUPS]):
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
            entries[c.GROUPS, g] = self.groups[-1]
        measured = (
            tables[c.MEASUREMENTS]
            if len(tables[c.MEASUREMENTS])
            else np.tile(_UNMEASURED, (len(images), 1))
        )
        for f, row in enumerate(tables[c.FAMILIES]):
            own = np.flatnonzero(images[:, 0] == f)
            seen = labelled([ids[i] for i in own], IMAGE, np.c_[images[own, 1:], measured[own]])
            self.families.append(FamilyEntry(row, images=seen, follows=None))
            entries[c.FAMILIES, f] = self.families[-1]
        for i, row in enumerate(tables[c.CRITICS]):
            self.critics.append(CriticEntry(row))
            entries[c.CRITICS, i] = self.critics[-1]
        self._take_priors(tables[c.BINDINGS], priors, entries)

    def _take_priors(
        self, bindings: Doubles, priors: list[Prior], entries: dict[tuple[int, int], Entry]
    ) -> None:
        owners: dict[int, Entry] = {}
        for parameter, table, row, column in bindings.astype(int).tolist():
            entry = entries.get((table, row))
            if table == c.IMAGES:
                self.sigma = priors[parameter]
            elif isinstance(entry, FamilyEntry) and parameter in owners:
                entry.follows = owners[parameter]
            elif entry is None or parameter in owners:
                raise exception(
                    "unsupported", f"parameter {parameter} is shared, or is one member's"
                )
            else:
                entry.priors[c.COLUMN_NAMES[table][column]] = priors[parameter]
                owners[parameter] = entry

    def add(self, part: Halo | Members | Family, label: str = "") -> Any:
        """Returns its entry. A family's images are named by its label, and a letter each."""
        lists: list[Any] = [
            [part] if isinstance(part, kind) else [] for kind in (Halo, Members, Family)
        ]
        made = Tables(Cosmology(), lists[0], lists[1], lists[2], self.z_lens, self.reference)
        tables = [
            np.reshape(np.array(rows, float), (-1, n))
            for rows, n in zip(made.rows, c.COLUMNS, strict=True)
        ]
        name = label or f"new{len(self.families) + 1}"
        ids = [f"{name}.{chr(ord('a') + i % 26)}" for i in range(len(tables[c.IMAGES]))]
        labels = [label if lists[0] else str(h + 1) for h in range(len(tables[c.HALOS]))]
        self._take(tables, [prior for _, prior in made.priors], labels, ids, self.cosmology)
        return self.halos[-1] if lists[0] else self.groups[-1] if lists[1] else self.families[-1]

    def build(self) -> "Model":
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
        group_keys, universe = c.COLUMN_NAMES[c.GROUPS], c.COLUMN_NAMES[c.COSMOLOGY]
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
        self.tables: list[list[Sequence[float]]] = [[] for _ in c.COLUMNS]
        self.priors: list[tuple[str, Prior]] = []
        self.labels: list[str] = []
        self.ids: list[str] = []

    def _add(self, entry: Entry, prefix: str, names: dict[str, str]) -> None:
        table = entry.TABLE
        if unknown := set(entry.priors) - set(names):
            raise exception("invalid", f"{prefix}{unknown.pop()} cannot be free")
        for key in (key for key in names if key in entry.priors):
            cell = table, len(self.tables[table]), c.COLUMN_NAMES[table].index(key)
            self.tables[c.BINDINGS].append((len(self.priors), *cell))
            self.priors.append((prefix + names[key], entry.priors[key]))
        self.tables[table].append(list(entry.values.values()))

    def _add_halos(self) -> None:
        for h, halo in enumerate(self.draft.halos):
            self._add(halo, f"O{h + 1} : ", _HALO_NAMES | _PROFILE_NAMES.get(int(halo.profile), {}))
            self.tables[c.LENS_REDSHIFTS].append([halo.z])
            self.labels.append(halo.label)
        for g, group in enumerate(self.draft.groups):
            self._add(group, f"Pot{g} ", _GROUP_NAMES)
            for label, *shape, magnitude in group.members[["id", *MEMBER]].tolist():
                self.tables[c.HALOS].append((group.profile, *shape, *[0] * 7, g, magnitude))
                self.tables[c.LENS_REDSHIFTS].append([group.z])
                self.labels.append(label)

    def _add_families(self) -> None:
        families, leaders = self.draft.families, {}
        for f, family in enumerate(families):
            if not len(family.images):
                raise exception("invalid", f"family {f} has no images: take it out of the list")
            first = family.images["id"][0]
            leaders[id(family)] = len(self.priors)
            self._add(family, "Redshift of ", {"z": first[:-1].removesuffix(".") or first})
            for label, *values in family.images[["id", *IMAGE]].tolist():
                self.tables[c.IMAGES].append((f, *values[:3]))
                self.tables[c.MEASUREMENTS].append(values[3:])
                self.ids.append(label)
        for f, family in enumerate(families):
            if family.follows and family.follows.priors and not family.priors:
                if id(family.follows) not in leaders:
                    raise exception("invalid", f"family {f} follows one that is not in the list")
                self.tables[c.BINDINGS].append((leaders[id(family.follows)], c.FAMILIES, f, 0))
                self.tables[c.FAMILIES][f] = [family.follows.z]

    def layout(self) -> Layout:
        draft, tables = self.draft, self.tables
        self._add_halos()
        self._add(draft.cosmology, "", _COSMOLOGY_NAMES)
        self._add_families()
        for i, critic in enumerate(draft.critics):
            self._add(critic, "Redshift of ", {"z": f"cl{i}"})
        if draft.sigma:
            tables[c.BINDINGS] += [(len(self.priors), c.IMAGES, i, 3) for i in range(len(self.ids))]
            prior = plain(draft.sigma, "arcsec", "sigma")
            if isinstance(prior, float):
                raise exception(
                    "invalid", "sigma must be a prior: fixed errors are in each family's images"
                )
            self.priors.append(("SigposArcsec", prior))
        planes = {row[0] for row in tables[c.LENS_REDSHIFTS]}
        if len(planes) > 1 and draft.z_lens not in planes:
            raise exception("invalid", f"z_lens is {draft.z_lens}, but no halo has that z")
        z_lens = planes.pop() if len(planes) == 1 else draft.z_lens
        if len(planes) < 2:
            tables[c.LENS_REDSHIFTS] = []
        if all(row == _UNMEASURED for row in tables[c.MEASUREMENTS]):
            tables[c.MEASUREMENTS] = []
        field = as_field(draft.field)
        tables[c.RULES] = [(draft.forme, *row[1:3], *field) for row in draft._rules.tolist()]
        reference = as_reference(draft.reference)
        return Layout(
            tables, self.priors, draft.forme, z_lens, field, reference, self.labels, self.ids
        )
