"""Polynomials on [0, 1], held as their values at Chebyshev points."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

POINTS = 13


@cache
def nodes(count: int = POINTS) -> np.ndarray:
    return (1 - np.cos(np.pi * np.arange(count) / max(count - 1, 1))) / 2


@cache
def _to_coefficients(count: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1))


def weights(positions: np.ndarray, count: int = POINTS) -> np.ndarray:
    """Rows that turn nodal values into values at the positions."""
    return chebyshev.chebvander(2 * np.asarray(positions, dtype=float) - 1, count - 1) @ _to_coefficients(
        count
    )


@cache
def slopes() -> np.ndarray:
    """The matrix that turns nodal values into nodal derivatives."""
    return 2 * chebyshev.chebvander(2 * nodes() - 1, POINTS - 2) @ chebyshev.chebder(_to_coefficients(POINTS))


@cache
def halves(count: int) -> np.ndarray:
    """The two matrices that give the nodal values of each half."""
    return np.array([weights(start + nodes(count) / 2, count) for start in (0.0, 0.5)])


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix to one axis."""
    lead, rest = values.shape[:axis], values.shape[axis + 1 :]
    return (matrix @ values.reshape(*lead, values.shape[axis], int(np.prod(rest)))).reshape(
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


def sag(values: np.ndarray, axis: int) -> np.ndarray:
    """A bound on the distance between a polynomial and the polygon through its nodes."""
    count = values.shape[axis]
    degree, gap = np.arange(2, count), 2 * np.diff(nodes(count)).max(initial=0)
    # A chord of length h misses by at most h^2 |p''| / 8, and |T_k''| <= k^2 (k^2 - 1) / 3.
    factors = np.minimum(gap**2 / 8 * degree**2 * (degree**2 - 1) / 3, 2)
    return np.abs(along(factors[:, None] * _to_coefficients(count)[2:], values, axis)).sum(axis)
