"""The parts of a model built in code. Where a prior stands for a value, that value is free."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from . import columns
from .errors import exception
from .units import Reference, number, offsets, scalar


@dataclass(frozen=True)
class Uniform:
    """A uniform prior. In place of a value, it frees that value."""

    low: float
    high: float


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian prior, whose `width` is its standard deviation."""

    mean: float
    width: float


Prior = Uniform | Gaussian
Value = float | Prior


def plain(value: Value, unit: str, what: str) -> Value:
    """A value or a prior, without astropy's units."""
    if isinstance(value, Uniform | Gaussian):
        return type(value)(*(scalar(getattr(value, end.name), unit, what) for end in fields(value)))
    return scalar(getattr(value, "value", value) if what.startswith("mag") else value, unit, what)


def middle(prior: Prior) -> float:
    return prior.mean if isinstance(prior, Gaussian) else (prior.low + prior.high) / 2


@dataclass(frozen=True)
class Halo:
    """docs/precision.md lists the profiles, and what each makes of `core`, `gamma` and `kappa`.

    A dPIE with no `cut` is a PIEMD. `z` is for a halo that is not at the model's z_lens.
    """

    profile: int = 81
    x: Value = 0.0
    y: Value = 0.0
    ellipticity: Value = 0.0
    angle: Value = 0.0
    core: Value = 0.0
    cut: Value | None = None
    v_disp: Value = 0.0
    gamma: Value = 0.0
    kappa: Value = 0.0
    z: float | None = None


@dataclass(frozen=True)
class Members:
    """Galaxies whose dPIE halos scale with their light, from those of magnitude `mag0`."""

    x: ArrayLike
    y: ArrayLike
    magnitude: ArrayLike
    mag0: float
    sigma: Value
    cut: Value
    core: Value = 0.0
    slope: Value = 4.0
    vdslope: Value = 4.0
    ellipticity: ArrayLike = 0.0
    angle: ArrayLike = 0.0
    z: float | None = None


@dataclass(frozen=True)
class Family:
    """The images of one source: n x 2 positions or a SkyCoord, and one sigma or one for each."""

    z: Value
    positions: ArrayLike
    sigma: ArrayLike = 0.2


@dataclass(frozen=True)
class Cosmology:
    """With no `omega_x`, the universe is flat."""

    h0: Value = 70.0
    omega_m: Value = 0.3
    omega_x: Value | None = None
    w0: Value = -1.0
    wa: Value = 0.0


class Tables:
    """Lays parts out as the library's tables. Parameters are named as in bayes.dat."""

    def __init__(
        self,
        cosmology: Cosmology,
        halos: Sequence[Halo],
        members: Sequence[Members],
        families: Sequence[Family],
        z_lens: float = 0.0,
        reference: Reference = None,
    ) -> None:
        self._z_lens, self._reference = z_lens, reference
        self.rows: list[list[Sequence[float]]] = [[] for _ in columns.TABLES]
        self.priors: list[tuple[str, Prior]] = []
        for halo in halos:
            self._add_halo(halo)
        self._add_cosmology(cosmology)
        for family in families:
            self._add_family(family)
        for group in members:
            self._add_members(group)
        if all(row[0] == z_lens for row in self.rows[columns.LENS_REDSHIFTS]):
            self.rows[columns.LENS_REDSHIFTS] = []

    def _plane(self, z: float | None) -> list[float]:
        return [self._z_lens if z is None else scalar(z, "", "z")]

    def _add(self, table: int, prefix: str, values: Sequence[Value], label: str = "") -> None:
        row = []
        described = columns.columns_of(table).values()
        for column, (known, value) in enumerate(zip(described, values, strict=True)):
            value = plain(value, known.unit, known.name)
            if isinstance(value, Uniform | Gaussian):
                self.rows[columns.BINDINGS].append(
                    (len(self.priors), table, len(self.rows[table]), column)
                )
                self.priors.append((prefix + (label or known.label or known.name), value))
                row.append(middle(value))
            else:
                row.append(float(value))
        self.rows[table].append(row)

    def _add_halo(self, halo: Halo) -> None:
        profile = 8 if halo.profile == 81 and halo.cut is None else halo.profile
        shape = (profile, halo.x, halo.y, halo.ellipticity, halo.angle)
        mass = (
            halo.core,
            0.0 if halo.cut is None else halo.cut,
            halo.v_disp,
            halo.gamma,
            halo.kappa,
        )
        self._add(
            columns.HALOS,
            f"O{len(self.rows[columns.HALOS]) + 1} : ",
            (*shape, *mass, 0, 0, -1, 0),
        )
        self.rows[columns.LENS_REDSHIFTS].append(self._plane(halo.z))

    def _add_cosmology(self, universe: Cosmology) -> None:
        values = (universe.h0, universe.omega_m, universe.omega_x or 0.0, universe.w0, universe.wa)
        flat = universe.omega_x is None
        self._add(columns.COSMOLOGY, "", (*values, flat))

    def _add_family(self, family: Family) -> None:
        index = len(self.rows[columns.FAMILIES])
        positions = offsets(family.positions, self._reference, f"family {index + 1}: positions")
        if positions.ndim != 2 or positions.shape[1] != 2:
            raise exception("invalid", f"family {index + 1}: positions must have shape (n, 2)")
        self._add(columns.FAMILIES, "Redshift of ", [family.z], str(index + 1))
        sigmas = np.broadcast_to(number(family.sigma, "arcsec", "sigma"), len(positions))
        self.rows[columns.IMAGES] += [
            (index, x, y, sigma) for (x, y), sigma in zip(positions, sigmas, strict=True)
        ]

    def _add_members(self, group: Members) -> None:
        index = len(self.rows[columns.GROUPS])
        values = (group.sigma, group.cut, group.core, group.slope, group.vdslope, group.mag0)
        self._add(columns.GROUPS, f"Pot{index} ", values)
        members = np.broadcast_arrays(
            number(group.x, "arcsec", "x"),
            number(group.y, "arcsec", "y"),
            number(group.ellipticity, "", "ellipticity"),
            number(group.angle, "deg", "angle"),
            np.asarray(group.magnitude, dtype=float),
        )
        for *shape, magnitude in zip(*(column.ravel() for column in members), strict=True):
            self.rows[columns.HALOS].append((81, *shape, *[0] * 7, index, magnitude))
            self.rows[columns.LENS_REDSHIFTS].append(self._plane(group.z))
