"""The state of a fit by NUTS on disk: format 2 of the checkpoint.

checkpoint.json is written once, whole. draws.f64 grows by whole rows of little-endian doubles, in
each chain's order: the columns of `COLUMNS`, and then the parameters.
"""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._library import Doubles
from .checkpoint import HEADER_FILE, resuming, write_header

FORMAT = 2
DRAWS_FILE = "draws.f64"
COLUMNS = ("chain", "window", "first_kept", "tuning", "diverging", "gradients", "acceptance")
CHAIN, WINDOW, FIRST_KEPT, TUNING, DIVERGING, GRADIENTS, ACCEPTANCE = range(len(COLUMNS))


@dataclass(frozen=True)
class Header:
    format: int
    names: list[str]
    priors: list[list[float]]
    seed: int
    chains: int
    method: str
    softening: float | None
    modes: list[list[float]]
    mode_log_likelihood: float  # of the first, by which the model is recognised
    starts: int
    hits: int
    mode_seconds: float


class Draws:
    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self._path = folder / DRAWS_FILE
        width = len(COLUMNS) + len(header.names)
        stored = self._path.read_bytes()
        whole = len(stored) // (8 * width)
        self.rows: Doubles = np.frombuffer(stored, "<f8", whole * width).reshape(whole, width)

    @classmethod
    def create(cls, folder: Path, header: Header) -> "Draws":
        (folder / HEADER_FILE).unlink(missing_ok=True)
        (folder / DRAWS_FILE).write_bytes(b"")
        write_header(folder, json.dumps(asdict(header), indent=1))
        return cls(folder, header)

    @classmethod
    def open(cls, folder: Path, fields: dict[str, Any]) -> "Draws":
        with resuming(folder):
            draws = cls(folder, Header(**fields))
            if np.shape(draws.header.modes)[1] != len(draws.header.names):
                raise ValueError("its modes do not fit its parameters")
            if not np.isfinite(draws.rows).all():
                raise ValueError(f"{DRAWS_FILE} is damaged")
        return draws

    def append(self, rows: Doubles) -> None:
        """Writes over whatever part of a row an interruption left."""
        with self._path.open("r+b") as file:
            file.seek(self.rows.nbytes)
            file.write(rows.astype("<f8").tobytes())
            file.flush()
            os.fsync(file.fileno())
        self.rows = np.vstack([self.rows, rows])

    def select(self, chain: int, first: int, end: float = np.inf, tuning: bool = False) -> Doubles:
        """A chain's rows of some windows."""
        rows = self.rows
        chosen = (rows[:, CHAIN] == chain) & (rows[:, WINDOW] >= first) & (rows[:, WINDOW] < end)
        selected: Doubles = rows[chosen & (tuning | (rows[:, TUNING] == 0))]
        return selected


def vectors_of(rows: Doubles) -> Doubles:
    return rows[..., len(COLUMNS) :]
