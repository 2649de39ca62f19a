"""The images that a fit would least predict if they were left out of it.

A model bends to a wrong identification, so the fitted residuals mislead. The daemon estimates what
leaving out each image would gain, and the worst few are then really left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ... import columns
from ..._library import Doubles
from ...model import Model
from ...parts import Gaussian
from ..flexible.additions import Additions, Strengths
from ..flexible.problem import LEFT_OUT
from ..space import Space
from ..target import Solved, Target
from .prediction import Sightings, predict

WORST = 5
_REFITS = 8
_CHANCE = 0.01  # that a fit with right images has one that stands out so far
_SIGMA = columns.NAMES[columns.IMAGES].index("sigma")


@dataclass(frozen=True)
class Outliers:
    """`worst` are the summary's entries. `chi2` and `dof` are the whole fit's, by tensor. `rms` is
    that of the residuals in arcsec, in a fit without any image that stands out."""

    worst: list[dict[str, Any]]
    chi2: float
    dof: int
    rms: float = 0.0

    @property
    def are_rest_fine(self) -> bool:
        """Whether the stated errors would do, but for an image that stands out."""
        if not self.worst or not self.worst[0]["stands_out"]:
            return False
        rest = max(self.chi2 - self.worst[0]["chi2"], 0)
        return bool(chdtrc(max(self.dof - 2, 1), rest) > _CHANCE)

    def warnings(self) -> Iterator[str]:
        for image in (image for image in self.worst[:1] if image["stands_out"]):
            share = min(image["chi2"] / max(self.chi2 - self.dof, 1e-9), 1)
            excess = f", which is {share:.0%} of the excess" if self.chi2 > self.dof + 9 else ""
            other = f" (or {image['companion']}, its only companion)" * bool(image["companion"])
            yield (
                f"image {image['id']}{other} may be a wrong identification: a fit without it puts "
                f"it {image['left_out']:.2f} arcsec away, and lowers chi2 by {image['chi2']:.1f}"
                f"{excess}. Check it, or try --candidates {image['id']} or --heavy-tails"
            )


def _target(like: Target, model: Model) -> Target:
    likelihood = like.likelihood.of(model, "tensor", None)
    return Target(likelihood, Space(likelihood), "tensor", binned=True)


def _costs(target: Target, solved: Solved) -> tuple[Doubles, Doubles]:
    """Chi-squared, and the same with the priors' part."""
    scores = target.chi2(target.space.vectors(solved.units))
    return scores.chi2, scores.chi2 + 2 * (scores.log_likelihood - solved.log_probs)


def _rms(target: Target, vector: Doubles, without: list[int]) -> float:
    found = target.chi2(vector, details=True).images
    assert found is not None
    return float(np.sqrt(np.delete(found["chi2"] * found["sigma"] ** 2, without).mean()))


def _refit(
    like: Target, model: Model, vector: Doubles, widths: Doubles, images: list[int]
) -> tuple[Target, Doubles, Doubles]:
    """Without each of some images in turn. Their errors become parameters that are held, so that
    one request serves. Returns the vectors, and what each gains."""
    sigmas = model.images["sigma"][images]
    cells = [
        (f"error {image}", Gaussian(sigma, sigma / 100), (columns.IMAGES, image, _SIGMA))
        for image, sigma in zip(images, sigmas, strict=True)
    ]
    target = _target(like, Model.of(model.layout().freed(cells)))
    errors = np.minimum(
        sigmas * np.vstack([np.ones(len(images)), 1 + LEFT_OUT * np.eye(len(images))]), 1e5
    )
    starts = target.space.units(np.c_[np.tile(vector, (len(errors), 1)), errors])
    solved = target.solve(starts, np.r_[widths, np.zeros(len(images))], 30, 0.05)
    costs = _costs(target, solved)[1]
    return target, target.space.vectors(solved.units)[1:], costs[0] - costs[1:]


def find_outliers(
    like: Target, additions: Additions, strengths: Strengths, vector: Doubles, dof: int
) -> Outliers:
    """`vector` is near the best, under these strengths."""
    model, widths = Model.of(additions.layout(strengths.noise)), additions.widths(strengths)
    target, images = _target(like, model), model.images
    solved = target.solve(target.space.units(vector[None]), widths, 20, 0.05, left_out=True)
    chosen = [
        int(i) for i in np.argsort(-solved.left_out[0])[:_REFITS] if solved.left_out[0, i] > 0
    ]
    if not chosen:
        return Outliers([], 0, dof)
    chi2 = float(_costs(target, solved)[int(additions.count > 0)][0])
    without, vectors, gains = _refit(
        like, model, target.space.vectors(solved.units)[0], widths, chosen
    )
    worst = []
    for rank in (rank for rank in np.argsort(-gains)[:WORST] if np.isfinite(gains[rank])):
        image, gain = images[chosen[rank]], max(float(gains[rank]), 0)
        seen = Sightings(image["family"][None], np.array([[image["x"], image["y"]]]))
        x, y = predict(without, vectors[[rank]], seen)[0, 0].tolist()
        others = np.delete(images, chosen[rank])
        others = others["id"][others["family"] == image["family"]]
        scale = max((chi2 - gain) / max(dof - 2, 1), 1)
        worst.append(
            {
                "id": str(image["id"]),
                "x": float(image["x"]),
                "y": float(image["y"]),
                "predicted_x": x,
                "predicted_y": y,
                "left_out": float(np.hypot(x - image["x"], y - image["y"])),
                "chi2": gain,
                "stands_out": dof > 2 and bool(gain / scale > 2 * np.log(len(images) / _CHANCE)),
                "companion": str(others[0]) if len(others) == 1 else None,
            }
        )
    if worst and worst[0]["stands_out"]:
        rank = int(np.nanargmax(gains))
        return Outliers(worst, chi2, dof, _rms(without, vectors[rank], [chosen[rank]]))
    return Outliers(worst, chi2, dof, _rms(target, target.space.vectors(solved.units[0]), []))
