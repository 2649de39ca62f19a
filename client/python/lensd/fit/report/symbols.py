"""Parameters' names as a paper would print them."""

import re

from ...model import Parameter

_SYMBOLS = {
    "x": "x",
    "y": "y",
    "emass": "e",
    "theta": r"\theta",
    "rc": r"r_\mathrm{core}",
    "rcut": r"r_\mathrm{cut}",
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
    "omegaM": r"\Omega_\mathrm{m}",
    "omegaX": r"\Omega_\mathrm{X}",
    "wX": "w_0",
    "wa": "w_a",
    "H0": "H_0",
    "SigposArcsec": r"\sigma_\mathrm{pos}",
}
_UNITS = {"arcsec": "″", "deg": "°", "Msol": "M☉", "10^12 Msol": "10¹² M☉", "g/cm2": "g/cm²"}
_UNITS["10^8 Msol/kpc^2"] = "10⁸ M☉/kpc²"


def plain(text: str) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return text.replace("$", r"\$")


def label(parameter: Parameter, between: str = "\n") -> str:
    """The symbol and its unit, and then whose it is."""
    unit = f" [{_UNITS.get(parameter.unit, parameter.unit)}]" if parameter.unit else ""
    if parameter.name.startswith("Redshift of "):
        return f"$z${between}source {plain(parameter.name.removeprefix('Redshift of '))}"
    parts = re.fullmatch(r"(?:(O\d+) : |(Pot\d+) )?(.*)", parameter.name)
    assert parts
    symbol = f"${_SYMBOLS[parts[3]]}$" if parts[3] in _SYMBOLS else plain(parts[3])
    owner = parts[1] or parts[2]
    return symbol + unit + (between + owner if owner else "")
