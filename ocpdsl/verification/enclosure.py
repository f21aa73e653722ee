"""Bound a function of a point on many cells at once: its range, and its distance from its polynomial."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.graph import Instruction, applied
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification import balls, chebyshev
from ocpdsl.verification.lookup_tables import Table, Unboundable

_ROUNDING = 1e-14  # a coefficient below this share of the values is noise
_REACH = 1e9  # the ellipse's parameter, to the power of the number of nodes
_PLAIN_TERMS = 4  # of a polynomial, up to which plain arithmetic bounds it well
_ZERO = ca.SX(0)
_FURTHER, _NEARER = 3, 0.55  # times the parameter, for a second try


@dataclass(frozen=True)
class Bounds:
    """Of each output on each cell. The function is within `across + along` of its polynomial."""

    low: np.ndarray
    high: np.ndarray
    across: np.ndarray  # due to the spacing of the lines
    along: np.ndarray  # due to the spacing of the nodes on them
    doubtful: np.ndarray  # it may be undefined somewhere


@dataclass(eq=False)
class _Node:
    known: ca.SX | None  # a ball, or a number if it is steady; a polynomial has none until it is used
    steady: bool
    depth: int = 0  # how many tables it lies behind
    operation: int = ca.OP_INPUT
    operands: tuple["_Node", ...] = ()
    horner: tuple["_Node", list[ca.SX]] | None = None  # it is a polynomial of that, with these coefficients

    @property
    def value(self) -> ca.SX:
        if self.known is None and self.horner is not None:
            self.known = balls.polynomial(self.horner[0].value, self.horner[1])
        return self.known


class _Lookup(NamedTuple):
    table: Table
    depth: int
    arguments: ca.SX
    results: ca.SX


class Enclosure:
    """The first `varying` inputs are polynomials on a cell, and the rest are steady."""

    def __init__(self, function: ca.Function, varying: int) -> None:
        argument = ca.SX.sym("argument", function.nnz_in(0))
        self.used = np.flatnonzero(graph.depends(function(argument), argument[:varying]))
        self.varying = varying
        self.outputs, self._lookups = function.nnz_out(0), list[_Lookup]()
        discs, steady = ca.SX.sym("discs", 4, len(self.used)), argument[varying:, 0]
        moving = {
            int(entry): _Node(ca.vertcat(discs[:, n], 0, 0), False) for n, entry in enumerate(self.used)
        }
        nodes = [moving.get(entry, _Node(symbol, True)) for entry, symbol in enumerate(argument.nonzeros())]
        results = graph.interpret(graph.instructions(function), nodes, self._apply)
        row = ca.vertcat(ca.vec(discs), steady, *(one.results for one in self._lookups))
        found = ca.vertcat(*map(_as_ball, results), *(one.arguments for one in self._lookups))
        # Merging common subexpressions would double the time to build it, to save a fifth of its length.
        self._kernel = Kernel(graph.function("enclosure", row, found, merged=False))

    def __call__(
        self, points: np.ndarray, steady: np.ndarray, allowed: np.ndarray | float = np.inf
    ) -> Bounds:
        """`points` is (cells, lines, nodes, varying). An error above `allowed` gets a second try."""
        cells, lines, count = points.shape[:3]
        values = points[..., self.used].transpose(0, 3, 1, 2).reshape(-1, lines * count)
        series = values @ chebyshev.sheet_to_coefficients(lines, count)
        sizes = np.abs(series)
        is_real = sizes > _ROUNDING * sizes.sum(1, keepdims=True)
        hull, sizes = (series * is_real) @ chebyshev.sheet_to_bernstein(lines, count), sizes * is_real
        hull = np.hstack([hull, values])  # rounding must not put a node on the other side of a step
        discs = np.column_stack([hull.min(1), hull.max(1), series[:, 0], series[:, 0]])
        discs, sizes = (
            discs.reshape(cells, len(self.used), 4),
            sizes.reshape(cells, len(self.used), lines * count),
        )
        steady = np.broadcast_to(steady, (cells, steady.shape[-1]))
        found, errors = self._on_ellipses(discs, sizes, steady, (lines, count), 1)
        # A larger ellipse sharpens a bound that is already fine, and a smaller one may stay clear of a pole.
        for stretch, may_help in (_FURTHER, errors.sum(0) < 1e-3 * (found.high - found.low)), (_NEARER, True):
            if (again := (may_help & (errors.sum(0) > allowed)).any(1)).any():
                _, other = self._on_ellipses(
                    discs[again], sizes[again], steady[again], (lines, count), stretch
                )
                errors[:, again] = np.minimum(errors[:, again], other)
        low, high = np.fmax(found.low, -np.inf), np.fmin(found.high, np.inf)
        across = errors[0] if lines > 1 else np.zeros_like(low)
        return Bounds(low, high, across, errors[-1] * chebyshev.lebesgue(lines), found.doubt != 0)

    def _on_ellipses(
        self, discs: np.ndarray, sizes: np.ndarray, steady: np.ndarray, shape: tuple[int, int], stretch: float
    ) -> tuple[balls.Ball, np.ndarray]:
        """The balls of the outputs, and for each axis in turn complex, the errors of interpolating along
        it."""
        growths, factors, amplified = _ellipses(shape, stretch)
        axes, width = len(factors), discs[0].size
        rows = np.empty((axes, len(discs), width + steady.shape[1]))
        rows[..., :width], rows[..., width:] = discs.reshape(len(discs), -1), steady
        rows[..., 3:width:4] = (sizes @ growths).transpose(2, 0, 1)
        found = self._evaluate(rows.reshape(axes * len(discs), -1)).reshape(axes, len(discs), -1, balls.WIDTH)
        ball = balls.Ball(*found.transpose(3, 0, 1, 2))
        errors = np.fmin(
            factors * ball.radius + amplified * ball.rough, amplified * (ball.high - ball.low) / 2
        )
        return balls.Ball(*(one[0] for one in ball)), np.fmin(errors, np.inf)

    def _evaluate(self, given: np.ndarray) -> np.ndarray:
        """A table's results are inputs of the graph, so it runs once more for each depth of tables."""
        cells, width = given.shape
        rows = np.hstack([given, np.zeros((cells, self._kernel.inputs - width))]) if self._lookups else given
        found = self._kernel(rows).reshape(cells, -1, balls.WIDTH)
        for depth in sorted({one.depth for one in self._lookups}):
            read, write = self.outputs, width
            for table, own, *_ in self._lookups:
                inputs, outputs = table.call.inputs, table.call.outputs * balls.WIDTH
                if own == depth:
                    rows[:, write : write + outputs] = table.of_balls(found[:, read : read + inputs]).reshape(
                        cells, -1
                    )
                read, write = read + inputs, write + outputs
            found = self._kernel(rows).reshape(cells, -1, balls.WIDTH)
        return found[:, : self.outputs]

    def _apply(self, step: Instruction, inputs: list[_Node]) -> list[_Node]:
        if step.operation == ca.OP_ADD and (choice := _as_choice(*inputs) or _as_choice(*inputs[::-1])):
            step, inputs = step._replace(operation=balls.IF_ELSE), choice
        depth, horner = max((one.depth for one in inputs), default=0), _as_horner(step.operation, inputs)
        if horner is not None and len(horner[1]) > _PLAIN_TERMS:
            return [_Node(None, False, depth, horner=horner)]
        values, steady = [one.value for one in inputs], tuple(one.steady for one in inputs)
        if all(steady):
            return [_Node(one, True) for one in applied(step, values)]
        if step.operation == ca.OP_CALL:
            table = Table(step.payload, [not one for one in steady])
            results = ca.SX.sym("results", balls.WIDTH, table.call.outputs)
            self._lookups.append(_Lookup(table, depth, ca.vertcat(*map(_as_ball, inputs)), ca.vec(results)))
            return [_Node(one, False, depth + 1) for one in ca.horzsplit(results)]
        if (rule := balls.rule(step.operation, steady)) is None:
            raise Unboundable(
                next(name for name in dir(ca) if name[:3] == "OP_" and getattr(ca, name) == step.operation)
            )
        return [_Node(rule.call(values)[0], False, depth, step.operation, tuple(inputs), horner)]


