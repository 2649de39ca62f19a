"""The state of a fit by the ensemble on disk, from which it goes on exactly where it stopped.

Format 1 is two files. checkpoint.json is written once, whole. chain.f64 grows by one step at a
time: for each walker, its parameters and then its log posterior, as little-endian doubles.
"""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._library import Doubles
from ...errors import exception
from ...likelihood import Likelihood

FORMAT = 1
HEADER_FILE, CHAIN_FILE = FILES = ("checkpoint.json", "chain.f64")


def write_header(folder: Path, text: str) -> None:
    partial = folder / (HEADER_FILE + ".part")
    partial.write_text(text)
    partial.replace(folder / HEADER_FILE)


@contextlib.contextmanager
def resuming(folder: Path) -> Iterator[None]:
    """Turns whatever a damaged checkpoint raises into one message."""
    try:
        yield
    except (ValueError, TypeError, KeyError, IndexError, ZeroDivisionError, OSError) as problem:
        message = f"{folder / HEADER_FILE} cannot be resumed ({problem}); --restart discards it"
        raise exception("invalid", message) from problem


def read_header(folder: Path) -> dict[str, Any] | None:
    """Of any format."""
    if not (folder / HEADER_FILE).exists():
        return None
    with resuming(folder):
        fields: dict[str, Any] = json.loads((folder / HEADER_FILE).read_bytes())
        if fields["format"] not in (1, 2, 3, 4):
            raise ValueError(f"its format, {fields['format']}, needs a later lensd")
    return fields


@dataclass(frozen=True)
class Header:
    format: int
    names: list[str]
    priors: list[list[float]]
    seed: int
    walkers: int
    mode: list[float]
    mode_seconds: float
    other_modes: list[list[float]] = field(default_factory=list)
    starts: int | None = None
    hits: int | None = None
    method: str | None = None  # None is the file's own
    softening: float | None = None
    starts_asked: int | None = None  # in each round of the search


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
        write_header(folder, json.dumps(asdict(header), indent=1))
        return cls(folder, header)

    @classmethod
    def open(cls, folder: Path) -> "Checkpoint | None":
        fields = read_header(folder)
        if not fields:
            return None
        with resuming(folder):
            checkpoint = cls(folder, Header(**fields))
            if checkpoint.steps < 1:
                raise ValueError(f"{CHAIN_FILE} has no step")
        return checkpoint

    def chain(self) -> Doubles:
        """Steps x walkers x (parameters and log posterior), mapped from the file."""
        return np.memmap(self._path, "<f8", "r", shape=(self.steps, *self._shape))

    def drop_damaged_tail(self) -> int:
        """Steps in which a walker is all zeros, as a power cut may leave. Returns how many."""
        chain = self.chain()
        sound = np.array([abs(step).sum(axis=1).min() > 0 for step in chain])
        self.steps = int(np.logical_and.accumulate(sound).sum())
        with resuming(self.folder):
            if not self.steps or sound[self.steps :].any():
                raise ValueError(f"step {self.steps + 1} of {CHAIN_FILE} is damaged")
        return len(sound) - self.steps

    def append(self, walkers: Doubles) -> None:
        """Writes over whatever part of a step an interruption left."""
        with self._path.open("r+b") as file:
            file.seek(self.steps * self._step_bytes)
            file.write(walkers.astype("<f8").tobytes())
            if self.steps % 256 == 0:
                file.flush()
                os.fsync(file.fileno())
        self.steps += 1


def priors_of(likelihood: Likelihood) -> list[list[float]]:
    return [list(astuple(parameter.prior)) for parameter in likelihood.model.parameters]
