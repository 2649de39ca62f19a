"""A model with its additions: a smooth field, the members' scatter, a sheet and a fitted noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import columns
from ..._library import Doubles
from ...errors import exception
from ...layout import Layout
from ...model import Model
from ...parts import Gaussian, Prior
from . import lattice

PLUMMER, SHEET = 201, 14
NOISE_UNIT = 0.1  # arcsec: the median error that the model states, before its scale
_MOST_BLOBS, _MOST_MEMBERS = 900, 400
_MOST_PARAMETERS, _MOST_JACOBIAN = 2000, 6e6  # of the daemon
_HALO = columns.NAMES[columns.HALOS]
_GROUP, _KAPPA = _HALO.index("group"), _HALO.index("kappa")
_SIGMA = columns.NAMES[columns.IMAGES].index("sigma")
_OF_ERRORS = columns.IMAGES, columns.ERROR_SCALE, columns.SHAPE_NOISE
Cell = tuple[str, Prior, tuple[int, int, int]]


@dataclass(frozen=True)
class Strengths:
    """`field` is the rms convergence at the images, and each blob's goes as its width to the power
    `slope`. `field` and `sheet` are for a source at the families' median redshift. `scatter` is the
    members' in ln v_disp, and `noise` the median error of a position in arcsec."""

    field: float
    slope: float
    scatter: float
    sheet: float
    noise: float


@dataclass(frozen=True)
class Plan:
    """What is added: rows of x, y and width; the halos that scatter; and whether a sheet."""

    blobs: list[list[float]]
    members: list[int]
    sheet: bool


NOTHING = Plan([], [], False)


def _weighty_members(model: Model, vector: Doubles, most: int) -> list[int]:
    """Those with a measured dispersion, and then those that deflect the images most."""
    members = np.flatnonzero(model.table(columns.HALOS)[:, _GROUP] >= 0)
    members = np.setdiff1d(members, model.table(columns.AMPLITUDES)[:, 0].astype(int))
    halos, weights = model.halos(vector)[members], np.zeros(len(members))
    reach = np.where(halos["cut"] > 0, halos["cut"], 1e7)
    for x, y in model.images[["x", "y"]].tolist():
        distance = np.hypot(halos["x"] - x, halos["y"] - y)
        weights += (halos["v_disp"] ** 2 * reach / (reach + distance)) ** 2
    weights[np.isin(members, model.table(columns.DISPERSIONS)[:, 0])] = np.inf
    return sorted(members[np.argsort(-weights, kind="stable")[:most]].tolist())


