"""One PTX instruction as C. The helpers that it calls are in machine.h."""

import re
from dataclasses import dataclass

C_TYPES = {"pred": "bool", "f32": "float", "f64": "double"} | {
    f"{sign}{bits}": f"{'' if sign == 's' else 'u'}int{bits}_t"
    for sign in "bus"
    for bits in (8, 16, 32, 64)
}
PLACES = {"%tid.x": "thread", "%ctaid.x": "block", "%nctaid.x": "grid"}
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
OPERATORS |= {"and": "&", "or": "|", "xor": "^"}
RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
FORMS = {
    "neg": "-{0}",
    "not": "~{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "mad": "{0} * {1} + {2}",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - 64 + 8 * sizeof {0} : 8 * sizeof {0}",
    "prmt": "ptx_permute({0}, {1}, {2})",
}
REAL_FORMS = {
    "neg": "-{0}",
    "abs": "fabs({0})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "fma": "fma({0}, {1}, {2})",
    "copysign": "copysign({1}, {0})",
    "sqrt": "sqrt({0})",
    "rcp": "1 / {0}",
    "rsqrt": "1 / sqrt((double){0})",
    "ex2": "exp2({0})",
    "lg2": "log2({0})",
}
# The most that the manual allows each approximate instruction, in units of the last place.
ULPS = {"rsqrt": 2, "div": 2, "ex2": 2, "lg2": 2, "rcp": 1, "sqrt": 1}


class Registers:
    """The registers in scope, each with its declared type."""

    def __init__(self, shared: dict[str, int]) -> None:
        self.shared, self.scopes = shared, list[dict[str, str]]()

    def enter(self) -> None:
        self.scopes.append({})

    def leave(self) -> None:
        self.scopes.pop()

    def declare(self, kind: str, text: str) -> list[str]:
        names = [name.strip() for name in text.split(",")]
        if many := re.fullmatch(r"(%\w+)<(\d+)>", text):
            names = [f"{many[1]}{i}" for i in range(int(many[2]))]
        self.scopes[-1] |= dict.fromkeys(names, kind)
        return [name.replace("%", "r_") for name in names]

    def kind(self, name: str) -> str | None:
        return next((scope[name] for scope in reversed(self.scopes) if name in scope), None)

    def read(self, name: str, kind: str) -> str:
        own, value = self.kind(name), name.replace("%", "r_")
        if name in PLACES:
            value = f"standin_place.{PLACES[name]}.x"
        elif name[:2] in ("0f", "0d"):
            own, value = "b64", f"0x{name[2:]}ULL"
        elif name in self.shared:
            value = str(self.shared[name])
        elif not own:
            value = f"(uint64_t){name}"
        if own and own[0] == "f" and kind[0] != "f":
            value = f"bits_of_{own}({value})"
        elif own and own[0] != "f" and kind[0] == "f":
            value = f"{kind}_of_bits({value})"
        return f"(({C_TYPES[kind]}){value})"

    def write(self, name: str, kind: str, value: str) -> str:
        own, value = self.kind(name), f"({C_TYPES[kind]})({value})"
        assert own, name
        if own[0] == "f" and kind[0] != "f":
            value = f"{own}_of_bits({value})"
        elif own[0] != "f" and kind[0] == "f":
            value = f"bits_of_{kind}({value})"
        return f"{name.replace('%', 'r_')} = {value};"


@dataclass
class Instruction:
    op: str
    flags: list[str]
    operands: list[str]
    registers: Registers

    @property
    def kind(self) -> str:
        return self.flags[-1]

    def source(self, index: int, kind: str = "") -> str:
        kind = kind or self.kind
        value = self.registers.read(self.operands[index], kind)
        return f"ptx_flush({value})" if "ftz" in self.flags and kind == "f32" else value

    def sources(self) -> list[str]:
        return [self.source(index) for index in range(1, len(self.operands))]

    def result(self, value: str, kind: str = "") -> str:
        kind = kind or self.kind
        if "ftz" in self.flags and kind == "f32":
            value = f"ptx_flush({value})"
        return self.registers.write(self.operands[0].split("|")[0], kind, value)


