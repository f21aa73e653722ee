"""Interval arithmetic on a CasADi graph: the range of a function over many boxes at once."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.graph import Instruction
from ocpdsl.kernels.kernel import Kernel

Range = tuple[Any, Any]

_RISING: dict[int, Callable[[Any], Any]] = {
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_SIGN: np.sign,
    ca.OP_TWICE: lambda x: 2 * x,
    ca.OP_SQRT: lambda x: np.sqrt(np.maximum(x, 0)),
    ca.OP_LOG: lambda x: np.log(np.maximum(x, 0)),
    ca.OP_LOG1P: lambda x: np.log1p(np.maximum(x, -1)),
    ca.OP_ASIN: lambda x: np.arcsin(np.clip(x, -1, 1)),
    ca.OP_ATANH: lambda x: np.arctanh(np.clip(x, -1, 1)),
    ca.OP_ACOSH: lambda x: np.arccosh(np.maximum(x, 1)),
    ca.OP_ERF: lambda x: ca.erf(ca.DM(x)).full().ravel(),
    ca.OP_ERFINV: lambda x: ca.erfinv(ca.DM(np.clip(x, -1, 1))).full().ravel(),
}
_TABLE_SAMPLES = 17


class Enclosure:
    def __init__(self, function: ca.Function) -> None:
        self._steps = graph.instructions(function)
        calls = [step for step in self._steps if step.operation == ca.OP_CALL]
        self._tables = {id(step): _flattened(step.payload) for step in calls}
        self.is_sampled = bool(calls)

    def __call__(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The least and the most of each output on each box, and whether the function may jump in the box."""
        jumps = np.zeros(len(low), dtype=bool)

        def apply(step: Instruction, inputs: list[Range]) -> list[Range]:
            if step.operation == ca.OP_CALL:
                return _sampled(self._tables[id(step)], inputs, len(low))
            least, most = _range(step, *inputs)
            if step.operation in _SWITCHES:
                jumps[:] |= least != most
            elif step.operation in _WRAPS:
                jumps[:] |= _WRAPS[step.operation](*inputs)
            # NaN means that nothing is known.
            return [(np.fmax(least, -np.inf), np.fmin(most, np.inf))]

        with np.errstate(all="ignore"):
            ranges = graph.interpret(self._steps, list(zip(low.T, high.T, strict=True)), apply)
        least, most = (
            np.column_stack([np.broadcast_to(one[side], len(low)) for one in ranges]) for side in (0, 1)
        )
        return least, most, jumps


def _range(step: Instruction, a: Range = (0, 0), b: Range = (0, 0)) -> Range:
    if step.operation == ca.OP_CONST:
        return np.float64(step.payload), np.float64(step.payload)
    if step.operation in _RISING:
        return _RISING[step.operation](a[0]), _RISING[step.operation](a[1])
    return _RULES.get(step.operation, lambda a, b: (-np.inf, np.inf))(a, b)


def _hull(*values: Any) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _product(a: Range, b: Range) -> Range:
    return _hull(*(x * y for x, y in itertools.product(a, b)))


def _has_zero(a: Range) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)


def _inverse(a: Range) -> Range:
    return np.where(_has_zero(a), -np.inf, 1 / a[1]), np.where(_has_zero(a), np.inf, 1 / a[0])


