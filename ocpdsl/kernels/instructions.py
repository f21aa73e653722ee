"""Translate a CasADi scalar graph into the native evaluator's instructions, without changing any result.

Constants and inputs become operands. Sums, differences, products and copies all become s (a b) + t c, where
s and t are signs, and a product joins the sum that follows it.
"""

import functools
import re
from itertools import repeat
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from casadi import _casadi

from ocpdsl.kernels import native

_ONE, _TWO, _ZERO = -1, -2, -3  # constant k is the operand -1 - k
_FIRST_CONSTANTS = 1.0, 2.0, -0.0  # adding a negative zero keeps even the sign of a zero
_SUMS = ca.OP_ADD, ca.OP_SUB
_PRODUCTS = ca.OP_MUL, ca.OP_SQ, ca.OP_TWICE, ca.OP_NEG, ca.OP_ASSIGN
_INSTRUCTION = np.dtype(
    [*((name, np.int32) for name in ("operation", "out", *"abc")), ("s", "f4"), ("t", "f4")]
)


class Listing(NamedTuple):
    code: np.ndarray
    constants: np.ndarray
    callees: list[ca.Function]
    slots: int  # the inputs, the outputs and the graph's own; those of a callee follow


def listed(function: ca.Function) -> Listing | None:
    """None if the evaluator lacks one of its operations."""
    if (graph := _graph(function)) is None:
        return None
    (operations, out, a, b), callees = graph
    is_constant, is_input = operations == ca.OP_CONST, operations == ca.OP_INPUT
    numbers = [*map(function.instruction_constant, a[is_constant].tolist())]
    a[is_constant] = -1 - len(_FIRST_CONSTANTS) - np.arange(len(numbers))
    is_operand = is_constant | is_input

    # The instruction that gave each operand its value: the last one before it to write that slot.
    count, called = len(out), np.where(operations == ca.OP_CALL, a, 0)
    written = np.sort(out * count + np.arange(count))
    found = written[written.searchsorted(np.array([a, b]) * count + np.arange(count)) - 1]
    is_read = (found // count == [a, b]) & ~is_operand & (operations != ca.OP_CALL)
    sources = found % count
    a, b = np.where(is_read & is_operand[sources], a[sources], [a, b])
    uses = np.bincount(sources[is_read], minlength=count)

    code = np.zeros(count, _INSTRUCTION)
    is_sum, is_product = _among(operations, _SUMS), _among(operations, _PRODUCTS)
    code["operation"], code["out"], code["a"] = np.where(is_sum | is_product, ca.OP_ADD, operations), out, a
    is_plain = is_sum | (operations == ca.OP_NEG) | (operations == ca.OP_ASSIGN)
    code["b"] = np.where(is_plain, _ONE, np.where(operations == ca.OP_TWICE, _TWO, b))
    code["c"] = np.where(is_sum, b, np.where(is_product, _ZERO, called))
    code["s"], code["t"] = 1 - 2 * (operations == ca.OP_NEG), 1 - 2 * (operations == ca.OP_SUB)

    kept = np.flatnonzero(~is_operand)
    before, after = kept[:-1], kept[1:]
    is_first, is_second = is_read[:, after] & (sources[:, after] == before)
    joins = is_product[before] & (uses[before] == 1) & is_sum[after] & (is_first | is_second)
    before, after, swapped = before[joins], after[joins], after[joins & is_second]
    code["c"][swapped], code["s"][swapped], code["t"][swapped] = a[swapped], code["t"][swapped], 1
    code["a"][after], code["b"][after] = code["a"][before], code["b"][before]
    code["s"][after] *= code["s"][before]
    is_operand[before] = True
    slots = function.nnz_in() + function.nnz_out() + function.sz_w()
    return Listing(code[~is_operand], np.array([*_FIRST_CONSTANTS, *numbers]), callees, slots)


def _graph(function: ca.Function) -> tuple[np.ndarray, list[ca.Function]] | None:
    """Operations, results and two operands, as slots. The operand of a constant is its place in the function,
    and that of a call its place among the callees."""

    def read(accessor: Any) -> list[Any]:  # CasADi's Python wrappers would double the time
        return list(map(accessor, repeat(function), range(function.n_instructions())))

    if not _known().issuperset(operations := read(_casadi.Function_instruction_id)):
        return None
    results, operands = read(_casadi.Function_instruction_output), read(_casadi.Function_instruction_input)
    inputs = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    outputs = np.cumsum([inputs[-1], *map(function.nnz_out, range(function.n_out()))]).tolist()
    work, frame = outputs[-1], outputs[-1] + function.sz_w()
    nodes: Any = function.instructions_sx() if ca.OP_CALL in operations else None
    table, callees = list[int](), list[ca.Function]()
    constant, reading, writing, call = ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CALL
    for index, (operation, out, given) in enumerate(zip(operations, results, operands, strict=True)):
        if operation == constant:
            table += operation, work + out[0], index, 0
        elif operation == reading:
            table += operation, work + out[0], inputs[given[0]] + given[1], 0
        elif operation == writing:
            table += ca.OP_ASSIGN, outputs[out[0]] + out[1], work + given[0], 0
        elif operation != call:
            table += operation, work + out[0], work + given[0], work + given[-1]
        else:
            for place, slot in enumerate(given, frame):
                table += ca.OP_ASSIGN, place, work + slot, 0
            table += operation, frame, len(callees), 0
            for place, slot in enumerate(out, frame + len(given)):
                table += (ca.OP_ASSIGN, work + slot, place, 0) if slot >= 0 else ()
            callees.append(nodes[index].which_function())
    return np.array(table, np.int64).reshape(-1, 4).T.copy(), callees


def _among(operations: np.ndarray, kinds: tuple[int, ...]) -> np.ndarray:
    table = np.zeros(max(_known()) + 1, bool)
    table[list(kinds)] = True
    return table[operations]


@functools.cache
def _known() -> frozenset[int]:
    listed = (getattr(ca, f"OP_{name}") for name in re.findall(r"X\((\w+),", native.SOURCE.read_text()))
    return frozenset([*listed, *_SUMS, *_PRODUCTS, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL])
