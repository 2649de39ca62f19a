"""Parameters as a paper would print them: by their halos' labels, and in their priors' units."""

import math
import re
from dataclasses import dataclass

from ... import columns
from ...model import Model

_SYMBOLS = {
    "x": "x",
    "y": "y",
    "emass": "e",
    "theta": r"\theta",
    "rc": r"r_\mathrm{core}",
    "rs": r"r_\mathrm{s}",
    "rcut": r"r_\mathrm{cut}",
    "r200": "r_{200}",
    "sigma": r"\sigma",
    "gamma": r"\gamma",
    "kappa": r"\kappa",
    "c": "c",
    "m200": "M",
    "alpha": r"\alpha",
    "Re": r"r_\mathrm{e}",
    "n": "n",
    "Sigma_e": r"\Sigma_\mathrm{e}",
    "pmass": r"\Sigma",
    "z": "z",
    "omegaM": r"\Omega_\mathrm{m}",
    "omegaX": r"\Omega_\mathrm{X}",
    "wX": "w_0",
    "wa": "w_a",
    "H0": "H_0",
    "SigposArcsec": r"\sigma_\mathrm{pos}",
}
_UNITS = {"arcsec": "″", "deg": "°", "Msol": "M☉", "10^12 Msol": "10¹² M☉", "g/cm2": "g/cm²"}
_UNITS["10^8 Msol/kpc^2"] = "10⁸ M☉/kpc²"


@dataclass(frozen=True)
class Shown:
    """A parameter's value times `scale` is in `unit`. `owner` may be empty."""

    owner: str
    quantity: str
    unit: str
    scale: float

    @property
    def symbol(self) -> str | None:
        return _SYMBOLS.get(self.quantity)

    def __str__(self) -> str:
        return f"{self.owner} : {self.quantity}" if self.owner else self.quantity


def shown_of(model: Model) -> list[Shown]:
    labels, groups, shown = model.halo_labels, len(model.table(columns.GROUPS)), []
    for parameter in model.parameters:
        parts = re.fullmatch(r"(?:(O\d+) : |(Pot\d+) |Redshift of )?(.*)", parameter.name, re.S)
        assert parts
        owner, quantity = parts[1] or parts[2] or "", parts[3]
        if parts[1] and parameter.cell[0] == columns.HALOS and (own := labels[parameter.cell[1]]):
            owner = f"halo {own}" if own.isdigit() else own
        elif parts[2] and groups == 1:
            owner = "members"
        elif parameter.name.startswith("Redshift of "):
            owner, quantity = f"source {quantity}", "z"
        scale = model.kpc_priors.get(parameter.name)
        shown.append(Shown(owner, quantity, "kpc" if scale else parameter.unit, scale or 1.0))
    return shown


def plain(text: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return text.replace("$", r"\$")


def label(shown: Shown, between: str = "\n") -> str:
    """The symbol and its unit, and then whose it is."""
    unit = f" [{_UNITS.get(shown.unit, shown.unit)}]" if shown.unit else ""
    symbol = f"${shown.symbol}$" if shown.symbol else plain(shown.quantity)
    return symbol + unit + (between + plain(shown.owner) if shown.owner else "")


def with_errors(value: float, minus: float, plus: float, bare: bool = False) -> str:
    """In TeX's mathematics, to two digits of the smaller error, which `bare` leaves out."""
    size = max(abs(value), minus, plus) or 1
    power = math.floor(math.log10(size)) if not 1e-4 <= size < 1e5 else 0
    error = max(min(minus, plus), 1e-6 * size) / 10**power
    decimals = max(1 - math.floor(math.log10(error)), 0)
    middle, low, high = (f"{x / 10**power:.{decimals}f}" for x in (value, minus, plus))
    return (
        middle + f"^{{+{high}}}_{{-{low}}}" * (not bare) + rf"\times 10^{{{power}}}" * bool(power)
    )
