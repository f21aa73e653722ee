"""Find brief features of a rate, such as a gust, that an adaptive integrator has stepped over.

Intervals enclose the rate between the nodes of a flown path. Their overestimate shrinks with the box, and
a real feature does not, so halving leads to it. Sampling there shows whether the integrator knew of it.
"""

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.verification import chebyshev
from ocpdsl.verification.intervals import Enclosure

# Only these can leave a rate flat on both sides of a feature.
_LOCAL = graph.STEPS | {
    ca.OP_EXP,
    ca.OP_TANH,
    ca.OP_ERF,
    ca.OP_FMIN,
    ca.OP_FMAX,
    ca.OP_FABS,
    ca.OP_CALL,
    ca.OP_COSH,
    ca.OP_POW,
}
_MOST_BOXES = 20_000
_LEVELS = 40


def find(
    compiled: Compiled,
    rate: ca.Function,
    paths: np.ndarray,
    flown: np.ndarray | None,
    constants: np.ndarray,
    allowed: np.ndarray,
    table_boxes: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """The paths, and a time on each, where the rate adds more than `allowed` unseen.

    At Chebyshev nodes, `paths` holds times, states and controls, and `flown` the rate's integral as flown,
    if it was. A lookup table is only sampled, so it gets at least `table_boxes` boxes over all the paths.
    """
    enclosure = compiled.derived(
        ("spikes", id(rate)), lambda: Enclosure(rate) if graph.operations(rate) & _LOCAL else None
    )
    if enclosure is None or not len(paths):
        return np.zeros(0, dtype=int), np.zeros(0)

    durations = np.ptp(paths[:, :, 0], axis=1)
    nodal, roughness = _known_rates(compiled, rate, paths, flown, constants)
    found: dict[int, float] = {}
    # A box is a part of a path, from the share `start` and as wide as every other box of its level.
    path = np.repeat(np.flatnonzero(durations > 0), 2)
    start, width = np.tile([0.0, 0.5], len(path) // 2), 0.5
    parent_unseen = np.zeros((len(path), nodal.shape[2]))
    least_boxes = table_boxes if enclosure.is_sampled else 0
    for _ in range(_LEVELS):
        weights = _ends_and_middle(start, width)
        points, length = weights @ paths[path], (width * durations[path])[:, None]
        rates = compiled.kernel(rate)(_whole(points, constants)).reshape(len(path), 3, -1)
        surprise = np.abs(rates - weights @ nodal[path]) - roughness[path, None]
        for box, sample in zip(*np.nonzero((surprise * length[:, None] > allowed).any(2)), strict=True):
            found.setdefault(int(path[box]), points[box, sample, 0])
        unseen, jumps = _unseen_range(enclosure, points, rates, constants)
        persists = (unseen >= 0.75 * parent_unseen) | jumps[:, None]
        suspect = ((unseen * length > allowed) & persists).any(1)
        suspect |= least_boxes * length[:, 0] > durations.sum()
        suspect &= ~np.isin(path, list(found))
        if not 0 < suspect.sum() <= _MOST_BOXES:
            break
        width /= 2
        path = np.tile(path[suspect], 2)
        start = np.concatenate([start[suspect], start[suspect] + width])
        parent_unseen = np.tile(unseen[suspect], (2, 1))
    return np.array(list(found), dtype=int), np.array(list(found.values()))


def _known_rates(
    compiled: Compiled, rate: ca.Function, paths: np.ndarray, flown: np.ndarray | None, constants: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rate at the nodes as the integrator knew it, and how far its polynomial may err on each path."""
    points = _whole(paths, constants)
    if flown is None:
        nodal = compiled.kernel(rate)(points).reshape(*paths.shape[:2], -1)
        roughness = 5 * chebyshev.tail(nodal, 1)
    else:
        durations = np.ptp(paths[:, :, 0], axis=1)
        nodal = chebyshev.slopes() @ flown / durations[:, None, None]
        # A polynomial's slope errs by up to twice its degree squared times as much as its value.
        roughness = 2 * chebyshev.POINTS**2 * chebyshev.tail(flown, 1) / durations[:, None]
    # And the rate itself errs as the path's polynomials do.
    slopes = np.abs(np.nan_to_num(compiled.smooth(rate).jacobians(points)[:, :, : paths.shape[2]]))
    steepest = slopes.reshape(*nodal.shape, -1).max(1)
    return nodal, roughness + 10 * np.einsum("pij,pj->pi", steepest, chebyshev.tail(paths, 1))


def _ends_and_middle(start: np.ndarray, width: float) -> np.ndarray:
    """For each box, the weights of the nodes at its start, middle and end."""
    shares = start[:, None] + width * np.linspace(0, 1, 3)
    return chebyshev.weights(shares.ravel()).reshape(len(start), 3, -1)


def _unseen_range(
    enclosure: Enclosure, points: np.ndarray, rates: np.ndarray, constants: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How much further the rate may range on each box than its samples do, and whether it may jump."""
    bulge = np.abs(points[:, 1] - points[:, ::2].mean(1))
    low, high = points.min(1) - bulge, points.max(1) + bulge
    least, most, jumps = enclosure(_whole(low, constants), _whole(high, constants))
    return np.nan_to_num(most - least - np.ptp(rates, axis=1), nan=np.inf, posinf=np.inf), jumps


def _whole(points: np.ndarray, constants: np.ndarray) -> np.ndarray:
    flat = points.reshape(-1, points.shape[-1])
    return np.hstack([flat, np.tile(constants, (len(flat), 1))])
