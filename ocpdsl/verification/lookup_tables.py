"""A lookup table, or a derivative of one, as the polynomials between its knots.

The polynomials are fitted to the call's own values.
"""

import itertools
import math
import re
from functools import reduce

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph, tables
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification.balls import WIDTH, Ball

_CLASSES = {"LinearInterpolant", "LinearInterpolantJac", "BSplineInterpolant"}
_DERIVED = re.compile(r"((fwd|adj)\d+|jac|wrap)_")  # how CasADi names what it derives from a function
_MOST_PIECES = 64  # under one box; a larger box has no bound, and is split


class Unboundable(Exception):
    """A call whose inside cannot be read. The argument is its name."""


class Table:
    """Its axes are the inputs that vary. It is linear in any that has no knots, such as a derivative's
    seed."""

    def __init__(self, function: ca.Function, varying: list[bool]) -> None:
        knots, degrees = _knots(function)
        self.axes, self.call = np.flatnonzero(varying), _flattened(function)
        self.edges, self.degrees = [], []
        for axis in self.axes:
            has_knots = axis < function.nnz_in(0)
            self.edges.append(knots[axis % len(knots)] if has_knots else np.array([-1.0, 1.0]))
            self.degrees.append(degrees[axis % len(knots)] if has_knots else 1)
        self.powers = np.array(list(itertools.product(*(range(degree + 1) for degree in self.degrees))))
        # Samples lie inside a piece, since on a knot the call might read its neighbour.
        self._samples = -np.cos(np.pi * (self.powers + 0.5) / np.add(self.degrees, 1))
        self._to_powers = np.linalg.inv(self._monomials(self._samples))
        share, whole = (self._samples[:, None] + 1) / 2, np.array(self.degrees)
        basis = np.vectorize(math.comb)(whole, self.powers) * share**self.powers
        self._to_bernstein = np.linalg.inv((basis * (1 - share) ** (whole - self.powers)).prod(2))

    def piece_at(self, inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """For rows of inputs: the piece's lower and upper limits, its middle and half widths, and the
        coefficients (rows, powers, outputs) of its polynomial in the distance from the middle over those."""
        index = self._index(inputs)
        first, last = self._corners(index)
        middle, half = (first + last) / 2, (last - first) / 2
        return *self._limits(index), middle, half, self._to_powers @ self._sampled(inputs, middle, half)

    def of_balls(self, balls: np.ndarray) -> np.ndarray:
        """From (rows, inputs, fields of a ball) to the same of the outputs."""
        given, own = Ball(*balls.transpose(2, 0, 1)), Ball(*balls[:, self.axes].transpose(2, 0, 1))
        first, last = self._index(given.low), self._index(given.high)
        low, high = self._range(given, first, last)
        *_, middle, half, coefficients = self.piece_at(given.center)
        # The polynomial of the coefficients' sizes grows at least as fast as the piece does.
        reaches = np.cumsum([np.abs(own.center - middle), own.radius, own.rough], axis=0) / half
        radius, rough = np.diff(
            np.einsum("brp,rpo->bro", self._monomials(reaches), np.abs(coefficients)), axis=0
        )
        smooth = (first == last).all(1)[:, None] & np.isfinite(radius + rough)
        results = np.empty((*low.shape, WIDTH))
        results[..., 0], results[..., 1], results[..., 5] = low, high, given.doubt.sum(1, keepdims=True)
        results[..., 2] = np.where(smooth, self.call(np.nan_to_num(given.center)), (low + high) / 2)
        results[..., 3], results[..., 4] = (
            np.where(smooth, radius, 0),
            np.where(smooth, rough, (high - low) / 2),
        )
        return results

    def _range(self, box: Ball, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A polynomial lies among its Bernstein coefficients, on each piece under each box."""
        low = np.full((len(first), self.call.outputs), -np.inf)
        high, widths = -low, last - first + 1
        counts = widths.prod(1)
        rows = np.flatnonzero(
            (counts > 0) & (counts <= _MOST_PIECES) & np.isfinite(box.high - box.low).all(1)
        )
        if not len(rows):
            return low, high
        starts, row = np.cumsum(counts[rows]) - counts[rows], np.repeat(rows, counts[rows])
        number = np.arange(len(row)) - np.repeat(starts, counts[rows])
        strides = np.cumprod(widths[row], axis=1) // widths[row]
        least, most = self._limits(first[row] + number[:, None] // strides % widths[row])
        least, most = (
            np.maximum(least, box.low[row][:, self.axes]),
            np.minimum(most, box.high[row][:, self.axes]),
        )
        hull = self._to_bernstein @ self._sampled(box.low[row], (least + most) / 2, (most - least) / 2)
        low[rows], high[rows] = (
            np.minimum.reduceat(hull.min(1), starts),
            np.maximum.reduceat(hull.max(1), starts),
        )
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)

    def _index(self, inputs: np.ndarray) -> np.ndarray:
        pairs = zip(self.edges, self.axes, strict=True)
        return np.column_stack([edges[1:-1].searchsorted(inputs[:, axis], "right") for edges, axis in pairs])

    def _corners(self, index: np.ndarray) -> list[np.ndarray]:
        pairs = list(zip(self.edges, index.T, strict=True))
        return [np.column_stack([edges[own + side] for edges, own in pairs]) for side in (0, 1)]

    def _limits(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outer pieces go on for ever."""
        (first, last), outermost = self._corners(index), [len(edges) - 2 for edges in self.edges]
        return np.where(index == 0, -np.inf, first), np.where(index == outermost, np.inf, last)

    def _sampled(self, inputs: np.ndarray, middle: np.ndarray, half: np.ndarray) -> np.ndarray:
        points = np.repeat(np.nan_to_num(inputs)[:, None], len(self._samples), axis=1)
        points[..., self.axes] = middle[:, None] + half[:, None] * self._samples
        return self.call(points.reshape(-1, inputs.shape[1])).reshape(*points.shape[:2], -1)

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        return (points[..., None, :] ** self.powers).prod(-1)


def _knots(function: ca.Function) -> tuple[list[np.ndarray], list[int]]:
    """The edges of the pieces, and their degree, on each axis."""
    if not _is_table(function):
        raise Unboundable(_DERIVED.sub("", function.name()))
    axes, degrees = tables.knots(function)
    if not axes:
        raise Unboundable(_DERIVED.sub("", function.name()))
    if not degrees:
        return axes, [1] * len(axes)
    # A spline is zero outside its knots, and its last knot is inside.
    padded = [
        [one[0] - np.ptp(one), *one[:-1], np.nextafter(one[-1], np.inf), one[-1] + np.ptp(one)]
        for one in axes
    ]
    return [np.array(one) for one in padded], reduce(np.maximum, degrees).tolist()


def _is_table(function: ca.Function) -> bool:
    """An interpolant, a lone spline, or a derivative, which is only met beside the call that it comes
    from."""
    if function.class_name() != "MXFunction":
        return function.class_name() in _CLASSES
    operations = graph.operations(function) - {ca.OP_INPUT, ca.OP_OUTPUT}
    return operations == {ca.OP_BSPLINE} or _DERIVED.match(function.name()) is not None


def _flattened(function: ca.Function) -> Kernel:
    """From the nonzeros of all its inputs to those of all its outputs."""
    row = ca.MX.sym("row", function.nnz_in())
    parts = ca.vertsplit(row, np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist())
    results = function.call([ca.sparsity_cast(part, function.sparsity_in(n)) for n, part in enumerate(parts)])
    nonzeros = (ca.sparsity_cast(one, ca.Sparsity.dense(one.nnz(), 1)) for one in results)
    return Kernel(ca.Function("table", [row], [ca.vertcat(*nonzeros)]), native=False)
