"""Translates PTX into C for the stand-in, so that tests run what nvcc made of the kernels.

    translate.py IN.ptx OUT.c

It knows the instructions that our kernels use, and fails on any other.
"""

import re
import sys
from pathlib import Path

from instructions import C_TYPES, Registers, translate

FUNCTION = re.compile(
    r"\.(entry|func)\s+(?:\(([^)]*)\)\s*)?(\w+)\s*\(([^)]*)\)\s*"
    r"(?:\.m\w+ [\d, ]+\s+)*(;|\{.*?^\}$(?=\n*(?:\.|\Z)))",
    re.S | re.M,
)
VARIABLE = re.compile(r"\.(\w+)\s+(?:\.align \d+\s+)?\.(\w+)\s+(\w+)(?:\[(\d+)\])?")
STATEMENT = re.compile(r"\s*(\{(?!\s*%)|\}|\$\w+:|[^;]+;)")


DOUBLE = re.compile(r"(?:@\S+ )?(?!ld|st|mov|selp)[\w.]+\.f64")


class Blocks:
    """Puts before each basic block its count of instructions, and of those in double precision."""

    def __init__(self, lines: list[str]) -> None:
        self.lines, self.start, self.counts = lines, -1, [0, 0]

    def add(self, statement: str) -> None:
        if self.start < 0:
            self.start, self.counts = len(self.lines), [0, 0]
            self.lines.append("")
        self.counts[0] += 1
        self.counts[1] += bool(DOUBLE.match(statement))
        self.lines[self.start] = f"PTX_BLOCK({self.counts[0]}, {self.counts[1]})"
        if re.match(r"(?:@\S+ )?(bra|ret|call|shfl|vote|bar)", statement):
            self.end()

    def end(self) -> None:
        self.start = -1


class Module:
    def __init__(self, text: str) -> None:
        self.text = re.sub(r"//.*", "", text)
        self.shared: dict[str, int] = {}
        end = 0
        for space, _, name, size in VARIABLE.findall(self.text):
            if space == "shared":
                self.shared[name], end = end, end + (int(size) + 15) // 16 * 16
        assert end <= 48 << 10, "more shared memory than a block may have"

    def body(self, text: str) -> list[str]:
        lines: list[str] = []
        registers, blocks = Registers(self.shared), Blocks(lines)
        for statement in STATEMENT.findall(text):
            statement = " ".join(statement.rstrip(";").split())
            if statement in "{}":
                registers.enter() if statement == "{" else registers.leave()
                lines.append(statement)
            elif statement.endswith(":"):
                lines.append(statement[1:] + ";")
                blocks.end()
            elif statement.startswith(".reg"):
                _, kind, names = statement.split(" ", 2)
                declared = registers.declare(kind[1:], names)
                lines.append(f"{C_TYPES[kind[1:]]} {', '.join(declared)};")
            elif statement.startswith((".local", ".param")):
                _, _, name, size = VARIABLE.findall(statement)[0]
                lines.append(f"_Alignas(16) char {name}[{size or 8}];")
            elif not statement.startswith((".shared", ".pragma")):
                blocks.add(statement)
                lines.append(translate(statement, registers))
        return lines

    def to_c(self) -> str:
        lines = ['#include "ptx/machine.h"']
        for name, values in re.findall(r"\.global .* (\w+)\[\d+\] = (\{.*\});", self.text):
            lines.append(f"static _Alignas(16) unsigned char {name}[256] = {values};")
        for kind, result, name, parameters, body in FUNCTION.findall(self.text):
            names = [found[2] for found in VARIABLE.findall(f"{result} {parameters}")]
            lines.append(f"static void {name}({', '.join('char *' + each for each in names)})")
            lines += [";"] if body == ";" else self.body(body)
            if kind == "entry":
                mangled = re.match(r"_Z(?:N3(f32|f64))?(\d+)(\w+)", name)
                assert mangled, name
                plain, space = mangled[3][: int(mangled[2])], mangled[1] or ""
                lines.append(f'PTX_ENTRY({name}, "{plain}", "{space}")')
        return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(Module(Path(sys.argv[1]).read_text()).to_c())
