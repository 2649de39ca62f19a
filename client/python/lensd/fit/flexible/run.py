"""Starts a flexible fit, or resumes the one that a folder holds."""

import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import columns
from ..._library import Doubles
from ...errors import exception
from ...likelihood import Likelihood
from ...model import Model
from ..options import STARTS, Options
from ..progress import Progress
from ..search.modes import find_modes
from ..space import Space
from ..store import folder, refits
from ..store.checkpoint import priors_of, read_header, resuming
from ..store.refits import Header, Refits
from ..store.resumption import Resumption
from ..target import Target
from .additions import NOTHING, Additions, plan_for
from .problem import Choices, Problem

DRAWS = 400
_SOFTENING = 0.03
_BLOCK = 16  # draws in a request, at least


@dataclass(frozen=True)
class FlexibleFit:
    """`plain` is the file's own model, by the fit's method. `rows` are those of the checkpoint."""

    plain: Target
    problem: Problem
    header: Header
    rows: Doubles


def plain_target(likelihood: Likelihood, method: str | None, softening: float | None) -> Target:
    if not likelihood.model.image_count:
        raise exception("invalid", "the model has no multiple images")
    return Target(likelihood, Space(likelihood), method or "tensor", softening or _SOFTENING, True)


def prepare(model: Model, mode: Doubles, options: Options) -> tuple[Additions, Choices]:
    """What the options ask for. A plain fit has no additions, and fits its noise only if told
    to."""
    if options.flexible:
        parts = options.field != 0, options.scatter != 0, options.sheet != 0
        additions = Additions(model, mode, plan_for(model, mode, *parts))
        given = {name: getattr(options, name) for name in asdict(Choices())}
        choices = Choices(astrometry=min(Choices.astrometry, additions.stated_noise))
        return additions, replace(choices, **{k: v for k, v in given.items() if v is not None})
    additions, stated = Additions(model, mode, NOTHING), {columns.IMAGES, columns.ERROR_SCALE}
    fits = options.fit_sigma or any(p.cell[0] in stated for p in model.parameters)
    return additions, Choices(noise=None if fits else additions.stated_noise, astrometry=0)


class FlexibleRun:
    def __init__(
        self, likelihood: Likelihood, path: Path, options: Options, progress: Progress
    ) -> None:
        self.likelihood, self.folder, self.progress = likelihood, path, progress
        self.options = options

    def fit(self) -> FlexibleFit:
        stored = None if self.options.restart else read_header(self.folder)
        plain, problem, store = self._resume(stored) if stored else self._start()
        self._draw(problem, store)
        return FlexibleFit(plain, problem, store.header, store.rows)

    def _start(self) -> tuple[Target, Problem, Refits]:
        options, model, seed = self.options, self.likelihood.model, self.options.seed or 0
        plain, start = (
            plain_target(self.likelihood, options.method, options.softening),
            time.monotonic(),
        )
        starts = options.starts or STARTS
        search = find_modes(plain, starts, np.random.default_rng(seed), self.progress)
        mode = plain.space.vectors(search.modes[0].unit)
        self.progress.show("setting the additions' strengths")
        additions, choices = prepare(model, mode, options)
        problem = Problem(plain, additions, choices)
        peak = problem.climb()
        without = Problem(
            plain, Additions(model, mode, NOTHING), replace(choices, noise=None)
        ).climb()
        self.progress.note(
            f"{additions.count} coefficients were added, and their strengths set, after "
            f"{time.monotonic() - start:.1f} s; {search.hits} of {search.starts} starts reached "
            "the plain mode"
        )
        header = Header(
            refits.FORMAT,
            self.likelihood.parameter_names,
            priors_of(self.likelihood),
            seed,
            str(plain.method),
            plain.softening or _SOFTENING,
            mode.tolist(),
            search.starts,
            search.hits,
            starts,
            choices,
            additions.plan,
            peak,
            without,
        )
        folder.discard_fit(self.folder)
        folder.keep_inputs(self.folder, model, flexible=True)
        return plain, problem, Refits.create(self.folder, header)

    def _resume(self, fields: dict[str, Any]) -> tuple[Target, Problem, Refits]:
        resumption = Resumption(self.folder, fields, self.options, self.progress)
        if fields["format"] != refits.FORMAT:
            raise resumption.of_another("choice of options", "it has no --flexible")
        store, model = Refits.open(self.folder, fields), self.likelihood.model
        header = store.header
        plain = plain_target(self.likelihood, header.method, header.softening)
        resumption.check_options(header.method, header.softening, None)
        resumption.check_model(model, plain)
        with resuming(self.folder):
            additions = Additions(model, np.array(header.mode), header.plan)
            if len(additions.start) != len(header.peak.vector):
                raise ValueError("its best values do not fit its additions")
        if not folder.has_inputs(self.folder):
            folder.keep_inputs(self.folder, model, flexible=True)
        if dropped := store.drop_damaged_tail():
            self.progress.note(f"warning: the last {dropped} draws are damaged, and are made again")
        self.progress.note(f"resuming at draw {len(store.rows)}: flexible, seed {header.seed}")
        return plain, Problem(plain, additions, header.choices), store

    def _draw(self, problem: Problem, store: Refits) -> None:
        total, first = self.options.draws or DRAWS, len(store.rows)
        block = max(_BLOCK, 4 * int(self.likelihood.client.status()["threads"]))
        for done in range(first, total, block):
            self.progress.part("drawing", done, total, first)
            numbers = range(done, min(done + block, total))
            vectors, solved = problem.draw(store.header.peak, store.header.seed, numbers)
            store.append(np.c_[np.add(numbers, 1), solved.promises, solved.jacobians, vectors])
