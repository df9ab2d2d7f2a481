"""Reading one kernel from PTX text, as a list of plain instructions with one result each."""

import re
from dataclasses import dataclass, field, replace
from itertools import count

SHARED_GUARD_BYTES = 256  # between variables, so that an overrun does not land in a neighbour
UNUSED = "%unused"
SPACES = ("global", "shared", "local")
HINTS = {"nc", "uni", "rn"}
"""Modifiers that change nothing here. Rounding to nearest is all that the executor does."""

_POINTER = r"(?:\.ptr\s+(?:\.\w+\s+)??\.align\s+\d+\s+)?"
_VARIABLE = r"\.{}\s+(?:\.align\s+(\d+)\s+)?\.[busf](\d+)\s+" + _POINTER + r"([\w$]+)(?:\[(\d+)\])?"
_STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+):|([^;]+);)")
_INSTRUCTION = re.compile(r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", re.DOTALL)
_OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")


class UnknownInstruction(NotImplementedError):
    """The rig must never guess at what an instruction means."""


@dataclass(frozen=True)
class Instruction:
    name: str
    """As `instructions.cpp` knows it."""
    results: tuple[str, ...]
    inputs: tuple[str, ...]
    text: str = ""
    guard: str | None = None
    negated: bool = False
    space: str = "generic"
    volatile: bool = False
    offset: int = 0


@dataclass
class Kernel:
    name: str
    parameters: dict[str, range]
    shared: dict[str, range]
    local: dict[str, range]
    code: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)


def read_kernel(ptx, name):
    ptx = re.sub(r"//.*", "", ptx)
    parameters, body = re.search(
        rf"\.entry {name}\((.*?)\).*?\n\{{(.*?)\n\}}\s*\n(?=\s*(?:\.\w|$))", ptx + "\n", re.DOTALL
    ).groups()
    shared = [each for each in re.findall(_VARIABLE.format("shared"), ptx) if each[2] in body]
    kernel = Kernel(
        name,
        _laid_out(re.findall(_VARIABLE.format("param"), parameters)),
        _laid_out(shared, SHARED_GUARD_BYTES),
        _laid_out(re.findall(_VARIABLE.format("local"), body)),
    )
    for text in _statements(body):
        if text.endswith(":"):
            kernel.labels[text[:-1]] = len(kernel.code)
            continue
        negated, guard, opcode, operands = _INSTRUCTION.fullmatch(text).groups()
        parts = _plain(opcode.split("."), [each.strip() for each in _OPERAND.findall(operands)])
        kernel.code += [
            replace(each, text=" ".join(text.split()), guard=guard, negated=bool(negated)) for each in parts
        ]
    kernel.code.append(Instruction("ret", (), ()))
    return kernel


def _laid_out(variables, gap=0):
    places, end = {}, gap
    for alignment, bits, name, length in variables:
        start = end + -end % max(int(alignment or 1), 8)
        places[name] = range(start, start + int(bits) // 8 * int(length or 1))
        end = places[name].stop + gap
    return places


def _statements(body):
    """Labels and instructions. Registers that are declared within braces get names of their own."""
    scopes, numbers = [], count()
    for brace, label, text in _STATEMENT.findall(body):
        if brace == "{":
            scopes.append({})
        elif brace == "}":
            scopes.pop()
        elif label:
            yield f"{label}:"
        elif text.startswith(".reg") and scopes:
            scopes[-1] |= {name: f"%inner{next(numbers)}" for name in re.findall(r"[%\w]+", text)[2:]}
        elif not text.startswith((".reg", ".shared", ".local", ".pragma")):
            renamed = {old: new for scope in scopes for old, new in scope.items()}
            yield re.sub(r"(?<![.\w])%?\w+", lambda word, renamed=renamed: renamed.get(word[0], word[0]), text)


def _plain(opcode, operands):
    """One PTX instruction as one or more of the executor's."""
    verb, *modifiers = (each for each in opcode if each not in HINTS)
    if verb in ("ld", "st", "atom", "red"):
        return _memory_access(verb, modifiers, operands)
    if verb == "mov":
        return _move(modifiers[-1], *operands)
    results, inputs = tuple(operands[:1]), tuple(operands[1:])
    if verb in ("bra", "ret", "membar", "trap") or (verb == "bar" and "red" not in modifiers):
        results, inputs = (), tuple(operands)
    elif verb == "shfl":
        results = (*operands[0].split("|"), UNUSED)[:2]
    return [Instruction(_name(verb, modifiers), results, inputs)]


def _name(verb, modifiers):
    if verb in ("selp", "membar"):
        return verb
    if verb == "cvta":
        return "cvta.to" if "to" in modifiers or "global" in modifiers else f"cvta.{modifiers[0]}"
    words = [re.sub(r"^b(?=\d)", "u", each) for each in modifiers if each != "ftz"]
    return ".".join([verb, *("ftz.f32" if each == "f32" and "ftz" in modifiers else each for each in words)])


def _elements(operand):
    return [each.strip() for each in operand.strip("{}").split(",")]


def _move(kind, target, source):
    if "{" not in target + source:
        return [Instruction("mov", (target,), (source,))]
    bits = int(kind[1:])
    if "{" in source:
        return [Instruction(f"pack.u{bits}", (target,), tuple(_elements(source)))]
    parts = _elements(target)
    width = bits // len(parts)
    return [
        Instruction("bfe.u64", (UNUSED if part == "_" else part,), (source, str(place * width), str(width)))
        for place, part in enumerate(parts)
    ]


def _memory_access(verb, modifiers, operands):
    """Stores and atomics all take an address and two values, and give a result."""
    space = next((each for each in modifiers if each in SPACES), "generic")
    if "relaxed" in modifiers and {"gpu", "sys"} & {*modifiers}:  # newer words for a plain atomic, or a volatile access
        modifiers = [each for each in modifiers if each not in ("relaxed", "gpu", "sys")]
        modifiers = ["volatile", *modifiers] if verb in ("ld", "st") else modifiers
    words = [each for each in modifiers if each not in (*SPACES, "volatile", "v2", "v4")]
    if verb in ("ld", "st"):  # a float is moved as its bits
        words[-1] = words[-1].replace("f", "u")
    result, address, *values = [UNUSED, *operands] if verb in ("st", "red") else operands
    base, _, offset = address.strip("[]").partition("+")
    name, size = _name("atom" if verb == "red" else verb, words), int(words[-1][1:]) // 8
    if verb == "ld":
        parts = [((each,), (base,)) for each in _elements(result)]
        if len(parts) > 1 and base in _elements(result):
            raise UnknownInstruction(f"A vector load overwrites its own address, {base}.")
    else:
        parts = [((result,), (base, each, values[-1] if len(values) > 1 else "0")) for each in _elements(values[0])]
    return [
        Instruction(name, *part, space=space, volatile="volatile" in modifiers, offset=int(offset or 0) + place * size)
        for place, part in enumerate(parts)
    ]
