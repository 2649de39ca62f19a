"""Takes astropy's quantities and coordinates in place of plain numbers, and gives its tables.

Nothing here imports astropy until it is handed something of astropy's, or asked for a table.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._library import Doubles
from .errors import exception

Reference = tuple[float, float] | None
_NAMES = {"Msol": "solMass", "10^12 Msol": "1e12 solMass", "km/s/Mpc": "km/(s Mpc)"}
_NAMES["10^8 Msol/kpc^2"] = "1e8 solMass/kpc2"
_UNITS = {
    name: unit
    for unit, names in {
        "arcsec": "x y dx dy x_low x_high y_low y_high core cut sigma miss radius_arcsec a b "
        "caustic_x caustic_y predicted_x predicted_y",
        "deg": "ra dec angle",
        "km/s": "v_disp",
        "d": "days delay_days delay_low delay_high delay delay_error",
        "arcsec2": "potential area_arcsec2 area_low area_high",
        "Mpc3": "volume_mpc3 volume_low volume_high",
        "kpc": "radius_kpc",
        "solMass": "mass",
    }.items()
    for name in names.split()
}


def has_unit(value: object) -> bool:
    return getattr(value, "unit", None) is not None


def number(value: Any, unit: str, what: str) -> Doubles:
    """An array in `unit`, which a plain number is taken to be in already."""
    if hasattr(value, "frame"):
        raise exception("invalid", f"{what} cannot be a position on the sky")
    if isinstance(value, list | tuple) and any(
        has_unit(v) or isinstance(v, list | tuple) for v in value
    ):
        return np.array([number(item, unit, what) for item in value])
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    if not has_unit(value):
        return np.asarray(value, dtype=float)
    from astropy import units

    try:
        return np.asarray(units.Quantity(value).to_value(_NAMES.get(unit, unit)), dtype=float)
    except units.UnitsError:
        wanted = f"be in {unit}, or convert to it" if unit else "have none"
        raise exception("invalid", f"{what} is in {value.unit}, but must {wanted}") from None


def scalar(value: Any, unit: str, what: str) -> float:
    array = number(value, unit, what)
    if array.size != 1:
        raise exception("invalid", f"{what} must be one number, but has shape {array.shape}")
    return float(array.item())


def degrees(value: Any, what: str) -> Doubles:
    """RA and Dec along the last axis."""
    if hasattr(value, "frame"):
        return np.stack([value.icrs.ra.deg, value.icrs.dec.deg], axis=-1)
    return _pairs(number(value, "deg", what), what)


def _pairs(values: Doubles, what: str) -> Doubles:
    if values.shape[-1:] != (2,):
        raise exception("invalid", f"{what} has shape {values.shape}, but must have (..., 2)")
    return values


def sky_to_offsets(value: Any, reference: Reference, what: str) -> Doubles:
    """From a SkyCoord, or from RA and Dec."""
    if reference is None:
        raise exception("invalid", f"{what} is on the sky, but the model has no reference")
    sky = degrees(value, what)
    west = -((sky[..., 0] - reference[0] + 180) % 360 - 180) * np.cos(np.radians(reference[1]))
    xy = 3600 * np.stack([west, sky[..., 1] - reference[1]], axis=-1)
    if not (abs(xy) < 1e4).all():
        raise exception("invalid", f"as RA and Dec in degrees, {what} is far from {reference}")
    return xy


def offsets(value: Any, reference: Reference, what: str) -> Doubles:
    """From a SkyCoord, or from x and y."""
    if hasattr(value, "frame"):
        return sky_to_offsets(value, reference, what)
    return _pairs(number(value, "arcsec", what), what)


def sky_columns(x: Doubles, y: Doubles, reference: Reference) -> dict[str, Doubles]:
    ra, dec = reference or (np.nan, np.nan)
    return {"ra": (ra - x / 3600 / np.cos(np.radians(dec))) % 360, "dec": dec + y / 3600}


class Records(np.ndarray[Any, Any]):
    """A structured array that can become an astropy table."""

    @classmethod
    def of(cls, *parts: "NDArray[Any] | dict[str, Any]") -> "Records":
        """Joins the fields of structured arrays and of dictionaries."""
        columns: dict[str, NDArray[Any]] = {}
        for part in parts:
            names = part if isinstance(part, dict) else part.dtype.names or ()
            columns |= {name: np.asarray(part[name]) for name in names}
        shape = next(iter(columns.values())).shape
        records = np.empty(shape, [(name, column.dtype) for name, column in columns.items()])
        for name, column in columns.items():
            records[name] = column
        return records.view(cls)

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return np.asarray(found) if isinstance(key, str) else found

    def to_table(self) -> Any:
        from astropy.table import Table

        table = Table(np.asarray(self).ravel())
        for name in table.colnames:
            of_mass = name in ("low", "high") and "mass" in table.colnames
            table[name].unit = _UNITS.get("mass" if of_mass else name)
        return table
