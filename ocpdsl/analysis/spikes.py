"""Find brief features of a rate, such as a gust, that an adaptive integrator has stepped over.

Intervals enclose the rate between the nodes of a flown path. Their overestimate shrinks with the box, and
a real feature does not, so halving leads to it. Sampling there shows whether the integrator knew of it.
"""

import casadi as ca
import numpy as np

from ocpdsl.analysis import chebyshev
from ocpdsl.analysis.intervals import Enclosure
from ocpdsl.compile import graph
from ocpdsl.compile.compiled import Compiled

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

    def whole(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        return np.hstack([flat, np.tile(constants, (len(flat), 1))])

    durations, found = np.ptp(paths[:, :, 0], axis=1), {}
    if flown is None:
        nodal = compiled.kernel(rate)(whole(paths)).reshape(*paths.shape[:2], -1)
        roughness = 5 * chebyshev.tail(nodal, 1)
    else:  # a polynomial's slope errs by up to twice its degree squared times as much as its value
        nodal = chebyshev.slopes() @ flown / durations[:, None, None]
        roughness = 2 * chebyshev.POINTS**2 * chebyshev.tail(flown, 1) / durations[:, None]
    # And the rate itself errs as the path's polynomials do.
    slopes = np.abs(np.nan_to_num(compiled.smooth(rate).jacobians(whole(paths))[:, :, : paths.shape[2]]))
    roughness += 10 * np.einsum(
        "pij,pj->pi", slopes.reshape(*nodal.shape, -1).max(1), chebyshev.tail(paths, 1)
    )
    path = np.repeat(np.flatnonzero(durations > 0), 2)
    start = np.tile([0.0, 0.5], len(path) // 2)
    before, width = np.zeros((len(path), nodal.shape[2])), 0.5
    for _ in range(_LEVELS):
        weights = chebyshev.weights((start[:, None] + width * np.linspace(0, 1, 3)).ravel()).reshape(
            len(path), 3, -1
        )
        points, length = weights @ paths[path], (width * durations[path])[:, None]
        rates = compiled.kernel(rate)(whole(points)).reshape(len(path), 3, -1)
        surprise = (np.abs(rates - weights @ nodal[path]) - roughness[path, None]) * length[:, None] > allowed
        for box, sample in zip(*np.nonzero(surprise.any(2)), strict=True):
            found.setdefault(int(path[box]), points[box, sample, 0])
        bulge = np.abs(points[:, 1] - points[:, ::2].mean(1))
        least, most, jumps = enclosure(whole(points.min(1) - bulge), whole(points.max(1) + bulge))
        unseen = np.nan_to_num(most - least - np.ptp(rates, axis=1), nan=np.inf, posinf=np.inf)
        suspect = ((unseen * length > allowed) & ((unseen >= 0.75 * before) | jumps[:, None])).any(1)
        suspect = (
            suspect | (enclosure.is_sampled * table_boxes * length[:, 0] > durations.sum())
        ) & ~np.isin(path, list(found))
        if not 0 < suspect.sum() <= _MOST_BOXES:
            break
        width /= 2
        path, start, before = (
            np.tile(path[suspect], 2),
            np.concatenate([start[suspect], start[suspect] + width]),
            np.tile(unseen[suspect], (2, 1)),
        )
    return np.array(list(found), dtype=int), np.array(list(found.values()))
