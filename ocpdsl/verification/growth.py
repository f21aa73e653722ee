"""How far unstable dynamics carry what the steps may have missed, to first order."""

import numpy as np

from ocpdsl.verification import chebyshev, spectral_step
from ocpdsl.verification.flow import Flow, rows_of

# The errors of all steps together, over one step's, up to which that step's limit is all that is promised.
# Orbits of a hundred steps reach a few thousand.
_MILD = 1e4
_ACCURACY = 1e-3


def transitions(
    flow: Flow, points: np.ndarray, spans: np.ndarray, constants: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Of the states over each step, from its points (steps, nodes, point) and the sizes of its states."""
    count = flow.layout.states
    steady = flow.steady_at(points[:, chebyshev.POINTS // 2], constants)
    slopes = flow.slopes(rows_of(points[:, 1:], steady))[..., :count].reshape(len(points), -1, count, count)
    start = np.broadcast_to(np.eye(count), (len(points), count, count))
    found = spectral_step.linear(
        slopes, start, 0.0, spans, _ACCURACY * sizes[:, :, None] / sizes[:, None], False
    )
    return np.where(np.isfinite(found[:, -1]), found[:, -1], start)


def carried(matrices: np.ndarray, entering: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """The square of the errors after each step, from the square of those `entering` it.

    A step goes on from its parent, unless that is negative. Each round doubles the ancestors that count.
    """
    matrices, parents, squares = matrices.copy(), parents.copy(), matrices @ entering @ matrices.mT
    while len(own := np.flatnonzero(parents >= 0)):
        earlier, through = parents[own], matrices[own]
        squares[own] += through @ squares[earlier] @ through.mT
        matrices[own], parents[own] = through @ matrices[earlier], parents[earlier]
    return squares


def missed(points: np.ndarray, sizes: np.ndarray, defect: float) -> np.ndarray:
    """The square of what each step may miss, as a matrix."""
    moves = np.abs(points[:, -1] - points[:, 0])[:, 1 : 1 + sizes.shape[1]]
    return (defect * (sizes + moves))[:, :, None] ** 2 * np.eye(sizes.shape[1])


def errors(squares: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Of each state, on the steps where errors have grown far beyond the step's `own`; elsewhere zero."""
    found, usual = (np.sqrt(np.fmin(np.abs(np.einsum("sii->si", one)), 1e200)) for one in (squares, own))
    return found * (found > _MILD * usual).any(1, keepdims=True)
