"""Checks that kernels spill no registers, and that no inner loop of single precision has a double
in it. Prints each such loop's instructions for one pair.

    check.py PTXAS FILE.ptx...
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


def inner_loops(kernel: str) -> Iterator[list[str]]:
    """The instructions of each loop that takes a root and has no loop inside it."""
    lines = [line.strip() for line in kernel.splitlines()]
    labels = {line[:-1]: at for at, line in enumerate(lines) if line.endswith(":")}
    jumps = [(re.search(r"bra(?:\.uni)?\s+(\S+);", line), at) for at, line in enumerate(lines)]
    loops = [(labels[jump[1]], at) for jump, at in jumps if jump and labels[jump[1]] < at]
    for start, end in loops:
        body = [line for line in lines[start : end + 1] if line.endswith(";") and line[0] != "."]
        nested = any(start < other_start and other_end < end for other_start, other_end in loops)
        if not nested and any("rsqrt" in line for line in body):
            yield body


def main() -> int:
    problems, loops = [], 0
    for path in map(Path, sys.argv[2:]):
        command = [sys.argv[1], "-arch=sm_75", "-v", "-o", os.devnull, str(path)]
        report = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        spills = re.findall(r"(\d+) bytes spill stores", report)
        print(f"{path.name}: registers", *re.findall(r"Used (\d+) registers", report))
        if set(spills) != {"0"}:
            problems.append(f"{path.name} spills registers:\n{report}")
        for kernel in path.read_text().split(".entry ")[1:]:
            name = re.match(r"\w*3f32\d+(sum_[a-z]+)", kernel)
            for body in inner_loops(kernel) if name else ():
                loops += 1
                roots = sum("rsqrt" in line for line in body)
                print(f"  {name and name[1]}: {len(body)} instructions for {roots} roots")
                problems += [f"a double: {line}" for line in body if ".f64" in line]
    if loops < 8:
        problems.append(f"only {loops} single-precision loops were found")
    print(*problems, sep="\n")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