def plan_for(model: Model, vector: Doubles, field: bool, scatter: bool, sheet: bool) -> Plan:
    galaxies = len(model.table(columns.GALAXIES))
    residuals = model.residual_count - 2 * galaxies + 2 * min(galaxies, 600)
    room = int(min(_MOST_PARAMETERS, _MOST_JACOBIAN / residuals)) - len(model.parameters) - 12
    if room < 100:
        raise exception("limit", "the model has too many images or parameters for --flexible")
    members = _weighty_members(model, vector, min(_MOST_MEMBERS, room // 3) * scatter)
    places = model.table(columns.IMAGES)[:, 1:3]
    blobs = lattice.blobs(places, min(_MOST_BLOBS, room - len(members)))
    return Plan(blobs.tolist() if field else [], members, sheet)


def _with_halos(layout: Layout, new: Doubles, labels: list[str]) -> tuple[Layout, int]:
    """In the main plane, after the potentials, as a parameter file would have them. Also returns
    the index of the first."""
    halos, planes = layout.table(columns.HALOS), layout.table(columns.LENS_REDSHIFTS)
    at = int(np.flatnonzero(np.r_[True, halos[:, _GROUP] < 0])[-1])
    layout = layout.with_table(columns.HALOS, np.vstack([halos[:at], new, halos[at:]]))
    if len(planes):
        planes = np.insert(planes, [at] * len(new), layout.z_lens, axis=0)
        layout = layout.with_table(columns.LENS_REDSHIFTS, planes)
    for table in (columns.AMPLITUDES, columns.DISPERSIONS):
        rows = layout.table(table)
        rows[rows[:, 0] >= at, 0] += len(new)
        layout = layout.with_table(table, rows)
    bindings = layout.table(columns.BINDINGS)
    bindings[(bindings[:, 1] == columns.HALOS) & (bindings[:, 2] >= at), 2] += len(new)
    known = list(layout.halo_labels or ())
    layout = replace(layout, halo_labels=known[:at] + labels + known[at:])
    return layout.with_table(columns.BINDINGS, bindings), at


def _with_amplitudes(layout: Layout, members: NDArray[np.intp]) -> tuple[Layout, list[Cell]]:
    """A member that scatters has its measured dispersion to itself."""
    groups, old = layout.table(columns.HALOS)[:, _GROUP], layout.table(columns.AMPLITUDES)
    rows = np.vstack([old, np.c_[members, np.zeros(len(members))]])
    rows = rows[rows[:, 0].argsort()]
    bindings, measured = layout.table(columns.BINDINGS), layout.table(columns.DISPERSIONS)
    own = bindings[:, 1] == columns.AMPLITUDES
    bindings[own, 2] = np.searchsorted(rows[:, 0], old[bindings[own, 2].astype(int), 0])
    measured[np.isin(measured[:, 0], members), -1] = 0
    cells: list[Cell] = []
    for halo, row in zip(members, np.searchsorted(rows[:, 0], members).tolist(), strict=True):
        name = f"Pot{groups[halo]:.0f} amplitude {(groups[: halo + 1] == groups[halo]).sum()}"
        cells.append((name, Gaussian(0, 1), (columns.AMPLITUDES, row, 1)))
    layout = layout.with_table(columns.AMPLITUDES, rows).with_table(columns.BINDINGS, bindings)
    return layout.with_table(columns.DISPERSIONS, measured), cells


class Additions:
    """The plain model's parameters come first, less those that set errors: `own` has their indices
    there. Then come the sheet, the blobs and the amplitudes, each with a prior of unit width."""

    def __init__(self, plain: Model, vector: Doubles, plan: Plan) -> None:
        self.plain, self.plan, self.blobs = plain, plan, np.reshape(plan.blobs, (-1, 3))
        self.own = [i for i, p in enumerate(plain.parameters) if p.cell[0] not in _OF_ERRORS]
        self.start = np.r_[vector[self.own], np.zeros(self.count)]
        layout = plain.layout(vector).fixed(set(range(len(vector))) - set(self.own))
        images = layout.table(columns.IMAGES)
        self._places, median = images[:, 1:3], float(np.median(images[:, _SIGMA]))
        self._errors = images[:, _SIGMA] / median
        self.stated_noise = median * float(np.exp(layout.table(columns.ERROR_SCALE).sum()))
        self.redshift = float(np.median(plain.redshifts(vector)))
        self.efficiency = _main_efficiency(plain, vector, self.redshift)
        self._layout = self._added_to(layout.with_table(columns.ERROR_SCALE, []))

    @property
    def count(self) -> int:
        return self.plan.sheet + len(self.blobs) + len(self.plan.members)

    @property
    def of_blobs(self) -> slice:
        first = len(self.own) + self.plan.sheet
        return slice(first, first + len(self.blobs))

    @property
    def of_members(self) -> slice:
        return slice(self.of_blobs.stop, len(self.start))

    def _added_to(self, layout: Layout) -> Layout:
        sheets = int(self.plan.sheet)
        new = np.zeros((sheets + len(self.blobs), len(_HALO)))
        new[:, 0], new[:, _GROUP] = [SHEET] * sheets + [PLUMMER] * len(self.blobs), -1
        new[sheets:, [_HALO.index(name) for name in ("x", "y", "core")]] = self.blobs
        labels = ["sheet"] * sheets + [f"blob{i + 1}" for i in range(len(self.blobs))]
        layout, first = _with_halos(layout, new, labels)
        cells: list[Cell] = [
            (f"O{halo + 1} : kappa", Gaussian(0, 1), (columns.HALOS, halo, _KAPPA))
            for halo in range(first, first + len(new))
        ]
        members = np.array(self.plan.members, np.intp)
        layout, more = _with_amplitudes(layout, members + len(new) * (members >= first))
        return layout.freed(cells + more)

    def widths(self, strengths: Strengths) -> Doubles:
        """Of every parameter's prior, as a factor on the one that it has."""
        sizes = self.blobs[:, 2] ** strengths.slope
        if len(sizes):
            places = self._places[:: len(self._places) // 64 + 1, None]
            squares = ((places - self.blobs[:, :2]) ** 2).sum(axis=2) / self.blobs[:, 2] ** 2
            sizes *= strengths.field / np.sqrt((sizes**2 / (1 + squares) ** 4).sum(axis=1).mean())
        masses = np.r_[[strengths.sheet] * self.plan.sheet, sizes] / self.efficiency
        amplitudes = np.full(len(self.plan.members), 2 * strengths.scatter)
        widths: Doubles = np.r_[np.ones(len(self.own)), masses, amplitudes]
        return widths

    def layout(self, noise: Doubles | float) -> Layout:
        """With the images' errors scaled to a median of `noise`, which may be one for each."""
        images = self._layout.table(columns.IMAGES)
        images[:, _SIGMA] = self._errors * noise
        return self._layout.with_table(columns.IMAGES, images)

    def model(self, strengths: Strengths) -> Model:
        """With the priors and the errors that these strengths give."""
        layout, first = self.layout(strengths.noise), len(self.own)
        pairs = zip(layout.priors[first:], self.widths(strengths)[first:].tolist(), strict=True)
        priors = [(name, Gaussian(0, width)) for (name, _), width in pairs]
        return Model.of(replace(layout, priors=[*layout.priors[:first], *priors]))


def _main_efficiency(model: Model, vector: Doubles, z: float) -> float:
    """That of the main plane, or a usual one if the source is hardly behind that."""
    layout = model.layout(vector).fixed(range(len(vector)))
    bare: list[Any] = [
        rows if t == columns.COSMOLOGY else [] for t, rows in enumerate(layout.tables)
    ]
    alone = Model.of(Layout(bare, [], -1, model.z_lens, model.field, None))
    return float(alone.efficiency(max(z, 2 * model.z_lens)))
