"""A fit's parameters as a LaTeX table, which needs no package."""

import re
from collections.abc import Sequence
from typing import Any

from .symbols import Shown, with_errors

_UNITS = {
    "km/s": r"km\,s$^{-1}$",
    "km/s/Mpc": r"km\,s$^{-1}$\,Mpc$^{-1}$",
    "Msol": r"$M_\odot$",
    "10^12 Msol": r"$10^{12}\,M_\odot$",
    "10^8 Msol/kpc^2": r"$10^8\,M_\odot$\,kpc$^{-2}$",
    "g/cm2": r"g\,cm$^{-2}$",
}


def _text(text: str) -> str:
    """A bracket or a star at the start of a row would belong to the row above."""

    def escape(found: re.Match[str]) -> str:
        mark = found[0]
        return f"\\{mark}" if mark in "#$%&_{}" else f"\\texttt{{\\char{ord(mark)}}}"

    return "{}" * text.startswith(("[", "*")) + re.sub(r"""[#$%&_{}\\^~<>|"]""", escape, text)


def parameter_table(shown: Sequence[Shown], summary: dict[str, Any]) -> str:
    lines, last = [], None
    for one, entry in zip(shown, summary["parameters"], strict=False):
        best, median, minus, plus = (
            one.scale * entry[key] for key in ("best", "median", "minus", "plus")
        )
        cells = [
            _text(one.owner) if one.owner != last else "",
            f"${one.symbol}$" if one.symbol else _text(one.quantity),
            _UNITS.get(one.unit, _text(one.unit)),
            f"${with_errors(median, minus, plus)}$",
            f"${with_errors(best, minus, plus, bare=True)}$",
        ]
        lines.append(" & ".join(cells) + r" \\")
        last = one.owner
    head = r"Component & Parameter & Unit & Median and 68\% interval & Best fit \\"
    remark = "% chi2 {chi2:.2f} for {dof} degrees of freedom; rms {rms:.3f} arcsec".format_map(
        summary
    )
    remark += "" if summary["converged"] else "; NOT CONVERGED"
    begin = r"{\renewcommand{\arraystretch}{1.3}\begin{tabular}{lllrr}"
    return "\n".join(
        [remark, begin, r"\hline", head, r"\hline", *lines, r"\hline", "\\end{tabular}}\n"]
    )
