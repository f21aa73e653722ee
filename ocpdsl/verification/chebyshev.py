"""Polynomials on [0, 1], held as their values at Chebyshev points."""

import math
import operator
from functools import cache
from itertools import accumulate

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ocpdsl.kernels.kernel import Kernel

POINTS = 13


@cache
def nodes(count: int = POINTS) -> np.ndarray:
    return (1 - np.cos(np.pi * np.arange(count) / max(count - 1, 1))) / 2


@cache
def _to_coefficients(count: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1))


def weights(positions: np.ndarray, count: int = POINTS) -> np.ndarray:
    """Rows that turn nodal values into values at the positions, which lie from 0 to 1."""
    return _lagrange(count)(np.reshape(positions, (-1, 1))).reshape(*np.shape(positions), count)


@cache
def _lagrange(count: int) -> Kernel:
    position, at = ca.SX.sym("position"), nodes(count)
    gaps = (ca.if_else(position < 0, 0, ca.if_else(position > 1, 1, position)) - at).nonzeros()
    before, after = ([*accumulate(one[:-1], operator.mul, initial=1)] for one in (gaps, gaps[::-1]))
    products = ca.vertcat(ca.SX(0, 1), *before) * ca.vertcat(*after[::-1])
    return Kernel(
        ca.Function("lagrange", [position], [products / (at[:, None] - at + np.eye(count)).prod(1)])
    )


@cache
def slopes() -> np.ndarray:
    """The matrix that turns nodal values into nodal derivatives."""
    return 2 * chebyshev.chebvander(2 * nodes() - 1, POINTS - 2) @ chebyshev.chebder(_to_coefficients(POINTS))


def lebesgue(count: int) -> float:
    """How many times larger than all its nodal values a polynomial can be."""
    return 1 + 2 / math.pi * math.log(count)


@cache
def sheet_to_coefficients(lines: int, count: int) -> np.ndarray:
    """Flattened values on a grid, times this, are the coefficients."""
    return np.kron(_to_coefficients(lines), _to_coefficients(count)).T


@cache
def sheet_to_bernstein(lines: int, count: int) -> np.ndarray:
    """Flattened coefficients, times this, are Bernstein coefficients, among which the polynomial lies."""

    def on_axis(degree: int) -> np.ndarray:
        def entry(k: int, j: int) -> float:
            terms = (
                (-1) ** (k + i) * math.comb(2 * k, 2 * i) * math.comb(degree - k, j - i)
                for i in range(min(j, k) + 1)
            )
            return sum(terms) / math.comb(degree, j)

        return np.array([[entry(k, j) for j in range(degree + 1)] for k in range(degree + 1)])

    return np.kron(on_axis(lines - 1), on_axis(count - 1))


@cache
def parts(count: int, number: int) -> np.ndarray:
    """The matrices that give the nodal values of each of so many equal parts, one above the other."""
    return weights(((np.arange(number)[:, None] + nodes(count)) / number).ravel(), count)


def halves(count: int) -> np.ndarray:
    """The two matrices that give the nodal values of each half."""
    return parts(count, 2).reshape(2, count, count)


def split(values: np.ndarray, axis: int, number: int) -> np.ndarray:
    """Cut each row into equal parts along an axis. A row's parts follow each other."""
    shape = values.shape
    if not values.size:
        return np.empty((shape[0] * number, *shape[1:]))
    # About the first node, so that a constant gains no rounding errors.
    first = values[(slice(None),) * axis + (slice(1),)]
    cut = (first + along(parts(shape[axis], number), values - first, axis)).reshape(
        *shape[:axis], number, *shape[axis:]
    )
    return np.moveaxis(cut, axis, 1).reshape(shape[0] * number, *shape[1:])


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix to one axis."""
    lead, rest = values.shape[:axis], values.shape[axis + 1 :]
    return (matrix @ values.reshape(*lead, values.shape[axis], math.prod(rest))).reshape(
        *lead, len(matrix), *rest
    )


def tail(values: np.ndarray, axis: int) -> np.ndarray:
    """An estimate of the interpolation error: the size of the last coefficients.

    A parabola has none to spare, so there the next one is foretold from the decay of its own two.
    """
    count = values.shape[axis]
    sizes = np.abs(
        along(_to_coefficients(count)[count - (2 if count == 3 else min(count // 3, 2)) :], values, axis)
    )
    if count != 3:
        return sizes.sum(axis)
    linear, quadratic = (np.take(sizes, n, axis).max(axis, keepdims=True) for n in (0, 1))
    return quadratic * np.minimum(quadratic / (linear + 1e-300), 1)


@cache
def _to_sags(count: int) -> np.ndarray:
    degree, gap = np.arange(2, count), 2 * np.diff(nodes(count)).max(initial=0)
    # A chord of length h misses by at most h^2 |p''| / 8, and |T_k''| <= k^2 (k^2 - 1) / 3.
    factors = np.minimum(gap**2 / 8 * degree**2 * (degree**2 - 1) / 3, 2)
    return factors[:, None] * _to_coefficients(count)[2:]


def sag(values: np.ndarray, axis: int) -> np.ndarray:
    """A bound on the distance between a polynomial and the polygon through its nodes."""
    terms = along(_to_sags(values.shape[axis]), values, axis)
    return along(np.ones((1, terms.shape[axis])), np.abs(terms, out=terms), axis).squeeze(axis)


def hull(values: np.ndarray) -> np.ndarray:
    """From values (cells, lines, nodes, columns) to Bernstein coefficients (cells, columns, all of them)."""
    cells, lines, count, columns = values.shape
    flat = values.transpose(0, 3, 1, 2).reshape(-1, lines * count)
    # About one of the values, so that a constant gains no rounding errors.
    series = (flat - flat[:, :1]) @ sheet_to_coefficients(lines, count)
    return (flat[:, :1] + series @ sheet_to_bernstein(lines, count)).reshape(cells, columns, -1)
