"""The command line of lensd-plot: a finished fit's picture, drawn again."""

import argparse
import sys
import warnings
from pathlib import Path

from ..errors import LensdError
from ..result import FitResult


def main() -> int:
    parser = argparse.ArgumentParser(
        "lensd-plot",
        description="Draws a fit's critical lines and its observed and predicted images.",
    )
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="of a fit")
    add("-o", "--output", type=Path, required=True, metavar="OUT.png", help="or .pdf, .svg")
    add("--background", metavar="IMAGE.fits", help="to show in place of the convergence")
    add("--z-source", type=float, metavar="Z", help="of the critical lines (the images' median)")
    add("--endpoint", help="of the daemon ($LENSD_ENDPOINT, the service, or a private one)")
    given = parser.parse_args()
    warnings.showwarning = lambda message, *_, **__: print(
        f"lensd-plot: warning: {message}", file=sys.stderr
    )
    try:
        FitResult.read(given.folder).plot(
            given.output, background=given.background, z=given.z_source, endpoint=given.endpoint
        )
    except (LensdError, OSError, ValueError) as problem:
        print(f"lensd-plot: {problem}", file=sys.stderr)
        return 1
    print(f"Wrote {given.output}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
