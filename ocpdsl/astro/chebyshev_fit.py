"""Chebyshev interpolation on [-1, 1]."""

import functools

import numpy as np


def nodes(count: int) -> np.ndarray:
    """The extrema of the Chebyshev polynomial of degree `count - 1`, ascending, ends included."""
    return -np.cos(np.linspace(0, np.pi, count))


def basis(points: np.ndarray, count: int) -> np.ndarray:
    """The first `count` polynomials, one row for each point."""
    return np.cos(np.arccos(np.clip(points, -1, 1))[:, None] * np.arange(count))


@functools.cache
def analysis(count: int) -> np.ndarray:
    """The matrix from values at the nodes to coefficients: a discrete cosine transform."""
    weights = np.ones(count)
    weights[[0, -1]] = 0.5
    angles = np.linspace(np.pi, 0, count)
    return 2 / (count - 1) * np.outer(weights, weights) * np.cos(np.outer(np.arange(count), angles))


@functools.cache
def integration(count: int) -> np.ndarray:
    """The matrix from values at the nodes to their integrals from -1 to each node."""
    integrals = np.polynomial.chebyshev.chebint(analysis(count), lbnd=-1)
    return basis(nodes(count), count + 1) @ integrals


@functools.cache
def to_powers(count: int) -> np.ndarray:
    """The matrix from Chebyshev coefficients to those of 1, x, x^2, ..."""
    matrix = np.eye(count)
    for degree in range(2, count):
        matrix[:, degree] = 2 * np.roll(matrix[:, degree - 1], 1) - matrix[:, degree - 2]
    return matrix