def _as_horner(operation: int, inputs: list[_Node]) -> tuple[_Node, list[ca.SX]] | None:
    """The argument and the coefficients, if this is a step of Horner's rule."""
    if operation not in (ca.OP_ADD, ca.OP_MUL):
        return None
    for own, other in inputs, inputs[::-1]:
        if operation == ca.OP_MUL and own.horner and own.horner[0] is other:
            return other, [*own.horner[1], _ZERO]
        if operation == ca.OP_ADD and own.horner and other.steady:
            return own.horner[0], [*own.horner[1][:-1], own.horner[1][-1] + other.value]
        if operation == ca.OP_MUL and other.steady and not own.steady:
            return own, [other.value, _ZERO]
    return None


def _as_choice(a: _Node, b: _Node) -> list[_Node] | None:
    """The condition and the branches, if the sum of these is an `if_else`. It then lies between its
    branches."""
    if a.operation == b.operation == ca.OP_IF_ELSE_ZERO:
        gate, other = a.operands[0], b.operands[0]
        if other.operation == ca.OP_NOT and other.operands[0] is gate:
            return [*a.operands, b.operands[1]]
    return None


def _as_ball(node: _Node) -> ca.SX:
    return ca.vertcat(node.value, node.value, node.value, 0, 0, 0) if node.steady else node.value


@cache
def _ellipses(shape: tuple[int, int], stretch: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each axis: how large each Chebyshev term but the constant gets on its ellipse, and the error of
    interpolation for each unit of radius and of roughness."""
    counts = np.array(shape[shape[0] == 1 :])
    rho, degrees = stretch * _REACH ** (1 / counts), np.indices(shape).reshape(2, -1).T[:, -len(counts) :]
    growths = (rho**degrees + rho**-degrees) / 2
    growths[0] = 0
    amplified = np.array([1 + chebyshev.lebesgue(count) for count in counts])
    return growths, (4 * rho ** (1.0 - counts) / (rho - 1))[:, None, None], amplified[:, None, None]
