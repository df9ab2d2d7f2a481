"""A kernel in the form that the executor runs. The layouts and numbers here are those of `executor/warp.h`."""

import ctypes
import re
from collections import defaultdict
from functools import cache

import numpy as np

from tests.rig import build
from tests.rig.ptx import SHARED_GUARD_BYTES, UNUSED, UnknownInstruction, read_kernel

SPECIAL_REGISTERS = ("%tid.x", "%ctaid.x", "%ntid.x", "%nctaid.x", "%laneid")
NEXT, BRANCH, EXIT, WARP_MEETING, BLOCK_MEETING = range(5)
FLOWS = {"bra": BRANCH, "ret": EXIT, "shfl": WARP_MEETING, "vote": WARP_MEETING, "bar.warp": WARP_MEETING}
FLOWS |= {"bar": BLOCK_MEETING}
SPACES = ("generic", "global", "shared", "local")
VOLATILE, RESULT_UNUSED, NEGATED_GUARD = 1, 2, 4
NO_OPERAND = -(2**31)
INSTRUCTION = np.dtype(
    [("operation", "u8"), ("offset", "i8"), ("operands", "i4", 6)]
    + [(name, "i4") for name in ("guard", "flow", "space", "flags")]
)
LAUNCH = np.dtype([("pointers", "u8", 7), ("seed", "u8"), ("sizes", "i4", 8)])


class KernelFault(AssertionError):
    """A kernel did something that is undefined on a GPU."""


@cache
def _executor():
    files = sorted((build.HERE / "executor").iterdir())
    code = "".join(f'#include "executor/{path.name}"\n' for path in files if path.suffix == ".cpp")
    executor = build.library(code, ["-O2", "-ftree-vectorize", "-fno-trapping-math"], files)
    executor.find_operation.restype = ctypes.c_void_p
    executor.run_launch.restype, executor.run_launch.argtypes = ctypes.c_char_p, [ctypes.c_void_p] * 2
    return executor


class Program:
    def __init__(self, ptx, name):
        self.kernel = kernel = read_kernel(ptx, name)
        self._read = {operand for each in kernel.code for operand in (*each.inputs, each.guard)}
        self._slots, self._constants = _register_slots(kernel), {}
        self._code = np.array([self._encoded(each) for each in kernel.code], INSTRUCTION)
        self._constant_lanes = _on_cache_lines(np.repeat(np.array(list(self._constants), np.uint64), 32))

    def run(self, blocks, threads, parameters, arrays, seed, racing):
        """`arrays` are the (start, stop) that it may touch. Returns each instruction's runs, by warps and lanes."""
        counts, where = np.zeros((2, len(self._code)), np.uint64), np.zeros(2, np.int32)
        shared = [(each.start, each.stop) for each in self.kernel.shared.values()]
        local_bytes = max((each.stop for each in self.kernel.local.values()), default=0)
        tables = self._code, self._constant_lanes, parameters, np.array(arrays, "u8"), np.array(shared, "u8"), *counts
        shared_bytes = shared[-1][1] + SHARED_GUARD_BYTES if shared else 0
        registers = max(self._slots.values()) + 1
        sizes = len(arrays), len(shared), registers, shared_bytes, local_bytes, blocks, threads, racing
        launch = np.array([([table.ctypes.data for table in tables], seed, sizes)], LAUNCH)
        if fault := _executor().run_launch(launch.ctypes.data, where.ctypes.data):
            text = self.kernel.code[where[1]].text
            raise KernelFault(f"{self.kernel.name}: {fault.decode()} (block {where[0]}, at `{text}`)")
        return counts

    def _encoded(self, instruction):
        flow = next((flow for start, flow in FLOWS.items() if f"{instruction.name}.".startswith(f"{start}.")), NEXT)
        operation, offset, operands = 0, instruction.offset, []
        if flow == BRANCH:
            offset = self.kernel.labels[instruction.inputs[0]]
        elif flow != EXIT:
            operation = _executor().find_operation(instruction.name.encode())
            if not operation or (flow != NEXT and instruction.guard):
                raise UnknownInstruction(f"{self.kernel.name}: the rig does not know `{instruction.text}`.")
            operands = [self._operand(each, instruction) for each in (*instruction.results, *instruction.inputs)]
        unused = not self._read.intersection(instruction.results)
        flags = VOLATILE * instruction.volatile | RESULT_UNUSED * unused | NEGATED_GUARD * instruction.negated
        guard = self._slots[instruction.guard] if instruction.guard else NO_OPERAND
        operands += [NO_OPERAND] * (6 - len(operands))
        return operation, offset, operands, guard, flow, SPACES.index(instruction.space), flags

    def _operand(self, text, instruction):
        if text in self._slots:
            return self._slots[text]
        variables = self.kernel.parameters | self.kernel.shared | self.kernel.local
        if text in variables:
            value = variables[text].start
        elif re.fullmatch(r"0[fd][0-9A-F]+", text):
            value = int(text[2:], 16)
        elif re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", text):
            value = int(text.removesuffix("U"), 0) % 2**64
        else:
            raise UnknownInstruction(f"{self.kernel.name}: the rig does not know {text} in `{instruction.text}`.")
        return ~self._constants.setdefault(value, len(self._constants))


def _register_slots(kernel):
    """Registers that live within one straight stretch of code share slots, which keeps a warp in the cache."""
    uses, stretch, stretches = defaultdict(list), 0, []
    targets = set(kernel.labels.values())
    for index, each in enumerate(kernel.code):
        stretch += index in targets
        stretches.append(stretch)
        for operand in (*each.inputs, each.guard, *each.results):
            uses[operand].append(index)
    written = dict.fromkeys(name for each in kernel.code for name in each.results if re.fullmatch(r"%\w+", name))

    slots = {name: slot for slot, name in enumerate((*SPECIAL_REGISTERS, UNUSED))}
    count, shared_until = len(slots), {}
    for name in sorted(written.keys() - slots.keys(), key=lambda name: (uses[name][0], name)):
        first, last = uses[name][0], uses[name][-1]
        made_first = name not in kernel.code[first].inputs and not kernel.code[first].guard
        brief = made_first and stretches[first] == stretches[last]
        free = (slot for slot, until in shared_until.items() if brief and until < first)
        slots[name] = next(free, count)
        count = max(count, slots[name] + 1)
        if brief:
            shared_until[slots[name]] = last
    return slots


def _on_cache_lines(array):
    spare = np.empty(array.nbytes + 64, np.uint8)
    aligned = spare[-spare.ctypes.data % 64 :][: array.nbytes].view(array.dtype)
    aligned[:] = array
    return aligned
