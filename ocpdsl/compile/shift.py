"""The same problem in deviations from an origin, so that solvers and verification never see large offsets."""

import math
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Boundary, Compiled, Condition, Drift, Quantity, Stage, Timeline
from ocpdsl.compile.noise import Noise
from ocpdsl.kernels import graph
from ocpdsl.records import Plan

_COMPARISONS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}


def shifted(compiled: Compiled, origin: np.ndarray) -> Compiled:
    """`compiled` is in the user's coordinates, and the parameters' entries of `origin` are zero."""
    if not origin.any():
        return compiled
    return replace(
        _Shift(compiled, origin).fields_of(compiled),
        low=compiled.low - origin,
        high=compiled.high - origin,
        endpoints=_less(compiled.endpoints, np.tile(origin[compiled.layout.x], 2)),
        origin=origin,
        surrogate=None,
        _derived={},
    )


def about_origin(compiled: Compiled, function: ca.Function) -> ca.Function:
    """A function of a point in the user's coordinates, as one of a point of this problem."""
    return _Shift(compiled, compiled.origin)(function) if compiled.origin.any() else function


def moved(compiled: Compiled, plan: Plan, offset: np.ndarray) -> Plan:
    """The plan with a point added to each of its own."""
    if not offset.any():
        return plan
    layout = compiled.layout
    return replace(
        plan,
        times=tuple(times + offset[0] for times in plan.times),
        states=tuple(rows + offset[layout.x] for rows in plan.states),
        controls=tuple(rows + offset[layout.u] for rows in plan.controls),
        variables=plan.variables + offset[layout.v],
    )


class _Shift:
    """Rebuilds the parts of a compiled problem. Parts that were shared stay shared."""

    def __init__(self, compiled: Compiled, origin: np.ndarray) -> None:
        self.compiled, self.layout, self.origin, self.epoch = compiled, compiled.layout, origin, origin[0]
        self._done: dict[int, Any] = {}

    def __call__(self, part: Any) -> Any:
        if id(part) not in self._done:
            self._done[id(part)] = self._rebuilt(part)
        return self._done[id(part)]

    def fields_of(self, part: Any) -> Any:
        old = {one.name: getattr(part, one.name) for one in fields(part)}
        changed = {name: self(value) for name, value in old.items() if self(value) is not value}
        return replace(part, **changed) if changed else part

    def _rebuilt(self, part: Any) -> Any:
        layout, origin, epoch = self.layout, self.origin, self.epoch
        match part:
            case ca.Function() if part.n_in() == 1 and part.nnz_in(0) == layout.size:
                return self._of_point(part)
            case tuple() if type(part) is tuple:
                entries = tuple(map(self, part))
                return part if all(new is old for new, old in zip(entries, part, strict=True)) else entries
            case Compiled() | type():
                return part
            case Timeline():
                return replace(part, low=part.low - epoch, high=part.high - epoch, guess=part.guess - epoch)
            case Noise():
                return replace(self.fields_of(part), times=part.times - epoch)
            case Quantity() if part.guess is not None:
                return replace(part, guess=part.guess - origin[layout.group(part.role)][part.part])
            case Stage() if part.jump is not None:
                return replace(self.fields_of(part), jump=self._of_point(part.jump, origin[layout.x]))
            case Drift() if origin[layout.u].any():
                return replace(self.fields_of(part), unforced=False)  # a deviation of zero is not a coast
            case Condition():
                return self._condition(part)
            case Boundary():
                return self._of_ends(part)
        return self.fields_of(part) if is_dataclass(part) else part

    def _condition(self, condition: Condition) -> Condition:
        tied = condition.tied
        if tied is not None:
            less = self.epoch * (1 - tied.slopes.sum(1))
            tied = replace(tied, offsets=_less(tied.offsets, less))
        first, last = condition.window
        return replace(self.fields_of(condition), window=(first - self.epoch, last - self.epoch), tied=tied)

    def _of_ends(self, part: Any) -> Any:
        """The boundary. Whatever follows the ends in the input of a function, as integrals do, stays."""
        instant, constants = np.split(self.origin, [self.layout.u.stop])
        ends = np.concatenate([np.tile(instant, 2 * len(self.compiled.stages)), constants])
        if isinstance(part, ca.Function) and part.nnz_in(0) >= len(ends):
            parameters = range(len(ends) - self.layout.parameters, len(ends))
            return _folded(part, np.pad(ends, (0, part.nnz_in(0) - len(ends))), parameters)
        if not is_dataclass(part) or isinstance(part, type):
            return part
        return replace(part, **{one.name: self._of_ends(getattr(part, one.name)) for one in fields(part)})

    def _of_point(self, function: ca.Function, less: np.ndarray | None = None) -> ca.Function:
        return _folded(function, self.origin, range(self.layout.v.stop, self.layout.size), less)


def _less(function: ca.Function, amount: np.ndarray) -> ca.Function:
    argument = function.sx_in(0)
    return graph.function(function.name(), argument, function(argument) - amount)


class _Split(NamedTuple):
    """A value as a sum. Large constants cancel in `fixed` before anything that varies is added to them."""

    fixed: ca.SX  # of the parameters at most
    varying: ca.SX


def _folded(
    function: ca.Function, origin: np.ndarray, parameters: range, less: np.ndarray | None = None
) -> ca.Function:
    """function(origin + deviation) - less, as a function of the deviation."""
    argument, zero = ca.SX.sym("point", len(origin)), ca.SX(0)
    inputs = [
        _Split(entry, zero) if index in parameters else _Split(ca.SX(origin[index]), entry)
        for index, entry in enumerate(argument.nonzeros())
    ]
    results = graph.interpret(graph.instructions(function), inputs, _split_result)
    amounts = np.zeros(len(results)) if less is None else less
    entries = [(one.fixed - amount) + one.varying for one, amount in zip(results, amounts, strict=True)]
    return graph.function(function.name(), argument, ca.vertcat(ca.SX(0, 1), *entries))


def _split_result(step: graph.Instruction, inputs: list[_Split]) -> list[_Split]:
    operation, zero = step.operation, ca.SX(0)
    fixed, varying = [one.fixed for one in inputs], [one.varying for one in inputs]
    steady = [one.is_zero() for one in varying]

    def on(*arguments: ca.SX) -> ca.SX:
        return graph.applied(step, list(arguments))[0]

    if all(steady):
        return [_Split(one, zero) for one in graph.applied(step, fixed)]
    if operation in convex.LINEAR:
        return [_Split(on(*fixed), on(*varying))]
    if operation in (ca.OP_MUL, ca.OP_DIV) and steady[1]:
        return [_Split(on(*fixed), on(varying[0], fixed[1]))]
    if operation == ca.OP_MUL and steady[0]:
        return [_Split(on(*fixed), on(fixed[0], varying[1]))]
    if operation in _COMPARISONS:
        return [_Split(zero, on(varying[0], (fixed[1] - fixed[0]) + varying[1]))]
    if operation in (ca.OP_FMAX, ca.OP_FMIN) and not any(one.is_zero() for one in fixed):
        # The constant of a side that varies is near its value. A limit may be far off, or infinite.
        base = fixed[steady[0]]
        return [_Split(base, on(*((one.fixed - base) + one.varying for one in inputs)))]
    if operation in (ca.OP_SIN, ca.OP_COS):
        fixed = [ca.remainder(fixed[0], 2 * math.pi) if fixed[0].is_constant() else fixed[0]]
    wholes = [one + other for one, other in zip(fixed, varying, strict=True)]
    return [_Split(zero, one) for one in graph.applied(step, wholes)]
