"""What a user may choose about a fit, from the command line or from Python."""

import numbers
from dataclasses import dataclass

from ..errors import exception

METHODS = ("joint", "image", "source", "smooth", "tensor")
SAMPLERS = ("hmc", "nuts", "ensemble")
MOST_CHAINS = 1024
STARTS = 32
RANGES = {
    "steps": (1, 10**8),
    "walkers": (4, 10**4),
    "draws": (4, 10**7),
    "chains": (4, MOST_CHAINS),
    "starts": (1, 10**4),
    "seed": (0, 2**31 - 1),
    "folds": (3, 10**5),
}
_REAL_RANGES = {
    "softening": (1e-6, 10),
    "field": (0, 1),
    "scatter": (0, 1),
    "sheet": (0, 1),
    "noise": (1e-4, 100),
    "astrometry": (0, 100),
    "heavy_tails": (0.5, 1e6),
}
_OF_FLEXIBLE = ("field", "scatter", "sheet", "noise", "astrometry")
_OF_CHAINS = ("sampler", "steps", "walkers", "chains")


@dataclass(frozen=True)
class Options:
    """None is a stored fit's own value, or else the default."""

    sampler: str | None = None
    method: str | None = None
    softening: float | None = None
    fit_sigma: bool = False
    steps: int | None = None
    walkers: int | None = None
    draws: int | None = None
    chains: int | None = None
    starts: int | None = None
    seed: int | None = None
    overwrite: bool = False
    restart: bool = False
    flexible: bool = False
    field: float | None = None
    scatter: float | None = None
    sheet: float | None = None
    noise: float | None = None
    astrometry: float | None = None
    heavy_tails: float | None = None
    validate: bool = False
    folds: int | None = None
    background: str | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in RANGES.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and low <= int(value) <= high
            ):
                raise exception(
                    "invalid",
                    f"--{name} is {value}, but must be a whole number from {low} to {high}",
                )
        for name, choices in (("method", METHODS), ("sampler", SAMPLERS)):
            if getattr(self, name) not in (None, *choices):
                raise exception("invalid", f"--{name} must be one of {', '.join(choices)}")
        for name, (least, most) in _REAL_RANGES.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and least <= float(value) <= most
            ):
                flag = name.replace("_", "-")
                raise exception(
                    "invalid", f"--{flag} is {value}, but must be from {least:g} to {most:g}"
                )

    def check_together(self) -> None:
        """Once it is known whether a stored fit makes this one flexible."""
        for name in _OF_CHAINS if self.flexible else _OF_FLEXIBLE:
            if getattr(self, name) is not None:
                how = "does not apply to" if self.flexible else "needs"
                raise exception("invalid", f"--{name} {how} --flexible")
        if self.flexible and self.method not in (None, "tensor", "joint"):
            raise exception("invalid", "--flexible takes --method tensor or joint")
        if self.folds and not self.validate:
            raise exception("invalid", "--folds needs --validate")

    def wants_ensemble(self) -> bool:
        if self.sampler:
            return self.sampler == "ensemble"
        return bool(self.walkers or self.steps or self.method == "image")
