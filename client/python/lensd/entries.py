"""The parts of a model that is being edited."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from . import columns
from .errors import exception
from .parts import Gaussian, Prior, Uniform, middle, plain
from .units import Records, has_unit, scalar

RECIPE_CONCENTRATION_RADIUS, RECIPE_RADIUS_MASS, RECIPE_MASS, RECIPE_AMOUNT = -2, -3, -4, -5
MEMBER = ("x", "y", "ellipticity", "angle", "mag")
IMAGE = ("x", "y", "sigma", *columns.NAMES[columns.MEASUREMENTS])


class Entry:
    """A row of a model's table, with an attribute for each column.

    Assigning a number changes the value, and leaves its prior. Assigning a prior frees it, and
    `fix` takes the prior away. `priors` has those that are free.
    """

    TABLE: ClassVar[int]
    EXTRAS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, row: Any, kpc_per_arcsec: float = 0.0, **extras: Any) -> None:
        self.values: dict[str, float] = dict(
            zip(columns.NAMES[self.TABLE], map(float, row), strict=True)
        )
        self.priors: dict[str, Prior] = {}
        self._kpc_per_arcsec = kpc_per_arcsec
        vars(self).update(extras)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("values", ()):
            return self.values[name]
        raise AttributeError(f"{type(self).__name__} has no {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("values", "priors", "_kpc_per_arcsec", *self.EXTRAS):
            vars(self)[name] = value
            return
        self.__getattr__(name)  # so that a misspelt name is an error
        if isinstance(value, Uniform | Gaussian):
            ends = (self._plain(name, end) for end in vars(value).values())
            prior = self.priors[name] = type(value)(*ends)
            if isinstance(prior, Uniform) and not prior.low <= self.values[name] <= prior.high:
                self.values[name] = middle(prior)
        else:
            self.values[name] = self._plain(name, value)

    def __dir__(self) -> list[str]:
        return [*self.values, *self.EXTRAS, "priors", "fix"]

    def __repr__(self) -> str:
        values = (f"{name}={self.priors.get(name, value)}" for name, value in self.values.items())
        return f"{type(self).__name__}({', '.join(values)})"

    @property
    def _columns(self) -> dict[str, columns.Column]:
        return columns.columns_of(self.TABLE, self.values.get("profile", -1))

    def _plain(self, name: str, value: Any) -> float:
        unit = self._columns[name].unit
        if (
            unit == "arcsec"
            and self._kpc_per_arcsec
            and has_unit(value)
            and value.unit.is_equivalent("kpc")
        ):
            return scalar(value, "kpc", name) / self._kpc_per_arcsec
        converted = plain(value, unit, name)
        assert isinstance(converted, float)
        return converted

    def fix(self, *names: str) -> None:
        for name in names or list(self.priors):
            del self.priors[name]


class CosmologyEntry(Entry):
    """While `flat` is 1, omega_x follows omega_m."""

    TABLE = columns.COSMOLOGY


class HaloEntry(Entry):
    """Also `label` and `z`. A negative `group` is a recipe, as docs/protocol.md has them."""

    TABLE, EXTRAS = columns.HALOS, ("label", "z")

    def __init__(self, row: Any, kpc_per_arcsec: float = 0.0, **extras: Any) -> None:
        super().__init__(row, kpc_per_arcsec, **extras)
        vars(self)["_taken"] = dict(self.values)

    def _sizes(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The values that set its mass, and those that then follow or are not read."""
        values, recipe = self.values, self.values["group"]
        if recipe == RECIPE_AMOUNT:
            return ("m200",), ("core",) if values["profile"] == 7 else ("kappa",)
        if values["profile"] not in (12, 112):
            return ("v_disp",), ("concentration", "m200")
        mass = "m200" if values["m200"] else "cut"
        stated = ("concentration", mass) if values["concentration"] else ("core", "v_disp")
        given = {
            RECIPE_CONCENTRATION_RADIUS: ("concentration", "core"),
            RECIPE_RADIUS_MASS: ("core", mass),
            RECIPE_MASS: (mass,),
        }.get(int(recipe), stated)
        return given, tuple({"core", "cut", "v_disp", "concentration", "m200"} - set(given))

    def check_derived(self, name: str) -> None:
        given, derived = self._sizes()
        for key in sorted(derived):
            freed = key in self.priors and given != ("v_disp",)
            if freed or self.values[key] not in (0, vars(self)["_taken"][key]):
                raise exception(
                    "invalid",
                    f"halo {name} is given by {' and '.join(given)}, so changing its {key} does "
                    "nothing: change those instead",
                )


class GroupEntry(Entry):
    """A scaling relation. Also `profile`, `z`, and the table `members`."""

    TABLE, EXTRAS = columns.GROUPS, ("profile", "z", "members")


class FamilyEntry(Entry):
    """A source's `z`, the table `images`, and the family whose free redshift it `follows`."""

    TABLE, EXTRAS = columns.FAMILIES, ("images", "follows")


class CriticEntry(Entry):
    TABLE = columns.CRITICS


def labelled(ids: list[str], names: tuple[str, ...], rows: NDArray[Any]) -> Records:
    values = np.reshape(rows, (-1, len(names))).T
    return Records.of({"id": np.array(ids, "U31")}, dict(zip(names, values, strict=True)))