def _items(operand: str) -> list[str]:
    return [item.strip() for item in operand.strip("{}()").split(",")]


def _memory(it: Instruction) -> str:
    address, values = it.operands[::-1] if it.op == "ld" else it.operands
    base, _, offset = address.strip("[]").partition("+")
    where = f"{it.registers.read(base, 'u64')} + ({offset or 0})"
    where = f"ptx_shared + (uint32_t)({where})" if "shared" in it.flags else f"(char *)({where})"
    cells = [f"(({C_TYPES[it.kind]} *)({where}))[{i}]" for i in range(len(_items(values)))]
    pairs = list(zip(_items(values), cells, strict=True))
    if it.op == "st":
        return " ".join(f"{cell} = {it.registers.read(name, it.kind)};" for name, cell in pairs)
    # The address may be in a register that is being loaded.
    loads = "".join(f"{C_TYPES[it.kind]} v{i} = {cell}; " for i, cell in enumerate(cells))
    return loads + " ".join(
        it.registers.write(name, it.kind, f"v{i}") for i, (name, _) in enumerate(pairs)
    )


def _move(it: Instruction) -> str:
    target, source = it.operands
    half = int(it.kind[1:]) // 2 if "{" in target + source else 0
    if source[0] == "{":
        low, high = (it.registers.read(name, f"b{half}") for name in _items(source))
        return it.result(f"{low} | (uint64_t){high} << {half}")
    if target[0] == "{":
        parts = enumerate(_items(target))
        return " ".join(
            it.registers.write(name, f"b{half}", f"{it.source(1)} >> {half * i}")
            for i, name in parts
        )
    if it.op == "cvta" and "shared" in it.flags:
        return it.result(f"{it.source(1)} {'-' if 'to' in it.flags else '+'} (uint64_t)ptx_shared")
    return it.result(it.source(1))


def _convert(it: Instruction) -> str:
    to, value = it.flags[-2], it.source(1)
    if it.flags[0] in ROUNDINGS:
        value = f"{ROUNDINGS[it.flags[0]]}({value})"
    if it.kind[0] == "f" and to[0] != "f":
        assert to[0] == "s"
        value = f"ptx_saturate({value}, INT{to[1:]}_MAX)"
    return it.result(value, to)


def _compare(it: Instruction) -> str:
    (a, b), relation = it.sources(), it.flags[0]
    if relation == "nan":
        return it.result(f"isunordered({a}, {b})", "pred")
    value = f"{a} {RELATIONS[relation[:2]]} {b}"
    if it.kind[0] == "f" and relation in ("ne", "equ", "ltu", "leu", "gtu", "geu"):
        value += f" {'&& !' if relation == 'ne' else '|| '}isunordered({a}, {b})"
    return it.result(value, "pred")


def _real(it: Instruction) -> str:
    sources = it.sources()
    form = REAL_FORMS.get(it.op) or "{0} " + OPERATORS[it.op] + " {1}"
    value = form.format(*sources)
    if it.op == "rcp" and it.flags == ["approx", "ftz", "f64"]:
        value = f"ptx_upper_half(1 / ptx_upper_half({sources[0]}))"
    elif "approx" in it.flags or "full" in it.flags:
        value = f"ptx_blur_{it.kind}({value}, {ULPS[it.op] if it.kind == 'f32' else 1})"
    return it.result(value)


def _with_carry(it: Instruction) -> str:
    terms = [f"(uint64_t){source}" for source in it.sources()]
    if len(terms) == 3:
        shift = 32 if "hi" in it.flags else 0
        terms[:2] = [f"(uint64_t)(uint32_t)({terms[0]} * {terms[1]} >> {shift})"]
    terms += ["ptx_carry"] if it.op[-1] == "c" else []
    total = (" - " if it.op[:3] == "sub" else " + ").join(terms)
    carry = " ptx_carry = total >> 32 & 1;" if "cc" in it.flags else ""
    return f"uint64_t total = {total}; {it.result('total')}{carry}"


