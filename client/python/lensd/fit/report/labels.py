"""Places the labels of many points so that they cover neither each other nor a point."""

import numpy as np

from ..._library import Doubles

_RINGS, _TURNS = 16, 24


def place_labels(points: Doubles, sizes: Doubles, marker: float, room: Doubles) -> Doubles:
    """The centre of each label. All are in one unit of length: the labels' widths and heights, a
    marker's radius, and the frame's size. The most crowded choose first, each the nearest free
    place around its point."""
    turns = np.radians(25 + 360 * np.arange(_TURNS) / _TURNS)
    ways = np.c_[np.cos(turns), np.sin(turns)]
    count = len(points)
    centres = np.vstack([points, np.full((count, 2), -1e9)])
    halves = np.vstack([np.full((count, 2), marker), sizes / 2])
    crowding = (np.hypot(*(points[:, None] - points).T) < 10 * marker).sum(axis=0)
    for i in np.argsort(-crowding, kind="stable"):
        half = halves[count + i]
        nearest = 1.02 * ways / abs(ways / (half + marker)).max(axis=1, keepdims=True)
        choices = (
            points[i] + nearest + 2 * half[1] * np.arange(_RINGS)[:, None, None] * ways
        ).reshape(-1, 2)
        near = (abs(centres - points[i]) < 2 * (_RINGS + 2) * half[1] + 2 * sizes.max()).all(axis=1)
        shared = (
            (half + halves[near] - abs(choices[:, None] - centres[near]))
            .clip(0)
            .prod(axis=2)
            .sum(axis=1)
        )
        outside = ((choices < half) | (choices > room - half)).any(axis=1)
        centres[count + i] = choices[(shared + outside * half.prod()).argmin()]
    return centres[count:]
