"""How a fit is going: on one line of a terminal or notebook, or now and then in a log."""

import sys
import time
from typing import TextIO

_REDRAW_SECONDS = 0.2
_LOG_SECONDS = 30


class Progress:
    def __init__(self, quiet: bool = False, stream: TextIO | None = None) -> None:
        self._quiet, self._stream = quiet, stream or sys.stderr
        self._redraws = self._stream.isatty() or type(self._stream).__module__.startswith(
            "ipykernel"
        )
        self._shown = time.monotonic() - (_REDRAW_SECONDS if self._redraws else 0)
        self._width = 0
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
        text = f"sampling: draw {kept}, effective size {size:.0f}"
        if share_done > 0:
            left = (time.monotonic() - self._kept_since) * max(1 / share_done - 1, 0)
            text += (
                f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
            )
        self.show(text)
