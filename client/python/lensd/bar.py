"""A labelled progress bar for a long call, on a terminal or in a notebook."""

import sys
import time
from typing import TextIO

_WIDTH = 16
_QUIET_SECONDS = 1.0


def can_redraw(stream: TextIO) -> bool:
    return stream.isatty() or type(stream).__module__.startswith("ipykernel")


def time_left(share: float, seconds: float) -> str:
    """`seconds` have passed for `share` of the work."""
    left = seconds * max(1 / share - 1, 0)
    return f"about {left:.0f} s left" if left < 120 else f"about {left / 60:.0f} min left"


def bar_text(label: str, share: float, seconds: float) -> str:
    return f"{label} [{'#' * int(_WIDTH * min(share, 1)):{_WIDTH}}] {time_left(share, seconds)}"


class Bar:
    def __init__(self, label: str) -> None:
        self._label, self._start, self._width = label, time.monotonic(), 0
        self.share = 0.0

    def draw(self) -> None:
        seconds = time.monotonic() - self._start
        if self.share > 0 and seconds > _QUIET_SECONDS and sys.stderr and can_redraw(sys.stderr):
            text = bar_text(self._label, self.share, seconds)
            print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = max(self._width, len(text))

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
