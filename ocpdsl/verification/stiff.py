"""An implicit step for many stiff trajectories at once: collocation at the nodes of a patch after its first.

The last node ends the step, so fast modes are damped. The error estimate is the defect, filtered as in
Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.8. It is taken between the nodes
too, since a fast mode is right at the nodes however poorly the polynomial follows it.
"""

from collections.abc import Callable

import numpy as np

from ocpdsl.verification import chebyshev
from ocpdsl.verification.dormand_prince import NODES

_NEWTON_STEPS = 6
_FILTER = 0.2

_POWERS = np.arange(1, NODES)
_LATER = chebyshev.nodes(NODES)[1:, None]
_TO_POWERS = np.linalg.inv(_LATER ** (_POWERS - 1))  # from the slopes at the later nodes
_INTEGRALS = _LATER**_POWERS / _POWERS @ _TO_POWERS
_CHECKED = np.array([0, 0.32, 0.68])[:, None]  # shares of the step
# From the rises to the later nodes.
_CHECKED_RISES = _CHECKED**_POWERS @ np.linalg.inv(_LATER**_POWERS)
_CHECKED_SLOPES = _POWERS * _CHECKED ** (_POWERS - 1) @ np.linalg.inv(_LATER**_POWERS)
_POLES, _MODES = np.linalg.eig(_INTEGRALS)
_TO_MODES = np.linalg.inv(_MODES)

# Of the integral over a step, and of its error, from the integrand at every node.
WEIGHTS, ERROR = np.append(0, _INTEGRALS[-1]), _FILTER * np.append(1, -_TO_POWERS[0])

Slopes = Callable[[np.ndarray], np.ndarray]  # of the states over a whole step, at (..., whole point)


def jacobians(slopes: Slopes, points: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """By differences, and for states in units of their allowed errors."""
    states, level = points[..., 1 : 1 + len(allowed)], slopes(points)
    found = np.empty((*states.shape, len(allowed)))
    for state, unit in enumerate(allowed):
        nudge, moved = np.fmax(0.01 * unit, 1e-9 * np.abs(states[..., state])), points.copy()
        moved[..., 1 + state] += nudge
        found[..., state] = (slopes(moved) - level) / nudge[..., None] * unit / allowed
    return np.nan_to_num(found, posinf=0, neginf=0)


def collocate(slopes: Slopes, points: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Fills in the states of (nodes, ..., whole point), which all begin as the first. Returns the error."""
    x, unit = slice(1, 1 + len(allowed)), np.eye(len(allowed))
    jacobian, first = jacobians(slopes, points[0], allowed), points[0, ..., x]
    inverses = np.linalg.inv(unit - np.multiply.outer(_POLES, jacobian))
    for _ in range(_NEWTON_STEPS):
        defects = np.tensordot(_INTEGRALS, slopes(points[1:]), 1) - (points[1:, ..., x] - first)
        modal = inverses @ np.tensordot(_TO_MODES, defects / allowed, 1)[..., None]
        update = np.tensordot(_MODES, modal[..., 0], 1).real
        points[1:, ..., x] += update * allowed
        if not (np.abs(update) > 0.01).any():
            break
    rises = points[1:] - points[0]
    defects = slopes(points[0] + np.tensordot(_CHECKED_RISES, rises, 1))
    defects -= np.tensordot(_CHECKED_SLOPES, rises[..., x], 1)
    errors = np.linalg.inv(unit - _FILTER * jacobian) @ (_FILTER * defects / allowed)[..., None]
    return allowed * (np.abs(errors[..., 0]).max(0) + 10 * np.abs(update).max(0))
