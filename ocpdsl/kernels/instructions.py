"""Translate a CasADi scalar graph into the native evaluator's instructions, without changing any result.

Constants and inputs become operands. Sums, differences, products and copies all become s (a b) + t c, where
s and t are signs, and a product joins the sum that follows it.
"""

import functools
import re
from collections.abc import Callable
from itertools import repeat
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from casadi import _casadi

from ocpdsl.kernels import native

_MANY = 32  # as in evaluator.c
_FIRST_CONSTANTS = 1.0, 2.0, -0.0  # adding a negative zero keeps even the sign of a zero
_SUMS = ca.OP_ADD, ca.OP_SUB
_PRODUCTS = ca.OP_MUL, ca.OP_SQ, ca.OP_TWICE, ca.OP_NEG, ca.OP_ASSIGN
_PLACES = "out", "a", "b", "c"
_INSTRUCTION = np.dtype(
    [*((name, "u4") for name in ("operation", *_PLACES)), ("s", "f8"), ("t", "f8")], align=True
)

Reserve = Callable[[ca.Function], int]  # takes each distinct callee in turn, and says how many slots it needs


class Listing(NamedTuple):
    code: np.ndarray
    constants: np.ndarray
    first_constant: int


def listed(function: ca.Function, reserve: Reserve) -> Listing | None:
    """None if the evaluator lacks one of its operations."""
    if not _known().issuperset(kinds := _read(function, _casadi.Function_instruction_id)):
        return None
    first = function.nnz_in() + function.nnz_out() + function.sz_w()
    one, two, zero, own = range(first, first + len(_FIRST_CONSTANTS) + 1)
    operations, out, a, b = _slots(function, kinds, own + kinds.count(ca.OP_CONST), reserve)
    is_constant, is_input = operations == ca.OP_CONST, operations == ca.OP_INPUT
    numbers = [*map(_casadi.Function_instruction_constant, repeat(function), a[is_constant].tolist())]
    a[is_constant], is_operand = own + np.arange(len(numbers)), is_constant | is_input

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
    code["b"] = np.where(is_plain, one, np.where(operations == ca.OP_TWICE, two, b))
    code["c"] = np.where(is_sum, b, np.where(is_product, zero, called))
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
    code = code[~is_operand]
    for name in _PLACES:
        code[name] *= _MANY
    return Listing(code, np.array([*_FIRST_CONSTANTS, *numbers]), first)


def _read(function: ca.Function, accessor: Any) -> list[Any]:
    """CasADi's Python wrappers would double the time."""
    return list(map(accessor, repeat(function), range(function.n_instructions())))


def _slots(function: ca.Function, operations: list[int], free: int, reserve: Reserve) -> np.ndarray:
    """Operations, results and two operands. The operand of a constant is its place in the function, and that
    of a call its place among the callees, whose slots begin at `free`."""
    results, operands = (
        _read(function, _casadi.Function_instruction_output),
        _read(function, _casadi.Function_instruction_input),
    )
    inputs = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
    outputs = np.cumsum([inputs[-1], *map(function.nnz_out, range(function.n_out()))]).tolist()
    nodes: Any = function.instructions_sx() if ca.OP_CALL in operations else None
    work, table, callees = outputs[-1], list[int](), dict[int, tuple[int, int]]()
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
            if (key := hash(callee := nodes[index].which_function())) not in callees:
                callees[key], free = (free, len(callees)), free + reserve(callee)
            frame, number = callees[key]
            for place, slot in enumerate(given, frame):
                table += ca.OP_ASSIGN, place, work + slot, 0
            table += operation, frame, number, 0
            for place, slot in enumerate(out, frame + len(given)):
                table += (ca.OP_ASSIGN, work + slot, place, 0) if slot >= 0 else ()
    return np.array(table, np.int64).reshape(-1, 4).T.copy()


def _among(operations: np.ndarray, kinds: tuple[int, ...]) -> np.ndarray:
    table = np.zeros(max(_known()) + 1, bool)
    table[list(kinds)] = True
    return table[operations]


@functools.cache
def _known() -> frozenset[int]:
    listed = (getattr(ca, f"OP_{name}") for name in re.findall(r"X\((\w+),", native.SOURCE.read_text()))
    return frozenset([*listed, *_SUMS, *_PRODUCTS, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_CALL])
