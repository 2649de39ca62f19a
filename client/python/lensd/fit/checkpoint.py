"""A fit's state on disk, from which it goes on exactly where it stopped.

Format 1 is two files. checkpoint.json is written once, whole. chain.f64 grows by one step at a
time: for each walker, its parameters and then its log posterior, as little-endian doubles.
"""

import json
import os
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

import numpy as np

from .._library import Doubles
from ..errors import exception
from ..likelihood import Likelihood

FORMAT = 1
FILES = ("checkpoint.json", "chain.f64")


@dataclass(frozen=True)
class Header:
    format: int
    names: list[str]
    priors: list[list[float]]
    seed: int
    walkers: int
    mode: list[float]
    mode_seconds: float


class Checkpoint:
    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self._path = folder / FILES[1]
        self._shape = header.walkers, len(header.names) + 1
        self._step_bytes = 8 * header.walkers * self._shape[1]
        self.steps = self._path.stat().st_size // self._step_bytes

    @classmethod
    def create(cls, folder: Path, header: Header, walkers: Doubles) -> "Checkpoint":
        """The header comes last, so that a checkpoint always has a step."""
        (folder / FILES[0]).unlink(missing_ok=True)
        (folder / FILES[1]).write_bytes(walkers.astype("<f8").tobytes())
        partial = folder / (FILES[0] + ".part")
        partial.write_text(json.dumps(asdict(header), indent=1))
        partial.replace(folder / FILES[0])
        return cls(folder, header)

    @classmethod
    def open(cls, folder: Path) -> "Checkpoint | None":
        path = folder / FILES[0]
        if not path.exists():
            return None
        try:
            fields = json.loads(path.read_bytes())
            if fields["format"] != FORMAT:
                raise ValueError(f"its format, {fields['format']}, needs a later lensd")
            checkpoint = cls(folder, Header(**fields))
            if checkpoint.steps < 1:
                raise ValueError(f"{FILES[1]} has no step")
        except (ValueError, TypeError, KeyError, ZeroDivisionError, OSError) as problem:
            message = f"{path} cannot be resumed ({problem}); --restart discards it"
            raise exception("invalid", message) from problem
        return checkpoint

    def chain(self) -> Doubles:
        """Steps x walkers x (parameters and log posterior), mapped from the file."""
        return np.memmap(self._path, "<f8", "r", shape=(self.steps, *self._shape))

    def append(self, walkers: Doubles) -> None:
        """Writes over whatever part of a step an interruption left."""
        with self._path.open("r+b") as file:
            file.seek(self.steps * self._step_bytes)
            file.write(walkers.astype("<f8").tobytes())
            if self.steps % 256 == 0:
                file.flush()
                os.fsync(file.fileno())
        self.steps += 1

    def check_belongs_to(self, likelihood: Likelihood) -> None:
        """By what the model computes and not by its hash, which another release may change."""
        last = self.chain()[-1]
        same = (
            self.header.names == likelihood.parameter_names
            and np.allclose(self.header.priors, priors_of(likelihood), rtol=1e-9, atol=0)
            and np.median(abs(likelihood.log_prob(last[:, :-1]) - last[:, -1])) < 1e-3
        )
        if not same:
            raise exception(
                "invalid",
                f"{self.folder} holds the fit of another model, or of other options; "
                "name another --output, or discard it with --restart",
            )


def priors_of(likelihood: Likelihood) -> list[list[float]]:
    return [list(astuple(parameter.prior)) for parameter in likelihood.model.parameters]
