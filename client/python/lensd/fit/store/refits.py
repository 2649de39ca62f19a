"""The state of a flexible fit on disk: format 4 of the checkpoint.

checkpoint.json is written once, whole. draws.f64 grows by whole rows of little-endian doubles, in
the order of the draws: the columns of `COLUMNS`, and then the parameters.
"""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._library import Doubles
from ..flexible.additions import Plan
from ..flexible.problem import Choices, Peak
from .checkpoint import HEADER_FILE, read_header, resuming, write_header
from .draws import DRAWS_FILE

FORMAT = 4
COLUMNS = ("number", "promise", "jacobians")  # the first counts from 1
NUMBER, PROMISE, JACOBIANS = range(len(COLUMNS))


@dataclass(frozen=True)
class Header:
    """`names`, `priors` and `mode` are the plain model's, and `plain` is its peak."""

    format: int
    names: list[str]
    priors: list[list[float]]
    seed: int
    method: str
    softening: float
    mode: list[float]
    starts: int
    hits: int
    starts_asked: int
    choices: Choices
    plan: Plan
    peak: Peak
    plain: Peak


def holds_flexible_fit(folder: Path) -> bool:
    return (read_header(folder) or {}).get("format") == FORMAT


class Refits:
    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header, self._path = folder, header, folder / DRAWS_FILE
        stored, width = self._path.read_bytes(), len(COLUMNS) + len(header.peak.vector)
        count = len(stored) // (8 * width)
        self.rows: Doubles = np.frombuffer(stored, "<f8", count * width).reshape(count, width)

    @classmethod
    def create(cls, folder: Path, header: Header) -> "Refits":
        (folder / HEADER_FILE).unlink(missing_ok=True)
        (folder / DRAWS_FILE).write_bytes(b"")
        write_header(folder, json.dumps(asdict(header)))
        return cls(folder, header)

    @classmethod
    def open(cls, folder: Path, fields: dict[str, Any]) -> "Refits":
        kinds = {"choices": Choices, "plan": Plan, "peak": Peak, "plain": Peak}
        with resuming(folder):
            parts = {name: kind(**fields[name]) for name, kind in kinds.items()}
            header = Header(**fields | parts)
            if len(header.mode) != len(header.names) or header.seed not in range(2**63):
                raise ValueError("its mode or its seed cannot be right")
            return cls(folder, header)

    def drop_damaged_tail(self) -> int:
        """As a power cut may leave. Any draw can be made again. Returns how many are dropped."""
        rows, values = self.rows, self.rows[:, len(COLUMNS) :]
        sound = rows[:, NUMBER] == np.arange(1, len(rows) + 1)
        sound &= np.isfinite(values).all(axis=1) & (values[:, -1] != 0)
        self.rows = rows[np.logical_and.accumulate(sound)]
        return len(rows) - len(self.rows)

    def append(self, rows: Doubles) -> None:
        """Writes over whatever an interruption left after the last whole row."""
        with self._path.open("r+b") as file:
            file.seek(self.rows.nbytes)
            file.write(rows.astype("<f8").tobytes())
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        self.rows = np.vstack([self.rows, rows])