def _size(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _sine(a: Range) -> Range:
    def passes(phase: float) -> Any:
        return ~(np.ceil((a[0] - phase) / (2 * np.pi)) > (a[1] - phase) / (2 * np.pi))

    least, most = _hull(np.sin(a[0]), np.sin(a[1]))
    return np.where(passes(-np.pi / 2), -1, least), np.where(passes(np.pi / 2), 1, most)


def _tangent(a: Range) -> Range:
    whole = (a[1] - a[0] < np.pi) & (np.tan(a[0]) <= np.tan(a[1]))
    return np.where(whole, np.tan(a[0]), -np.inf), np.where(whole, np.tan(a[1]), np.inf)


def _power(a: Range, b: Range) -> Range:
    """Extremes lie at the corners, or where the base passes zero."""
    zero = np.clip(0, a[0], a[1])
    least, most = _hull(*(x**y for x, y in itertools.product((*a, zero), b)))
    wild = (a[0] < 0) & (b[0] < b[1])  # the sign flips with every whole exponent
    return np.where(wild | ((a[0] < 0) & (a[1] >= 0) & (b[0] < 0)), -np.inf, least), np.where(
        wild | (_has_zero(a) & (b[0] < 0)), np.inf, most
    )


def _crosses_cut(y: Range, x: Range) -> Any:
    return _has_zero(y) & (x[0] <= 0)


def _angle(y: Range, x: Range) -> Range:
    least, most = _hull(*itertools.starmap(np.arctan2, itertools.product(y, x)))
    return np.where(_crosses_cut(y, x), -np.pi, least), np.where(_crosses_cut(y, x), np.pi, most)


def _wraps(rounding: Any, a: Range, b: Range) -> Any:
    least, most = _product(a, _inverse(b))
    return rounding(least) != rounding(most)


def _remainder(rounding: Any, a: Range, b: Range) -> Range:
    least, most = _product(b, (rounding(a[0] / b[0]),) * 2)
    return np.where(_wraps(rounding, a, b), -_size(b)[1], a[0] - most), np.where(
        _wraps(rounding, a, b), _size(b)[1], a[1] - least
    )


def _truth(a: Range) -> Range:
    return ~_has_zero(a), (a[0] != 0) | (a[1] != 0)


def _numbers(a: Range) -> Range:
    return a[0] * 1.0, a[1] * 1.0


def _negation(a: Range) -> Range:
    return 1.0 - a[1], 1.0 - a[0]


def _gated(a: Range, b: Range) -> Range:
    surely, maybe = _truth(a)
    return np.where(surely, b[0], np.where(maybe, np.minimum(b[0], 0), 0)), np.where(
        surely, b[1], np.where(maybe, np.maximum(b[1], 0), 0)
    )


_RULES = {
    ca.OP_ASSIGN: lambda a, b: a,
    ca.OP_ADD: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    ca.OP_SUB: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    ca.OP_NEG: lambda a, b: (-a[1], -a[0]),
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _inverse(b)),
    ca.OP_INV: lambda a, b: _inverse(a),
    ca.OP_FABS: lambda a, b: _size(a),
    ca.OP_SQ: lambda a, b: tuple(np.square(side) for side in _size(a)),
    ca.OP_COSH: lambda a, b: tuple(np.cosh(side) for side in _size(a)),
    ca.OP_HYPOT: lambda a, b: tuple(map(np.hypot, _size(a), _size(b))),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: lambda a, b: _sine(a),
    ca.OP_COS: lambda a, b: _sine((a[0] + np.pi / 2, a[1] + np.pi / 2)),
    ca.OP_TAN: lambda a, b: _tangent(a),
    ca.OP_ACOS: lambda a, b: (np.arccos(np.clip(a[1], -1, 1)), np.arccos(np.clip(a[0], -1, 1))),
    ca.OP_ATAN2: _angle,
    ca.OP_FMIN: lambda a, b: tuple(map(np.minimum, a, b)),
    ca.OP_FMAX: lambda a, b: tuple(map(np.maximum, a, b)),
    ca.OP_FMOD: lambda a, b: _remainder(np.trunc, a, b),
    ca.OP_REMAINDER: lambda a, b: _remainder(np.rint, a, b),
    ca.OP_COPYSIGN: lambda a, b: _product(_size(a), (np.copysign(1, b[0]), np.copysign(1, b[1]))),
    ca.OP_LT: lambda a, b: _numbers((a[1] < b[0], a[0] < b[1])),
    ca.OP_LE: lambda a, b: _numbers((a[1] <= b[0], a[0] <= b[1])),
    ca.OP_NE: lambda a, b: _numbers(_truth((a[0] - b[1], a[1] - b[0]))),
    ca.OP_EQ: lambda a, b: _negation(_truth((a[0] - b[1], a[1] - b[0]))),
    ca.OP_NOT: lambda a, b: _negation(_truth(a)),
    ca.OP_AND: lambda a, b: _numbers(tuple(map(np.logical_and, _truth(a), _truth(b)))),
    ca.OP_OR: lambda a, b: _numbers(tuple(map(np.logical_or, _truth(a), _truth(b)))),
    ca.OP_IF_ELSE_ZERO: _gated,
}
_WRAPS = {
    ca.OP_ATAN2: _crosses_cut,
    ca.OP_FMOD: lambda a, b: _wraps(np.trunc, a, b),
    ca.OP_REMAINDER: lambda a, b: _wraps(np.rint, a, b),
    ca.OP_COPYSIGN: lambda a, b: _has_zero(b),
    ca.OP_IF_ELSE_ZERO: lambda a, b: _truth(a)[0] != _truth(a)[1],
}
_SWITCHES = graph.STEPS - _WRAPS.keys()


def _sampled(table: Kernel, inputs: list[Range], count: int) -> list[Range]:
    """A lookup table's graph is hidden, so its range is sampled along the box's diagonals, and padded."""
    low, high = (np.nan_to_num([np.broadcast_to(one[side], count) for one in inputs]) for side in (0, 1))
    varying = np.flatnonzero((high > low).any(1))[1:4]
    shares = np.tile(np.linspace(0, 1, _TABLE_SAMPLES), (2 ** len(varying), len(inputs), 1))
    for diagonal, flips in enumerate(itertools.product((False, True), repeat=len(varying))):
        shares[diagonal, varying[list(flips)]] = shares[0, 0, ::-1]
    points = low[:, :, None] + (high - low)[:, :, None] * np.concatenate(shares, axis=1)[:, None]
    values = table(points.reshape(len(inputs), -1).T).T
    values = values.reshape(len(values), count, -1)
    padding = 0.1 * np.ptp(values, axis=2)
    return list(zip(values.min(2) - padding, values.max(2) + padding, strict=True))


def _flattened(function: ca.Function) -> Kernel:
    """From the nonzeros of all its inputs to those of all its outputs."""
    row = ca.MX.sym("row", function.nnz_in())
    parts = ca.vertsplit(row, np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist())
    results = function.call([ca.sparsity_cast(part, function.sparsity_in(n)) for n, part in enumerate(parts)])
    nonzeros = (ca.sparsity_cast(one, ca.Sparsity.dense(one.nnz(), 1)) for one in results)
    return Kernel(ca.Function("table", [row], [ca.vertcat(*nonzeros)]), native=False)
