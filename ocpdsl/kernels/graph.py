"""Reading and rewriting CasADi's scalar graphs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

# Operations whose value can jump.
STEPS = frozenset(
    getattr(ca, f"OP_{name}")
    for name in [
        "LT",
        "LE",
        "EQ",
        "NE",
        "NOT",
        "AND",
        "OR",
        "IF_ELSE_ZERO",
        "FLOOR",
        "CEIL",
        "SIGN",
        "FMOD",
        "REMAINDER",
        "COPYSIGN",
    ]
)
_ROOTS = {ca.OP_SQRT, ca.OP_HYPOT}


class Instruction(NamedTuple):
    operation: int
    inputs: list[int]
    outputs: list[int]
    payload: Any  # the value of a constant, or the function of a call


def function(name: str, argument: ca.SX, result: ca.SX, merged: bool = True) -> ca.Function:
    """A function from one dense vector to another. Having its repeated terms `merged` takes thirty times as
    long as the rest, and more where it calls other functions."""
    return ca.Function(name, [argument], [ca.densify(ca.vec(result))], {"cse": merged})


def depends(expression: ca.SX, symbols: ca.SX) -> np.ndarray:
    """For each symbol, whether it appears in the expression."""
    present = {symbol.element_hash() for symbol in ca.symvar(expression)}
    return np.array([symbol.element_hash() in present for symbol in symbols.nonzeros()], dtype=bool)


def operations(graph: ca.Function) -> set[int]:
    return {graph.instruction_id(index) for index in range(graph.n_instructions())}


def instructions(graph: ca.Function) -> list[Instruction]:
    steps, nodes = [], None
    for index in range(graph.n_instructions()):
        operation, payload = graph.instruction_id(index), None
        if operation == ca.OP_CONST:
            payload = graph.instruction_constant(index)
        elif operation == ca.OP_CALL:
            nodes = graph.instructions_sx() if nodes is None else nodes
            payload = nodes[index].which_function()
        steps.append(
            Instruction(operation, graph.instruction_input(index), graph.instruction_output(index), payload)
        )
    return steps


def interpret(
    steps: Sequence[Instruction],
    arguments: Sequence[Any],
    apply: Callable[[Instruction, list[Any]], list[Any]],
) -> list[Any]:
    """Run a one-vector function in another arithmetic, which `apply` defines."""
    work: dict[int, Any] = {}
    results: dict[int, Any] = {}
    for step in steps:
        if step.operation == ca.OP_INPUT:
            work[step.outputs[0]] = arguments[step.inputs[1]]
        elif step.operation == ca.OP_OUTPUT:
            results[step.outputs[1]] = work[step.inputs[0]]
        else:
            work.update(zip(step.outputs, apply(step, [work[slot] for slot in step.inputs]), strict=True))
    return [results[index] for index in range(len(results))]


def guarded(
    argument: ca.SX, expression: ca.SX, rewrite: Callable[[ca.SX], ca.SX | None] | None = None
) -> ca.SX:
    """The same values, with every square root given zero slope at zero in place of NaN.

    `rewrite` sees each root and absolute value first, and may return something to stand in its place.
    """

    def apply(step: Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
        other = (
            rewrite(_applied(step, inputs)) if rewrite and step.operation in _ROOTS | {ca.OP_FABS} else None
        )
        return _rebuild(step, inputs) if other is None else [other]

    graph = function("graph", argument, expression)
    if not operations(graph) & (_ROOTS | {ca.OP_FABS} if rewrite else _ROOTS):
        return expression
    return ca.vertcat(*interpret(instructions(graph), argument.nonzeros(), apply))


def differentiated(whole: ca.Function, argument: ca.SX, derive: Callable[[ca.SX], ca.SX]) -> ca.SX:
    """A derivative of a function's result, with its floors held. They have no slope, but CasADi would still
    call the derivative of any table behind them."""
    symbols, floors = list[ca.SX](), list[ca.SX]()

    def apply(step: Instruction, inputs: list[tuple[ca.SX, ca.SX]]) -> list[tuple[ca.SX, ca.SX]]:
        true = applied(step, [one for one, _ in inputs])
        if step.operation == ca.OP_FLOOR:
            floors.extend(true)
            symbols.append(ca.SX.sym("floor"))
            return [(floors[-1], symbols[-1])]
        is_same = all(one is held for one, held in inputs)
        return list(zip(true, true if is_same else applied(step, [held for _, held in inputs]), strict=True))

    results = interpret(instructions(whole), [(one, one) for one in argument.nonzeros()], apply)
    derivative = derive(ca.vertcat(*(held for _, held in results)))
    return ca.substitute(derivative, ca.vertcat(*symbols), ca.vertcat(*floors))


def _rebuild(step: Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
    if step.operation in _ROOTS:
        square = inputs[0] if step.operation == ca.OP_SQRT else inputs[0] ** 2 + inputs[1] ** 2
        zero = square == 0
        return [ca.sqrt(square + zero) * (1 - zero)]
    return applied(step, inputs)


def applied(step: Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
    """An instruction's results on other symbols."""
    if step.operation == ca.OP_CONST:
        return [ca.SX(step.payload)]
    if step.operation == ca.OP_CALL:
        called, rest, arguments = step.payload, inputs, []
        for index in range(called.n_in()):
            count = called.nnz_in(index)
            arguments.append(ca.SX(called.sparsity_in(index), ca.vertcat(ca.SX(0, 1), *rest[:count])))
            rest = rest[count:]
        return [entry for result in called.call(arguments, False, True) for entry in result.nonzeros()]
    return [_applied(step, inputs)]


def _applied(step: Instruction, inputs: list[ca.SX]) -> ca.SX:
    return (ca.SX.unary if len(inputs) == 1 else ca.SX.binary)(step.operation, *inputs)


def is_affine(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether it is affine in the symbols, with no step hidden behind a zero slope."""
    if not depends(expression, symbols).any():
        return True
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    return (
        not operations(graph) & (STEPS | {ca.OP_CALL})
        and not depends(ca.jacobian(expression, symbols), symbols).any()
    )
