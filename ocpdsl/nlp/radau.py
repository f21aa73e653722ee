"""Radau IIA collocation on [0, 1], as tables by degree that are padded with zeros.

An element of degree d has a polynomial through its start, which is knot 0, and d Radau points, of which
the last is its end. Its error is of order 2 d at the end, and d + 1 inside.
"""

import numpy as np
from numpy.polynomial import legendre

HIGHEST = 8  # degree; beyond it the dense block of an element costs more than a second element

KNOTS = np.zeros((HIGHEST + 1, HIGHEST + 1))  # by degree and knot
WEIGHTS = np.zeros_like(KNOTS)  # of the quadrature, which leaves out the start
_SERIES = np.zeros((HIGHEST + 1, *KNOTS.shape))  # by degree, Legendre polynomial and knot: the Lagrange basis
SLOPES = np.zeros_like(_SERIES)  # by degree, knot and knot: the slope at the first of the second's basis

for _degree in range(1, HIGHEST + 1):
    _own = slice(_degree + 1)
    _knots = np.array([-1, *np.sort(legendre.legroots([0] * (_degree - 1) + [1, -1]).real)[:-1], 1])
    _series = np.linalg.inv(legendre.legvander(_knots, _degree))
    KNOTS[_degree, _own], _SERIES[_degree, _own, _own] = (_knots + 1) / 2, _series
    SLOPES[_degree, _own, _own] = 2 * legendre.legval(_knots, legendre.legder(_series)).T
    WEIGHTS[_degree, 1 : _degree + 1] = np.linalg.inv(SLOPES[_degree, _own, _own][1:, 1:])[-1]


def basis(degrees: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The weight of each knot in the value at a position. At a knot, the others weigh exactly nothing."""
    weights = np.einsum("pi,pij->pj", legendre.legvander(2 * positions - 1, HIGHEST), _SERIES[degrees])
    return np.where(np.abs(weights - np.rint(weights)) < 1e-13, np.rint(weights), weights)
