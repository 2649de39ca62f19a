"""Cross-validation: leaves some images out, fits again, and predicts them.

Each fold is a task of its own, which any `concurrent.futures` executor can run. It starts from the
plain model's mode, and draws as a flexible fit does.
"""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtr

from .._library import Doubles
from ..errors import exception
from .diagnose.prediction import Sightings, predict
from .flexible.additions import NOISE_UNIT, Additions
from .flexible.problem import Choices, Problem
from .progress import Progress
from .target import Target

FOLDS = 10
_DRAWS = 32


def split(families: Doubles, count: int) -> list[list[int]]:
    """The images of families of three or more, dealt out in turn, so that each source keeps two."""
    sizes = np.bincount(families.astype(int))[families.astype(int)]
    eligible = np.flatnonzero(sizes >= 3).tolist()
    if not eligible:
        raise exception("invalid", "--validate needs a family of three images or more")
    return [eligible[fold::count] for fold in range(min(count, len(eligible)))]


def _levels(observed: Doubles, drawn: Doubles) -> Doubles:
    """The least level of an ellipse of the draws that holds each place, by Hotelling's test."""
    count, centred = len(drawn), drawn - drawn.mean(axis=0)
    offsets = (observed - drawn.mean(axis=0))[..., None]
    spreads = np.einsum("dia,dib->iab", centred, centred) / (count - 1)
    squares = (offsets * np.linalg.solve(spreads, offsets)).sum(axis=(1, 2))
    return np.asarray(fdtr(2, count - 2, squares * count * (count - 2) / (2 * (count**2 - 1))))


def run_fold(
    like: Target, additions: Additions, choices: Choices, left: list[int], seed: int
) -> list[dict[str, Any]]:
    problem, random = (
        Problem(like, additions, choices, left),
        np.random.default_rng([seed, left[0]]),
    )
    peak, numbers = problem.climb(), range(left[0] * _DRAWS, (left[0] + 1) * _DRAWS)
    points = np.vstack([peak.centre, problem.points(peak, seed, numbers)])
    noises = np.array([problem.strengths(point).noise for point in points])
    vectors = np.vstack([peak.vector, problem.draw(peak, seed, numbers)[0]])
    images = additions.plain.images
    seen = Sightings(images["family"][left], np.c_[images["x"], images["y"]][left])
    places = predict(problem.target, np.c_[vectors, np.log(noises / NOISE_UNIT)], seen, random)
    errors = np.outer(noises[1:], images["sigma"][left] / np.median(images["sigma"]))
    drawn = random.normal(places[1:], errors[..., None])
    facts = zip(
        left,
        places[0].tolist(),
        np.linalg.norm(places[0] - seen.places, axis=1).tolist(),
        np.sqrt(drawn.var(axis=0).sum(axis=1)).tolist(),
        _levels(seen.places, drawn).tolist(),
        strict=True,
    )
    return [
        {"index": i, "id": str(images["id"][i]), "predicted_x": x, "predicted_y": y}
        | {"miss": miss, "expected_miss": expected, "level": level}
        for i, (x, y), miss, expected, level in facts
    ]


def validate(
    like: Target,
    additions: Additions,
    choices: Choices,
    progress: Progress,
    folds: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    endpoints: Sequence[str] = (),
) -> dict[str, Any]:
    """The folds go to the `endpoints` in turn, or with none, to the daemon of `like`."""
    parts = split(additions.plain.images["family"], folds or FOLDS)
    targets = [replace(like, likelihood=like.likelihood.at(one)) for one in endpoints] or [like]
    images = []
    with contextlib.ExitStack() as stack:
        # Two folds at once keep the daemon busy while either thinks.
        pool = executor or stack.enter_context(ThreadPoolExecutor(2 * len(targets)))
        futures = [
            pool.submit(run_fold, targets[fold % len(targets)], additions, choices, left, seed)
            for fold, left in enumerate(parts)
        ]
        for future in futures:
            stack.callback(future.cancel)
        for fold, future in enumerate(futures):
            progress.part("validating", fold, len(parts))
            images += [image | {"fold": fold} for image in future.result()]
    misses, levels = np.array([[image["miss"], image["level"]] for image in images]).T
    return {
        "folds": len(parts),
        "tried": len(images),
        "median_miss": float(np.median(misses)),
        "rms_miss": float(np.sqrt(np.mean(misses**2))),
        "within_68": float((levels < 0.6827).mean()),
        "within_95": float((levels < 0.95).mean()),
        "images": sorted(images, key=lambda image: image["index"]),
    }
