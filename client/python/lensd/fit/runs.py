"""Starts a fit by either sampler, or resumes the one that a folder holds."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import LensdError, exception
from ..likelihood import Likelihood
from .diagnose.cautions import fits_poorly
from .options import STARTS, Options
from .progress import Progress
from .report.summary import Fit
from .sample.windows import Sampler
from .search.modes import Search, find_modes, settle
from .space import Space
from .store import checkpoint, draws, folder
from .store.checkpoint import Checkpoint, priors_of, read_header
from .store.resumption import Resumption
from .target import Target

MOST_STEPS = 30000
MOST_DRAWS = 4000
SOFTENINGS = {"joint": 0.03, "smooth": 0.03, "tensor": 0.03, "source": 0.02}
_RUGGED = 0.1  # the softening for a model whose images lie far beyond their errors
_LEAST_CHAINS, _MOST_ON_CORES, _MOST_CHAINS = 4, 64, 512
_CHAINS_OF_MODES = 8
_USUAL_IMAGES = 128  # a chain of more takes more of a card


def check_daemon(likelihood: Likelihood) -> None:
    target = Target(likelihood, Space(likelihood), "tensor", binned=True)
    try:
        target.solve(np.zeros(likelihood.ndim), np.ones(likelihood.ndim))
    except LensdError as problem:
        if "this daemon speaks" not in str(problem):
            raise
        raise exception(
            "unsupported",
            f"the daemon at {likelihood.client.endpoint} is too old to move a fit's chains: "
            "upgrade lensd there, or name another --endpoint",
        ) from None


class Run:
    def __init__(
        self, likelihood: Likelihood, path: Path, options: Options, progress: Progress
    ) -> None:
        self.folder, self.options, self.progress = path, options, progress
        method = likelihood.method or likelihood.model.method
        self.own = Target(likelihood, Space(likelihood), method)

    def _target(self, method: str, softening: float | None, fit_sigma: bool) -> Target:
        model = self.own.likelihood.model
        model = model.with_error_scale() if fit_sigma else model
        likelihood = self.own.likelihood.of(model, method, softening)
        return Target(likelihood, Space(likelihood), method, softening)

    def fit(self) -> Fit:
        stored = None if self.options.restart else read_header(self.folder)
        if not stored:
            return self._start_ensemble() if self.options.wants_ensemble() else self._start_chains()
        resumption = Resumption(self.folder, stored, self.options, self.progress)
        # A checkpoint that names no method was made when the file's own was the default.
        method = stored.get("method") or self.options.method or str(self.own.method)
        softening = stored["softening"] if "method" in stored else self.options.softening
        resumption.check_options(method, softening, SOFTENINGS.get(method))
        target = self._target(method, softening, resumption.fits_sigma)
        resumption.check_model(self.own.likelihood.model, target)
        is_ensemble = stored["format"] == checkpoint.FORMAT
        state = resumption.walkers(target) if is_ensemble else resumption.chains(target)
        if not folder.has_inputs(self.folder):  # as that of an earlier release has none
            folder.keep_inputs(self.folder, self.own.likelihood.model)
        if isinstance(state, Checkpoint):
            return self._by_ensemble(target, state)
        return self._by_chains(target, state)

    def _search(self, target: Target, random: np.random.Generator) -> tuple[Search, float]:
        start = time.monotonic()
        search = find_modes(target, self.options.starts or STARTS, random, self.progress)
        seconds, count = time.monotonic() - start, len(search.modes)
        chi2 = target.chi2(target.space.vectors(search.modes[0].unit)).chi2
        self.progress.note(
            f"the mode has a {target.method} chi2 of {chi2:.2f}, after {seconds:.1f} s; "
            f"{search.hits} of {search.starts} starts reached it"
            + (f", and {count - 1} more may matter" if count > 1 else "")
        )
        return search, seconds

    def _begin_folder(self, unused: str) -> None:
        """Only after the search, so that a fit which cannot start loses nothing."""
        if getattr(self.options, unused):
            self.progress.note(f"warning: --{unused} does not apply to this sampler")
        folder.discard_fit(self.folder)
        folder.keep_inputs(self.folder, self.own.likelihood.model)

    def _chain_count(self, modes: int) -> int:
        """Two for each mode, and as many as fill the daemon's threads or its card."""
        status, model = self.own.likelihood.client.status(), self.own.likelihood.model
        filling = min(int(status["threads"]), _MOST_ON_CORES)
        if status["device"] != "cpu" and not self.own.has_galaxies:
            share = _USUAL_IMAGES / max(model.image_count, _USUAL_IMAGES)
            filling = max(filling, int(share * status.get("chains", 0)))
        wanted = max(min(2 * modes, _CHAINS_OF_MODES), -(-filling // 4) * 4)
        return max(self.options.chains or int(np.clip(wanted, _LEAST_CHAINS, _MOST_CHAINS)), modes)

    def _start_chains(self) -> Fit:
        options, seed = self.options, self.options.seed or 0
        method = options.method or "joint"
        softening = options.softening or SOFTENINGS.get(method)
        target = self._target(method, None if method == "image" else softening, options.fit_sigma)
        search, seconds = self._search(target, np.random.default_rng(seed))
        chi2 = target.chi2(target.space.vectors(search.modes[0].unit)).chi2
        is_poor = fits_poorly(target.likelihood.model, chi2)
        if is_poor and method == "smooth" and not options.softening:
            self.progress.note(
                f"warning: so poor a fit has a rugged posterior, which is sampled with a softening "
                f"of {_RUGGED}; --softening {target.softening} keeps the usual one"
            )
            target = target.by(method, _RUGGED)
            units = np.array([mode.unit for mode in search.modes])
            search = replace(search, modes=settle(target, units))
        modes = target.space.vectors(np.array([mode.unit for mode in search.modes]))
        header = draws.Header(
            draws.FORMAT,
            target.likelihood.parameter_names,
            priors_of(target.likelihood),
            seed,
            self._chain_count(len(modes)),
            method,
            target.softening,
            modes.tolist(),
            float(target.chi2(modes[0]).log_likelihood),
            search.starts,
            search.hits,
            seconds,
            options.starts or STARTS,
        )
        self._begin_folder("walkers")
        return self._by_chains(target, draws.Draws.create(self.folder, header))

    def _result(self, target: Target, posterior: Any, modes: Any, header: Any) -> Fit:
        found = np.array(modes), header.seed, header.starts, header.hits
        usual = target.softening in (None, SOFTENINGS.get(str(target.method)))
        return Fit(target, self.own, posterior, *found, usual)

    def _by_chains(self, target: Target, stored: draws.Draws) -> Fit:
        most = max(self.options.draws or self.options.steps or MOST_DRAWS, 4)
        posterior = Sampler(target, stored, self.progress).sample(most)
        return self._result(target, posterior, stored.header.modes, stored.header)

    def _start_ensemble(self) -> Fit:
        from .sample.ensemble import first_step

        options, seed = self.options, self.options.seed or 0
        target = self._target(options.method or "joint", options.softening, options.fit_sigma)
        likelihood, random = target.likelihood, np.random.default_rng(seed)
        walkers = options.walkers or max(4 * likelihood.ndim, 32)
        if walkers < 2 * likelihood.ndim + 2:
            raise exception("invalid", f"--walkers must be at least {2 * likelihood.ndim + 2}")
        search, seconds = self._search(target, random)
        modes = target.space.vectors(np.array([mode.unit for mode in search.modes])).tolist()
        header = checkpoint.Header(
            checkpoint.FORMAT,
            likelihood.parameter_names,
            priors_of(likelihood),
            seed,
            walkers,
            modes[0],
            seconds,
            modes[1:],
            search.starts,
            search.hits,
            target.method,
            target.softening,
            options.starts or STARTS,
        )
        step = first_step(target, search.modes[0], walkers, random)
        self._begin_folder("chains")
        return self._by_ensemble(target, Checkpoint.create(self.folder, header, step))

    def _by_ensemble(self, target: Target, stored: Checkpoint) -> Fit:
        from .sample.ensemble import sample

        options, header = self.options, stored.header
        steps = options.steps or options.draws or MOST_STEPS
        posterior = sample(target, stored, steps, not options.steps, self.progress)
        return self._result(target, posterior, [header.mode, *header.other_modes], header)
