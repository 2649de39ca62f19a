"""Starts a fit by either sampler, or resumes the one that a folder holds."""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..columns import COSMOLOGY
from ..errors import exception
from ..likelihood import Likelihood
from .diagnose.cautions import fits_poorly
from .report.summary import Fit
from .search.modes import Search, find_modes, settle
from .space import Space
from .store import checkpoint as format1
from .store import draws as format2
from .store.checkpoint import Checkpoint, priors_of, read_header
from .target import Target

MOST_STEPS = 30000
MOST_DRAWS = 4000
_SOFTENINGS = {"joint": 0.03, "smooth": 0.03, "tensor": 0.03, "source": 0.02}
_RUGGED = 0.1  # the softening for a model whose images lie far beyond their errors
_LEAST_CHAINS, _MOST_CHAINS = 4, 8


class Run:
    def __init__(
        self,
        likelihood: Likelihood,
        folder: Path,
        options: argparse.Namespace,
        note: Callable[[str], None],
        show: Callable[[int, str], None],
    ) -> None:
        self.likelihood, self.folder, self.options = likelihood, folder, options
        self.note, self.show = note, show
        self.own = Target(
            likelihood, Space(likelihood), likelihood.method or likelihood.model.method
        )
        if options.sigma == "fit":
            self.likelihood = Likelihood(likelihood.model.with_error_scale(), likelihood.endpoint)

    def _target(self, method: str, softening: float | None) -> Target:
        model, endpoint = self.likelihood.model, self.likelihood.endpoint
        likelihood = Likelihood(
            model, endpoint, method=method, softening=softening, name="lensd-fit"
        )
        return Target(likelihood, Space(likelihood), method, softening)

    def fit(self) -> Fit:
        options = self.options
        stored = None if options.restart else read_header(self.folder)
        wanted = options.sampler
        if not wanted and stored:
            wanted = "ensemble" if stored["format"] == format1.FORMAT else "nuts"
        elif not wanted:
            plain = options.walkers or options.steps or options.method == "image"
            wanted = "ensemble" if plain else "nuts"
        if stored and (stored["format"] == format1.FORMAT) != (wanted == "ensemble"):
            raise self._of_another("sampler")
        return self._by_ensemble(stored) if wanted == "ensemble" else self._by_nuts(stored)

    def _of_another(self, what: str) -> Exception:
        return exception(
            "invalid",
            f"{self.folder} holds the fit of another {what}, or of other options; "
            "name another --output, or discard it with --restart",
        )

    def _has_our_priors(self, names: list[str], priors: list[list[float]]) -> bool:
        return names == self.likelihood.parameter_names and np.allclose(
            priors, priors_of(self.likelihood), rtol=1e-9, atol=0
        )

    def _search(self, target: Target, random: np.random.Generator) -> tuple[Search, float]:
        start = time.monotonic()
        search = find_modes(target, self.options.starts, random)
        seconds, count = time.monotonic() - start, len(search.modes)
        chi2 = self.own.chi2(self.own.part(target.space.vectors(search.modes[0].unit))).chi2
        self.note(
            f"the mode has chi2 {chi2:.2f}, after {seconds:.1f} s; {search.hits} of "
            f"{search.starts} starts reached it"
            + (f", and {count - 1} more may matter" if count > 1 else "")
        )
        return search, seconds

    def _new_draws(self, target: Target) -> format2.Draws:
        options, random = self.options, np.random.default_rng(self.options.seed)
        search, seconds = self._search(target, random)
        chi2 = target.chi2(target.space.vectors(search.modes[0].unit)).chi2
        is_poor = fits_poorly(self.likelihood.model, chi2)
        if is_poor and target.method == "smooth" and not options.softening:
            self.note(
                f"warning: so poor a fit has a rugged posterior, which is sampled with a softening "
                f"of {_RUGGED}; --softening {target.softening} keeps the usual one"
            )
            target = target.by("smooth", _RUGGED)
            units = np.array([mode.unit for mode in search.modes])
            search = replace(search, modes=settle(target, units))
        chains = options.chains or int(np.clip(2 * len(search.modes), _LEAST_CHAINS, _MOST_CHAINS))
        modes = target.space.vectors(np.array([mode.unit for mode in search.modes]))
        header = format2.Header(
            format2.FORMAT,
            self.likelihood.parameter_names,
            priors_of(self.likelihood),
            options.seed,
            max(chains, len(modes)),
            str(target.method),
            target.softening,
            modes.tolist(),
            float(target.chi2(modes[0]).log_likelihood),
            search.starts,
            search.hits,
            seconds,
        )
        return format2.Draws.create(self.folder, header)

    def _by_nuts(self, stored: dict[str, object] | None) -> Fit:
        options = self.options
        method = options.method or str((stored or {}).get("method", "joint"))
        softening = options.softening or _SOFTENINGS.get(method)
        target = self._target(method, None if method == "image" else softening)
        draws = format2.Draws.open(self.folder, stored) if stored else self._new_draws(target)
        header = draws.header
        if not options.softening and (method, header.softening) == ("smooth", _RUGGED):
            target = target.by(method, _RUGGED)
        if stored:
            same = self._has_our_priors(header.names, header.priors)
            same = same and (header.method, header.softening) == (method, target.softening)
            mode = np.array(header.modes[0])
            if (
                not same
                or abs(target.chi2(mode).log_likelihood - header.mode_log_likelihood) > 1e-3
            ):
                raise self._of_another("model")
            self.note(
                f"resuming at draw {len(draws.rows)}: {header.chains} chains, seed {header.seed}"
            )
        from .sample.nuts import Sampler  # nutpie takes a second to import

        most = options.draws or options.steps or MOST_DRAWS
        posterior = Sampler(target, draws, self.show).sample(most)
        modes = np.array(header.modes)
        return Fit(target, self.own, posterior, modes, header.seed, header.starts, header.hits)

    def _new_checkpoint(self, target: Target) -> Checkpoint:
        from .sample.ensemble import first_step

        options, ndim = self.options, self.likelihood.ndim
        walkers = options.walkers or max(4 * ndim, 32)
        if walkers < 2 * ndim + 2:
            raise exception("invalid", f"--walkers must be at least {2 * ndim + 2}")
        random = np.random.default_rng(options.seed)
        search, seconds = self._search(target, random)
        modes = target.space.vectors(np.array([mode.unit for mode in search.modes])).tolist()
        names, priors = self.likelihood.parameter_names, priors_of(self.likelihood)
        found: tuple[Any, ...] = modes[0], seconds, modes[1:], search.starts, search.hits
        found += target.method, target.softening
        header = format1.Header(format1.FORMAT, names, priors, options.seed, walkers, *found)
        step = first_step(target, search.modes[0], walkers, random)
        return Checkpoint.create(self.folder, header, step)

    def _check_walkers(self, target: Target, checkpoint: Checkpoint) -> None:
        """By what the model computes and not by its hash. A checkpoint that records no search is
        from release 9aea18d, which took some other images, and left some constraints out."""
        from .sample.ensemble import log_prob

        header, last, model = checkpoint.header, checkpoint.chain()[-1], self.likelihood.model
        if not self._has_our_priors(header.names, header.priors):
            raise self._of_another("model")
        change = np.median(abs(log_prob(target, np.array(last[:, :-1])) - last[:, -1]))
        if change < 1e-3:
            return
        rules_changed = model.is_extended or any(p.cell[0] == COSMOLOGY for p in model.parameters)
        if header.starts or not (rules_changed or change < 2 + 0.1 * model.image_count):
            raise self._of_another("model")
        self.note(
            f"warning: ln L differs by {change:.3g} from what an earlier release stored in this "
            "chain; it goes on with today's, so --restart is safer"
        )

    def _by_ensemble(self, stored: dict[str, Any] | None) -> Fit:
        from .sample.ensemble import sample

        options, resumes, stored = self.options, bool(stored), stored or {"method": "joint"}
        # A checkpoint that names no method was made when the file's own was the default.
        method = options.method or stored.get("method") or str(self.own.method)
        target = self._target(method, options.softening or stored.get("softening"))
        checkpoint = Checkpoint.open(self.folder) if resumes else self._new_checkpoint(target)
        assert checkpoint
        header = checkpoint.header
        if resumes:
            self._check_walkers(target, checkpoint)
            at, walkers = checkpoint.steps, header.walkers
            self.note(f"resuming at step {at}: {walkers} walkers, seed {header.seed}")
        steps = options.steps or options.draws
        posterior = sample(target, checkpoint, steps or MOST_STEPS, not options.steps, self.show)
        modes = np.array([header.mode, *header.other_modes])
        return Fit(target, self.own, posterior, modes, header.seed, header.starts, header.hits)
