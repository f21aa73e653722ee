"""Hold a function's switches still, so that it is smooth, and say how long each may stay as it is.

A switch is a comparison, a kink, a rounding or the piece of a table. Its state, or mode, becomes an input,
and guards stay nonnegative while that is the true mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.graph import Instruction, applied
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification.lookup_tables import Table, Unboundable


class _Rule(NamedTuple):
    mode: Callable[..., Any]  # from the operands
    held: Callable[..., tuple[Any, list[Any]]]  # from the mode and the operands: the value and the guards


def _side(below: Any, z: Any) -> list[Any]:
    return [(1 - 2 * below) * z]


def _where(applies: Any, guards: list[Any]) -> list[Any]:
    return [ca.if_else(applies, guard, 1) for guard in guards]


def _at_zero(is_zero: Any, z: Any) -> list[Any]:
    """A passage through zero takes no time, so only a rest there is a mode."""
    return _where(is_zero, [z, -z])


def _truncated(whole: Any, a: Any, b: Any) -> tuple[Any, list[Any]]:
    return a - whole * b, [a / b - whole + (whole <= 0), whole + (whole >= 0) - a / b]


def _turned(angle: Any, y: Any, x: Any) -> tuple[Any, list[Any]]:
    """The angle is continued from the one that the step starts with."""
    cosine, sine = ca.cos(angle), ca.sin(angle)
    value = angle + ca.atan2(cosine * y - sine * x, cosine * x + sine * y)
    return value, [np.pi - value, np.pi + value]


_RULES = {
    ca.OP_LT: _Rule(ca.lt, lambda m, a, b: (m, _side(m, a - b))),
    ca.OP_LE: _Rule(ca.le, lambda m, a, b: (m, _side(m, a - b))),
    ca.OP_EQ: _Rule(ca.eq, lambda m, a, b: (m, _at_zero(m, a - b))),
    ca.OP_NE: _Rule(ca.eq, lambda m, a, b: (1 - m, _at_zero(m, a - b))),
    ca.OP_NOT: _Rule(ca.logic_not, lambda m, a: (m, _at_zero(m, a))),
    ca.OP_SIGN: _Rule(ca.sign, lambda m, a: (m, _where(m >= 0, [a]) + _where(m <= 0, [-a]))),
    ca.OP_FABS: _Rule(lambda a: a < 0, lambda m, a: ((1 - 2 * m) * a, _side(m, a))),
    ca.OP_FMIN: _Rule(ca.lt, lambda m, a, b: (ca.if_else(m, a, b), _side(m, a - b))),
    ca.OP_FMAX: _Rule(ca.lt, lambda m, a, b: (ca.if_else(m, b, a), _side(m, a - b))),
    ca.OP_FLOOR: _Rule(ca.floor, lambda m, a: (m, [a - m, m + 1 - a])),
    ca.OP_CEIL: _Rule(ca.ceil, lambda m, a: (m, [a - m + 1, m - a])),
    ca.OP_FMOD: _Rule(lambda a, b: ca.floor((a - ca.fmod(a, b)) / b + 0.5), _truncated),
    ca.OP_REMAINDER: _Rule(
        lambda a, b: ca.floor((a - ca.remainder(a, b)) / b + 0.5),
        lambda m, a, b: (a - m * b, [a / b - m + 0.5, m + 0.5 - a / b]),
    ),
    ca.OP_ATAN2: _Rule(ca.atan2, _turned),
}
_ROOTS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}
_LOGICAL = {ca.OP_AND: 2, ca.OP_OR: 2, ca.OP_IF_ELSE_ZERO: 1}  # how many operands count only as true or false


class _Node(NamedTuple):
    true: ca.SX
    held: ca.SX
    steady: bool  # while the modes are held
    number: int = -1  # among the operations
    unsigned: bool = False  # its form shows that its true value is never negative


class _Switch(NamedTuple):
    modes: ca.SX
    reading: ca.SX  # the true mode, or the true arguments of a table
    guards: list[ca.SX]
    table: Table | None
    number: int


class Switches:
    """`held` and `guards` are expressions of the point and `modes`, which are in the order of evaluation."""

    def __init__(self, point: ca.SX, expression: ca.SX, varying: int) -> None:
        self._switches: list[_Switch] = []
        self._operands: list[tuple[list[int], ca.SX | None]] = []  # and the gate that lets them count
        function, self.held = graph.function("switched", point, expression), expression
        live: dict[int, Any] = {}
        if graph.operations(function) & {*_RULES, *_LOGICAL, ca.OP_COPYSIGN, ca.OP_CALL}:
            nodes = [_Node(one, one, entry >= varying) for entry, one in enumerate(point.nonzeros())]
            results = graph.interpret(graph.instructions(function), nodes, self._apply)
            self.held, live = ca.vertcat(*(one.held for one in results)), self._liveness(results)
        empty, switches = ca.SX(0, 1), self._switches
        self.modes = ca.vertcat(empty, *(one.modes for one in switches))
        self.guards = ca.vertcat(
            empty, *(guard for one in switches for guard in _where(live.get(one.number, 0), one.guards))
        )
        starts = np.cumsum([0, *(one.modes.numel() for one in switches)])
        # For each guard, where the modes of its switch begin.
        self.places = np.repeat(starts[:-1], [len(one.guards) for one in switches])
        readings = ca.vertcat(empty, *(one.reading for one in switches))
        self._readings = Kernel(graph.function("modes", point, readings))
        starts = np.cumsum([0, *(one.reading.numel() for one in switches)])
        self._tables = [(start, one.table) for start, one in zip(starts, switches, strict=False) if one.table]

    def modes_at(self, points: np.ndarray) -> np.ndarray:
        readings, blocks, done = self._readings(points), [], 0
        for start, table in self._tables:
            pieces = table.piece_at(readings[:, start : start + table.call.inputs])
            blocks += [readings[:, done:start], *(one.reshape(len(points), -1) for one in pieces)]
            done = start + table.call.inputs
        return np.hstack([*blocks, readings[:, done:]])

    def _apply(self, step: Instruction, inputs: list[_Node]) -> list[_Node]:
        operation = step.operation
        if operation == ca.OP_COPYSIGN and not all(one.steady for one in inputs):
            (size,), (below,) = self._of(ca.OP_FABS, inputs[0]), self._of(ca.OP_LT, inputs[1], _constant(0))
            (sign,) = self._of(ca.OP_SUB, _constant(1), *self._of(ca.OP_TWICE, below))
            return self._of(ca.OP_MUL, size, sign)
        for index in range(_LOGICAL.get(operation, 0)):
            if not inputs[index].steady:
                (inputs[index],) = self._of(ca.OP_NE, inputs[index], _constant(0))
        trues, helds = [one.true for one in inputs], [one.held for one in inputs]
        steady, number = all(one.steady for one in inputs), len(self._operands)
        self._operands.append(
            ([one.number for one in inputs], helds[0] if operation == ca.OP_IF_ELSE_ZERO else None)
        )
        true = held = applied(step, trues)
        if not steady and operation in _RULES:
            rule, mode = _RULES[operation], ca.SX.sym("mode")
            value, guards = rule.held(mode, *helds)
            self._switches.append(_Switch(mode, rule.mode(*trues), guards, None, number))
            held, steady = [value], operation in graph.STEPS - {ca.OP_FMOD, ca.OP_REMAINDER}
        elif not steady and operation == ca.OP_CALL:
            held = self._piece(step, inputs, number)
        elif operation == ca.OP_CALL and any(one.true is not one.held for one in inputs):
            held = ca.SX.sym("read", len(true)).nonzeros()  # once a step, and not at every node
            self._switches.append(_Switch(ca.vertcat(*held), ca.vertcat(*true), [], None, number))
        elif any(one.true is not one.held for one in inputs):
            if operation in _ROOTS and inputs[0].unsigned and not steady:
                helds[0] = ca.fmax(helds[0], 0)  # held past its switch, it would be negative
            held = applied(step, helds)
        return [
            _Node(*pair, steady, number, _is_unsigned(step, inputs)) for pair in zip(true, held, strict=True)
        ]

    def _of(self, operation: int, *inputs: _Node) -> list[_Node]:
        return self._apply(Instruction(operation, [], [], None), list(inputs))

    def _piece(self, step: Instruction, inputs: list[_Node], number: int) -> list[ca.SX]:
        """A table as one polynomial. Its modes are laid out as `Table.piece_at` gives them."""
        try:
            table = Table(step.payload, [not one.steady for one in inputs])
        except Unboundable:  # it can still be flown, and whoever tries to bound it finds out
            return applied(step, [one.held for one in inputs])
        at = ca.vertcat(*(inputs[axis].held for axis in table.axes))
        low, high, middle, half = (ca.SX.sym("piece", len(table.axes)) for _ in range(4))
        coefficients, offsets = (
            ca.SX.sym("coefficients", table.call.outputs, len(table.powers)),
            (at - middle) / half,
        )
        monomials = [
            np.prod([offsets[n] ** int(power) for n, power in enumerate(row)]) for row in table.powers
        ]
        guards = (
            ca.if_else(low > -np.inf, at - low, 1).nonzeros()
            + ca.if_else(high < np.inf, high - at, 1).nonzeros()
        )
        modes = ca.vertcat(low, high, middle, half, ca.vec(coefficients))
        self._switches.append(
            _Switch(modes, ca.vertcat(*(one.true for one in inputs)), guards, table, number)
        )
        return (coefficients @ ca.vertcat(*monomials)).nonzeros()

    def _liveness(self, results: list[_Node]) -> dict[int, Any]:
        """Whether each operation counts under the modes. A branch that is not taken may well be NaN."""
        live: dict[int, Any] = {one.number: True for one in results}
        for number, (operands, gate) in reversed(list(enumerate(self._operands))):
            for position, operand in enumerate(operands if number in live else ()):
                counts, before = live[number], live.get(operand)
                if gate is not None and position == 1:
                    counts = gate if counts is True else ca.logic_and(counts, gate)
                if before is None or before is counts or counts is True:
                    live[operand] = counts
                elif before is not True:
                    live[operand] = ca.logic_or(before, counts)
        return live


def _is_unsigned(step: Instruction, inputs: list[_Node]) -> bool:
    signs = [one.unsigned for one in inputs]
    if step.operation == ca.OP_CONST:
        return step.payload >= 0
    if step.operation in (ca.OP_ADD, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_FMIN):
        return all(signs)
    return step.operation == ca.OP_FABS or (step.operation == ca.OP_FMAX and any(signs))


def _constant(value: float) -> _Node:
    number = ca.SX(value)
    return _Node(number, number, True)
