"""The assembler's report on the kernels of chi-squared, beside the targets.

resources.py PTXAS ARCHITECTURE FILE.ptx...
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator

# Of a V100's processor, and of our blocks.
REGISTERS, WARPS, SHARED, BLOCK_WARPS = 65536, 64, 96 << 10, 2
# The default method does not launch these for a model of positions alone.
OTHERS = ("respond", "adjoin_sources", "fill_jacobians", "predict_images", "locate_items")


def kernels(report: str) -> Iterator[tuple[str, int, int, int, float]]:
    """Each one's name, registers, stack, spills with those of its functions, and occupancy."""
    for part in report.split("Compiling entry function '_Z")[1:]:
        length, rest = re.findall(r"(\d+)(\w+)", part)[0]
        registers = int(re.findall(r"Used (\d+) registers", part)[0])
        stack = max(map(int, re.findall(r"(\d+) bytes (?:stack frame|cumulative stack)", part)))
        spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", part)))
        shared = max(map(int, re.findall(r"(\d+) bytes smem", part)), default=1)
        warps = min(REGISTERS // (-(-registers // 8) * 256), SHARED // shared * BLOCK_WARPS, WARPS)
        yield rest[: int(length)], registers, stack, spills, warps / WARPS


def judge(what: str, value: float, target: float, met: bool) -> None:
    print(f"  {what:62} {value:10.4g}   target {target:<10g} {'met' if met else 'MISSED'}")


def main(ptxas: str, architecture: str, *paths: str) -> None:
    found: list[tuple[str, int, int, int, float]] = []
    for path in paths:
        command = [ptxas, f"-arch={architecture}", "-v", "-o", os.devnull, path]
        found += kernels(subprocess.run(command, check=True, capture_output=True, text=True).stderr)
    for row in found:
        print(
            "    {:22} {:3} registers, {:5} bytes of stack, {:5} spilled; {:.0%} occupancy".format(
                *row
            )
        )
    _, _, stacks, spills, shares = zip(*(row for row in found if row[0] not in OTHERS), strict=True)
    judge("the default method's largest stack, bytes", max(stacks), 768, max(stacks) <= 768)
    judge("its largest spill, bytes", max(spills), 0, not max(spills))
    judge("its least occupancy on a V100", min(shares), 0.25, min(shares) >= 0.25)


if __name__ == "__main__":
    main(*sys.argv[1:])
