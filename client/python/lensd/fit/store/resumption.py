"""Checks that a stored fit is of the model and the options that are asked for now."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._library import Doubles
from ...columns import COSMOLOGY, ERROR_SCALE, columns_of
from ...errors import exception
from ...model import Model
from ..options import Options
from ..progress import Progress
from ..target import Target
from . import checkpoint, folder
from .checkpoint import Checkpoint, priors_of, resuming
from .draws import DRAWS_FILE, FIRST_KEPT, Draws, are_inside, vectors_of

_SAME = 1e-3  # of ln L
_SEARCH_ROUNDS = 6  # that a checkpoint's count of starts may be the sum of


def _had_other_priors(target: Target, mode: Doubles, draws: Draws) -> bool:
    """An earlier release recorded each prior's two numbers, but not its kind. At its mode the
    pulls of the data and the prior cancel, so this asks whether only the other kind's would."""
    likelihood, ndim = target.likelihood, target.space.ndim
    vectors = vectors_of(draws.rows[draws.rows[:, FIRST_KEPT] > 0])
    outside = ~are_inside(likelihood, np.vstack([mode, vectors]))
    if outside[0] or outside.sum() > 2:
        return True
    first, second = np.transpose(priors_of(likelihood))
    result = likelihood.chi2(mode, gradient=True, jacobian=True)
    assert result.jacobian is not None and result.log_likelihood_gradient is not None
    with np.errstate(all="ignore"):
        unit = ndtri((mode - first) / (second - first))
        by_uniform = -unit * np.sqrt(2 * np.pi) * np.exp(unit**2 / 2) / (second - first)
        pulls = abs(result.log_likelihood_gradient + [by_uniform, (first - mode) / second**2])
        widths = ((result.jacobian**2).sum(axis=0) + 12 / likelihood.prior_scale**2) ** -0.5
    ours, other = pulls[[1 * likelihood.is_gaussian, 1 * ~likelihood.is_gaussian], np.arange(ndim)]
    plain = ~target.space.periodic
    if not (plain & (other < 0.1 * ours) & (ours * widths > 0.05)).any():
        return False
    start = target.space.units(mode[None])
    return bool(target.descend(start, 20, 1e-3).log_probs[0] > target.log_prob(start)[0] + 0.01)


class Resumption:
    def __init__(
        self, path: Path, fields: dict[str, Any], options: Options, progress: Progress
    ) -> None:
        self.folder, self.fields, self.options, self.progress = path, fields, options, progress
        with resuming(path):
            self.fits_sigma = fields["names"][-1] == columns_of(ERROR_SCALE)["log_scale"].label

    def of_another(self, what: str, how: str = "") -> Exception:
        return exception(
            "invalid",
            f"{self.folder} holds the fit of another {what}{how and f' ({how})'}; "
            "name another --output, or discard it with --restart",
        )

    def check_options(self, method: str, softening: float | None, usual: float | None) -> None:
        """An option that is not given is the stored fit's. --draws and --steps are obeyed."""
        options, fields = self.options, self.fields
        is_ensemble = fields["format"] == checkpoint.FORMAT
        if options.sampler and options.wants_ensemble() != is_ensemble:
            raise self.of_another("sampler")
        starts, total = fields.get("starts_asked"), fields.get("starts") or 0
        if not starts and options.starts:
            could_be = total in range(0, _SEARCH_ROUNDS * options.starts + 1, options.starts)
            starts = options.starts if could_be else total
        stored = {
            "method": method,
            "softening": softening or usual,
            "seed": fields.get("seed"),
            "starts": starts,
            "chains": fields.get("chains"),
            "walkers": fields.get("walkers"),
            **fields.get("choices", {}),
        }
        if options.chains and options.chains < len(fields.get("modes", ())) == stored["chains"]:
            stored["chains"] = options.chains  # each mode was given one
        for name, theirs in stored.items():
            if (ours := getattr(options, name)) not in (None, theirs):
                had = f"no --{name}" if theirs is None else f"--{name} {theirs}"
                raise self.of_another("choice of options", f"it has {had}, not {ours}")
        if options.fit_sigma and not (self.fits_sigma or options.flexible):
            raise self.of_another("choice of options", "it has no --sigma fit")

    def check_model(self, model: Model, target: Target) -> None:
        if folder.has_inputs(self.folder) and (how := folder.change_of_inputs(self.folder, model)):
            raise self.of_another("model", how)
        likelihood = target.likelihood
        with resuming(self.folder):
            same = self.fields["names"] == likelihood.parameter_names and np.allclose(
                self.fields["priors"], priors_of(likelihood), rtol=1e-9, atol=0
            )
        if not same:
            raise self.of_another("model", "the free parameters or their priors differ")

    def chains(self, target: Target) -> Draws:
        draws = Draws.open(self.folder, self.fields)
        header = draws.header
        mode = np.array(header.modes[0], dtype=float)
        if not abs(target.chi2(mode).log_likelihood - header.mode_log_likelihood) < _SAME:
            raise self.of_another("model", "ln L differs at its mode")
        if not folder.has_inputs(self.folder) and _had_other_priors(target, mode, draws):
            raise self.of_another("model", "the kind of a prior differs")
        if dropped := draws.drop_damaged_tail(target):
            self.progress.note(
                f"warning: the last {dropped} rows of {DRAWS_FILE} are damaged, and are drawn again"
            )
        draws.fill_scores(target)
        self.progress.note(
            f"resuming at draw {len(draws.rows)}: {header.chains} chains, seed {header.seed}"
        )
        return draws

    def walkers(self, target: Target) -> Checkpoint:
        """A checkpoint that records no search is from release 9aea18d, which took some other
        images, and left some constraints out."""
        stored, model = Checkpoint.open(self.folder), target.likelihood.model
        assert stored
        if dropped := stored.drop_damaged_tail():
            self.progress.note(
                f"warning: the last {dropped} steps of the chain are damaged, and are made again"
            )
        header, last = stored.header, np.array(stored.chain()[-1])
        now = target.likelihood.log_prob(target.space.into_priors(last[:, :-1]))
        change = np.median(abs(now - last[:, -1]))
        if not change < _SAME:
            frees_cosmology = any(p.cell[0] == COSMOLOGY for p in model.parameters)
            may_differ = (
                model.is_extended or frees_cosmology or change < 2 + 0.1 * model.image_count
            )
            if header.starts or not may_differ:
                raise self.of_another("model", "the log posterior of its walkers differs")
            self.progress.note(
                f"warning: ln L differs by {change:.3g} from what an earlier release stored in "
                "this chain; it goes on with today's, so --restart is safer"
            )
        self.progress.note(
            f"resuming at step {stored.steps}: {header.walkers} walkers, seed {header.seed}"
        )
        return stored