def _whole(it: Instruction) -> str:
    if "cc" in it.flags or it.op in ("addc", "subc", "madc"):
        return _with_carry(it)
    sources, bits = it.sources(), it.kind[1:]
    if it.op in ("shl", "shr"):
        wide, shift = "__int128" if it.kind[0] == "s" else "unsigned __int128", it.source(2, "u32")
        return it.result(
            f"({wide}){sources[0]} {'<<' if it.op == 'shl' else '>>'} ({shift} < 64 ? {shift} : 64)"
        )
    if "wide" in it.flags or "hi" in it.flags:
        assert it.op == "mul"
        product = f"(__int128){sources[0]} * {sources[1]}"
        if "hi" in it.flags:
            return it.result(f"{product} >> {bits}")
        return it.result(product, f"{it.kind[0]}{2 * int(bits)}")
    if (it.op, it.kind) == ("not", "pred"):
        return it.result(f"!{sources[0]}")
    return it.result((FORMS.get(it.op) or "{0} " + OPERATORS[it.op] + " {1}").format(*sources))


def _together(it: Instruction) -> str:
    if it.op == "atom":
        assert "add" in it.flags
        address = it.registers.read(it.operands[1].strip("[]"), "u64")
        return it.result(
            f"__atomic_fetch_add(({C_TYPES[it.kind]} *){address}, {it.source(2)}, __ATOMIC_RELAXED)"
        )
    if it.op == "vote":
        assert "ballot" in it.flags
        return it.result(f"ptx_ballot({it.source(1, 'pred')})")
    if it.op == "shfl":
        own = {"bfly": "standin_place.thread.x ^ ", "idx": ""}[it.flags[1]]
        return it.result(f"standin_exchange({it.source(1)})[({own}{it.source(2)}) % 32]")
    if it.flags == ["warp", "sync"]:
        return "standin_exchange(0);"
    if it.flags == ["sync"]:
        return 'standin_barrier(false, "ptx", 0);'
    assert it.flags == ["red", "or", "pred"]
    return it.result(f'standin_barrier({it.source(2)}, "ptx", 1)')


def _flow(it: Instruction) -> str:
    if it.op == "call":
        name = next(operand for operand in it.operands if operand[0] != "(")
        lists = [_items(operand) for operand in it.operands if operand[0] == "("]
        return f"{name}({', '.join(item for items in lists for item in items)});"
    return f"goto {it.operands[0][1:]};" if it.op == "bra" else "return;"


def _select(it: Instruction) -> str:
    return it.result(f"{it.source(3, 'pred')} ? {it.source(1)} : {it.source(2)}")


HANDLERS = {
    op: handler
    for ops, handler in (
        ("ld st", _memory),
        ("mov cvta", _move),
        ("cvt", _convert),
        ("setp", _compare),
        ("selp", _select),
        ("atom vote shfl bar", _together),
        ("call bra ret", _flow),
    )
    for op in ops.split()
}


def translate(statement: str, registers: Registers) -> str:
    parts = re.fullmatch(r"(?:@(!?)(%\w+) )?([\w.]+) ?(.*)", statement)
    assert parts, statement
    negation, guard, name, rest = parts.groups()
    op, *flags = name.split(".")
    operands = re.findall(r"\{[^}]*\}|\([^)]*\)|[^, ]+", rest)
    it = Instruction(op, flags, operands, registers)
    code = (HANDLERS.get(op) or (_real if it.kind[0] == "f" else _whole))(it)
    condition = f"if ({negation}{registers.read(guard, 'pred')}) " if guard else ""
    return f"{condition}{{ {code} }}"
