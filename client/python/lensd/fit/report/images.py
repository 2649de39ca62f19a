"""The observed images against their predictions: in the cluster's picture, and as DS9 regions."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._library import Doubles
from ...model import Model
from ...units import sky_columns
from ..diagnose.prediction import Sightings, predict
from ..sample.flow import thinned
from ..target import Target
from .painter import Painter
from .scene import scene_of

_CANDIDATE_DRAWS = 100


def candidates(target: Target, best: Doubles, samples: Doubles) -> list[dict[str, Any]]:
    """The summary's entries. `spread` is the rms of the samples' predictions about their mean."""
    seen = target.likelihood.model.candidates
    if not len(seen):
        return []
    sightings = Sightings(seen["family"], np.c_[seen["x"], seen["y"]])
    vectors = np.vstack([best, thinned(samples, _CANDIDATE_DRAWS)])
    places = predict(target.in_bins(), vectors, sightings, np.random.default_rng(0))
    spreads = np.sqrt(places[1:].var(axis=0).sum(axis=1)).tolist()
    return [
        {"id": name, "x": x, "y": y, "predicted_x": u, "predicted_y": v}
        | {"offset": float(np.hypot(u - x, v - y)), "spread": spread}
        for (name, _, x, y), (u, v), spread in zip(
            seen.tolist(), places[0].tolist(), spreads, strict=True
        )
    ]


def _regions(model: Model, predicted: NDArray[Any], summary: dict[str, Any]) -> str:
    """With no reference, the coordinates are the model's own."""
    unit = '"' * bool(model.reference)

    def at(x: float, y: float) -> str:
        sky = sky_columns(np.array(x), np.array(y), model.reference)
        return f"{sky['ra']:.8f},{sky['dec']:.8f}" if model.reference else f"{x:.4f},{y:.4f}"

    def pair(name: str, seen: str, found: str, colour: str, tag: str, radius: float) -> list[str]:
        text = re.sub(r"""[{};#\\\[\]$"']""", "_", name)  # these would end it, or be run by Tcl
        style = f"color={colour} tag={{{tag}}}"
        return [
            f"circle({seen},{radius}{unit}) # {style} text={{{text}}}",
            f"line({seen},{found}) # line=0 0 {style}",
            f"point({found}) # point=cross {style}",
        ]

    lines = ["# Region file format: DS9 version 4.1", "icrs" if model.reference else "image"]
    for image, found in zip(model.images, predicted, strict=True):
        places = at(image["x"], image["y"]), at(found["x"], found["y"])
        lines += pair(image["id"], *places, "cyan", "fitted", 0.5)
    for key, colour, tag in (
        ("worst_images", "red", "left out"),
        ("candidates", "yellow", "candidate"),
    ):
        for image in summary[key]:
            places = at(image["x"], image["y"]), at(image["predicted_x"], image["predicted_y"])
            lines += pair(image["id"], *places, colour, tag, 1)
    return "\n".join(lines) + "\n"


def report(
    painter: Painter, own: Target, best: Doubles, summary: dict[str, Any], title: str, folder: Path
) -> None:
    model = own.likelihood.model
    scene = scene_of(own.likelihood.client, model, best, summary, title, painter.background)
    painter.draw("cluster", scene, folder / "cluster")
    (folder / "images.reg").write_text(_regions(model, scene.predicted, summary), "utf-8")
