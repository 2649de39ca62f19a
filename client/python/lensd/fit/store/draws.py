"""The state of a fit by the gradient sampler on disk: formats 2 and 3 of the checkpoint.

checkpoint.json is written once, whole. draws.f64 grows by whole rows of little-endian doubles, in
each chain's order: the columns of `COLUMNS`, and then the parameters. Format 2 has only the first
seven columns, and a fit in that format goes on in it.
"""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._library import Doubles
from ...likelihood import Likelihood
from ..options import MOST_CHAINS
from ..target import FACTS, Target
from .checkpoint import HEADER_FILE, resuming, write_header

FORMAT = 3
DRAWS_FILE = "draws.f64"
COLUMNS = ("chain", "window", "first_kept", "tuning", *FACTS, "step", "length")
CHAIN, WINDOW, FIRST_KEPT, TUNING, DIVERGING, GRADIENTS, ACCEPTANCE = range(7)
CHI2, LOG_LIKELIHOOD, STEP, LENGTH = range(7, len(COLUMNS))
_STORED_COLUMNS = {2: CHI2, 3: len(COLUMNS)}
_MOST_WINDOWS = 1000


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
    starts_asked: int | None = None  # in each round of the search


def rows_of(
    chains: list[int],
    window: int,
    first_kept: int,
    tuning: bool,
    step: float,
    length: float,
    drawn: Doubles,
) -> Doubles:
    """From what the daemon drew. The rows go draw by draw, so that any tail of them can be lost."""
    rows = np.empty((*drawn.shape[:2], len(COLUMNS) + drawn.shape[2] - len(FACTS)))
    rows[..., CHAIN] = np.array(chains)[:, None]
    rows[..., [WINDOW, FIRST_KEPT, TUNING, STEP, LENGTH]] = window, first_kept, tuning, step, length
    rows[..., DIVERGING:STEP] = drawn[..., -len(FACTS) :]
    rows[..., len(COLUMNS) :] = drawn[..., : -len(FACTS)]
    return rows.swapaxes(0, 1).reshape(-1, rows.shape[2])


def vectors_of(rows: Doubles) -> Doubles:
    return rows[..., len(COLUMNS) :]


def are_inside(likelihood: Likelihood, vectors: Doubles) -> Any:
    """A parameter may have been rounded past the end of its prior."""
    slack = 1e-9 * likelihood.prior_scale
    return ((vectors >= likelihood.lower - slack) & (vectors <= likelihood.upper + slack)).all(1)


def _are_sound(rows: Doubles, target: Target) -> Any:
    labels = rows[:, :GRADIENTS]
    most = [4 * MOST_CHAINS, _MOST_WINDOWS, _MOST_WINDOWS, 1, 1]
    sound = ((labels >= 0) & (labels <= most) & (labels == np.floor(labels))).all(axis=1)
    sound &= np.isfinite(rows).all(axis=1) & (rows[:, FIRST_KEPT] > 0)
    return sound & are_inside(target.likelihood, vectors_of(rows))


class Draws:
    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self._path = folder / DRAWS_FILE
        known, ndim = _STORED_COLUMNS[header.format], len(header.names)
        self._stored = np.r_[:known, len(COLUMNS) : len(COLUMNS) + ndim]
        self._order, self._chains = np.empty(0, np.intp), np.empty(0)  # the rows, chain by chain
        stored = self._path.read_bytes()
        whole = len(stored) // (8 * len(self._stored))
        self.rows: Doubles = np.zeros((whole, len(COLUMNS) + ndim))
        values = np.frombuffer(stored, "<f8", whole * len(self._stored))
        self.rows[:, self._stored] = values.reshape(whole, len(self._stored))

    @classmethod
    def create(cls, folder: Path, header: Header) -> "Draws":
        (folder / HEADER_FILE).unlink(missing_ok=True)
        (folder / DRAWS_FILE).write_bytes(b"")
        write_header(folder, json.dumps(asdict(header), indent=1))
        return cls(folder, header)

    @classmethod
    def open(cls, folder: Path, fields: dict[str, Any]) -> "Draws":
        with resuming(folder):
            header = Header(**fields)
            if np.shape(header.modes)[1] != len(header.names):
                raise ValueError("its modes do not fit its parameters")
            if header.chains not in range(1, MOST_CHAINS + 1) or header.seed not in range(2**63):
                raise ValueError("its chains or its seed cannot be right")
            return cls(folder, header)

    def drop_damaged_tail(self, target: Target) -> int:
        """As a power cut may leave. Returns how many rows. Damage further up is an error."""
        sound = _are_sound(self.rows, target)
        count = int(np.logical_and.accumulate(sound).sum())
        with resuming(self.folder):
            if sound[count:].any():
                raise ValueError(f"row {count + 1} of {DRAWS_FILE} is damaged")
        self.rows = self.rows[:count]
        return len(sound) - count

    def fill_scores(self, target: Target) -> None:
        if _STORED_COLUMNS[self.header.format] <= CHI2:
            scores = target.chi2(vectors_of(self.rows))
            self.rows[:, CHI2], self.rows[:, LOG_LIKELIHOOD] = scores.chi2, scores.log_likelihood

    def append(self, rows: Doubles) -> None:
        """Writes over whatever an interruption left after the last whole row."""
        with self._path.open("r+b") as file:
            file.seek(8 * len(self._stored) * len(self.rows))
            file.write(rows[:, self._stored].astype("<f8").tobytes())
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        self.rows = np.vstack([self.rows, rows])

    def select(self, chain: int, first: int, end: float = np.inf, tuning: bool = False) -> Doubles:
        """A chain's rows of some windows."""
        if len(self._order) != len(self.rows):
            self._order = self.rows[:, CHAIN].argsort(kind="stable")
            self._chains = self.rows[self._order, CHAIN]
        rows = self.rows[self._order[slice(*self._chains.searchsorted([chain, chain + 1]))]]
        chosen = (rows[:, WINDOW] >= first) & (rows[:, WINDOW] < end)
        selected: Doubles = rows[chosen & (tuning | (rows[:, TUNING] == 0))]
        return selected
