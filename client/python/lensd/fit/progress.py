"""How a fit is going: on one line of a terminal or notebook, or now and then in a log."""

import sys
import time
from typing import TextIO

from ..bar import bar_text, can_redraw, time_left

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 30


class Progress:
    def __init__(self, quiet: bool = False, stream: TextIO | None = None) -> None:
        self._quiet, self._stream = quiet, stream or sys.stderr
        self._redraws = can_redraw(self._stream)
        self._shown = time.monotonic() - (_REDRAW_SECONDS if self._redraws else 0)
        self._width, self._parts_since = 0, time.monotonic()
        self._kept_since, self._kept = time.monotonic(), 0

    def note(self, message: object) -> None:
        self.clear()
        print(f"lensd-fit: {message}", file=self._stream, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=self._stream, flush=True)
        self._width = 0

    def show(self, text: str) -> None:
        now = time.monotonic()
        if self._quiet or now < self._shown + (_REDRAW_SECONDS if self._redraws else _LOG_SECONDS):
            return
        self._shown = now
        if self._redraws:
            print(f"\r{text:{self._width}}", end="", file=self._stream, flush=True)
            self._width = max(self._width, len(text))
        else:
            self.note(text)

    def sampling(self, kept: int, size: float, share_done: float) -> None:
        """`kept` counts each chain's draws or steps."""
        if kept < self._kept or not self._kept:
            self._kept_since = time.monotonic()
        self._kept = kept
        if not kept:
            self.show("warming up")
            return
        self._advance(
            "sampling", f"draw {kept}, effective size {size:.0f}", share_done, self._kept_since
        )

    def part(self, label: str, done: int, count: int, first: int = 0) -> None:
        """Of equal parts. The clock starts with the `first`, before which they were resumed."""
        if done == first:
            self._parts_since = time.monotonic()
        self._advance(
            label, f"{done} of {count}", (done - first) / (count - first), self._parts_since
        )

    def _advance(self, label: str, state: str, share: float, since: float) -> None:
        seconds = time.monotonic() - since
        if not share > 0:
            self.show(f"{label}: {state}")
        elif self._redraws:
            self.show(f"{bar_text(label, share, seconds)}; {state}")
        else:
            self.show(f"{label}: {state}, {time_left(share, seconds)}")
