"""What a user may choose about a fit, from the command line or from Python."""

import numbers
from dataclasses import dataclass

from ..errors import exception

METHODS = ("joint", "image", "source", "smooth", "tensor")
SAMPLERS = ("hmc", "nuts", "ensemble")
MOST_CHAINS = 1024
RANGES = {
    "steps": (1, 10**8),
    "walkers": (4, 10**4),
    "draws": (4, 10**7),
    "chains": (4, MOST_CHAINS),
    "starts": (1, 10**4),
    "seed": (0, 2**31 - 1),
}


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
        if self.softening is not None and not 1e-6 <= self.softening <= 10:
            raise exception(
                "invalid", f"--softening is {self.softening}, but must be from 1e-6 to 10"
            )

    def wants_ensemble(self) -> bool:
        if self.sampler:
            return self.sampler == "ensemble"
        return bool(self.walkers or self.steps or self.method == "image")
