"""Turns a chain into the files that a user keeps."""

import json
import math
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..likelihood import Likelihood
from .checkpoint import Checkpoint
from .mode import polish
from .pictures import draw_cluster, draw_corner
from .sampling import Convergence

_MOST_SAMPLES = 20000


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def write_results(
    likelihood: Likelihood, checkpoint: Checkpoint, convergence: Convergence, title: str
) -> dict[str, Any]:
    """Returns the summary. Every file is made before the first is put in its place."""
    model, chain = likelihood.model, checkpoint.chain()
    kept = chain[convergence.burn_in :]
    stride = math.ceil(len(kept) / max(_MOST_SAMPLES // checkpoint.header.walkers, 1))
    samples = np.array(kept[::-stride][::-1, :, :-1]).reshape(-1, likelihood.ndim)
    top = np.unravel_index(chain[..., -1].argmax(), chain.shape[:2])
    starts = np.array(checkpoint.header.mode), np.array(chain[top][:-1])
    best = max((polish(likelihood, start) for start in starts), key=lambda m: m.log_prob).vector
    scores, fit = likelihood.chi2(samples), likelihood.chi2(best)
    low, median, high = np.percentile(samples, [15.87, 50, 84.13], axis=0)
    summary = {
        "chi2": fit.chi2,
        "rms": fit.rms,
        "lost": int(fit.lost),
        "shared": int(fit.shared),
        "images": model.image_count,
        "samples": len(samples),
        "walkers": checkpoint.header.walkers,
        "converged": convergence.converged,
        **{name: _finite(value) for name, value in asdict(convergence).items()},
        "parameters": [
            {
                "name": parameter.name,
                "unit": parameter.unit,
                "best": best[i],
                "median": median[i],
                "minus": median[i] - low[i],
                "plus": high[i] - median[i],
            }
            for i, parameter in enumerate(model.parameters)
        ],
    }
    with tempfile.TemporaryDirectory(dir=checkpoint.folder, prefix=".writing-") as name:
        staging = Path(name)
        model.write_bayes(staging / "bayes.dat", samples, scores.chi2, scores.log_likelihood)
        model.write_best(staging / "best.par", best, fit.chi2)
        draw_corner(model, samples, best, staging / "corner.png")
        draw_cluster(likelihood.client, model, best, title, staging / "cluster.png")
        (staging / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
        for path in list(staging.iterdir()):
            path.replace(checkpoint.folder / path.name)
    return summary
