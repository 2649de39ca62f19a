"""The parts of a model built in code. Where a prior stands for a value, that value is free."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _library as c
from .errors import exception


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float


@dataclass(frozen=True)
class Gaussian:
    mean: float
    width: float


Prior = Uniform | Gaussian
Value = float | Prior


@dataclass(frozen=True)
class Halo:
    """`profile` is LENSTOOL's number: 1 SIE, 8 PIEMD, 81 dPIE, 12 NFW, 14 shear and sheet.

    `core` is also the scale radius of an NFW halo. A dPIE with no `cut` is a PIEMD.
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


@dataclass(frozen=True)
class Family:
    """The images of one source: n x 2 positions, and one sigma or one for each."""

    z: Value
    positions: ArrayLike
    sigma: ArrayLike = 0.2


@dataclass(frozen=True)
class Cosmology:
    """With no `omega_x`, the universe is flat."""

    h0: float = 70.0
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
    ) -> None:
        self.rows: list[list[Sequence[float]]] = [[] for _ in c.COLUMNS]
        self.priors: list[tuple[str, Prior]] = []
        for halo in halos:
            self._add_halo(halo)
        self._add_cosmology(cosmology)
        for family in families:
            self._add_family(family)
        for group in members:
            self._add_members(group)

    def _add(self, table: int, prefix: str, names: str, values: Sequence[Value]) -> None:
        row = []
        for column, (name, value) in enumerate(zip(names.split(), values, strict=True)):
            if isinstance(value, Uniform | Gaussian):
                self.rows[c.BINDINGS].append(
                    (len(self.priors), table, len(self.rows[table]), column)
                )
                self.priors.append((prefix + name, value))
                middle = value.mean if isinstance(value, Gaussian) else (value.low + value.high) / 2
                row.append(middle)
            else:
                row.append(float(value))
        self.rows[table].append(row)

    def _add_halo(self, halo: Halo) -> None:
        profile = 8 if halo.profile == 81 and halo.cut is None else halo.profile
        shape = (profile, halo.x, halo.y, halo.ellipticity, halo.angle)
        mass = (halo.core, halo.cut or 0.0, halo.v_disp, halo.gamma, halo.kappa)
        self._add(
            c.HALOS,
            f"O{len(self.rows[c.HALOS]) + 1} : ",
            "profile x y emass theta rc rcut sigma gamma kappa c m200 group mag",
            (*shape, *mass, 0, 0, -1, 0),
        )

    def _add_cosmology(self, universe: Cosmology) -> None:
        values = (universe.h0, universe.omega_m, universe.omega_x or 0.0, universe.w0, universe.wa)
        flat = universe.omega_x is None
        self._add(c.COSMOLOGY, "", "H0 omegaM omegaX wX wa flat", (*values, flat))

    def _add_family(self, family: Family) -> None:
        index = len(self.rows[c.FAMILIES])
        positions = np.asarray(family.positions, dtype=float)
        if positions.ndim != 2 or positions.shape[1] != 2:
            raise exception("invalid", f"family {index + 1}: positions must have shape (n, 2)")
        self._add(c.FAMILIES, "Redshift of ", str(index + 1), [family.z])
        sigmas = np.broadcast_to(np.asarray(family.sigma, dtype=float), len(positions))
        self.rows[c.IMAGES] += [
            (index, x, y, sigma) for (x, y), sigma in zip(positions, sigmas, strict=True)
        ]

    def _add_members(self, group: Members) -> None:
        index = len(self.rows[c.GROUPS])
        values = (group.sigma, group.cut, group.core, group.slope, group.vdslope, group.mag0)
        self._add(c.GROUPS, f"Pot{index} ", "sigma rcut rc slope vdslope mag0", values)
        columns = np.broadcast_arrays(
            group.x, group.y, group.ellipticity, group.angle, group.magnitude
        )
        for *shape, magnitude in zip(*(column.ravel() for column in columns), strict=True):
            self.rows[c.HALOS].append((81, *shape, *[0] * 7, index, magnitude))
