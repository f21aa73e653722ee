"""One attempt at a Dormand-Prince step for a bundle of trajectories, as a kernel that `trace` repeats.

A row begins with what the attempts carry: the share of the span that is done, the width to try, the
integrals, and each member's states and their rates. What follows is steady: the widest step, the allowed
errors, and each member's first point, span, change of time and controls, and forcing.

The outputs are the carried values, the shares from which and to which the attempt went, whether it stands,
its values at the nodes of a patch, and whether to go on.
"""

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, called
from ocpdsl.verification import chebyshev

NODES = 5  # along a patch: the dense output is a quartic
NARROWEST = 1e-9  # share of a span; a step this short has met a switch, and is taken as it is
INTEGRAL_ACCURACY = 1e-5  # of the integrand's size times the span

_SHARES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0])
_STAGES = [
    np.array([1 / 5]),
    np.array([3, 9]) / 40,
    np.array([44 / 45, -56 / 15, 32 / 9]),
    np.array([19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
    np.array([9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
    _WEIGHTS[:6],
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_MIDDLE = 0.5 * np.divide(
    [6025192743, 0, 51252292925, -2691868925, 187940372067, -1776094331, 11237099],
    [30085553152, 1, 65400821598, 45128329728, 1594534317056, 19743644256, 235043384],
)


def attempt(line: ca.Function, count: int, totals: int, columns: int, members: int) -> Kernel:
    """From the `step` of one member, with `count` states. The `totals` are integrals of the first member."""
    low, width, widest = (ca.SX.sym(name) for name in ("low", "width", "widest"))
    gained, allowed = ca.SX.sym("gained", totals), ca.SX.sym("allowed", count)
    moving = ca.SX.sym("moving", 2 * count, members)
    steady = ca.SX.sym("steady", line.nnz_in(0) - 3 * count - 2, members)
    # What is left is cut into equal steps.
    high = 1 - (1 - low) * (1 - 1 / ca.fmax(ca.ceil((1 - low) / ca.fmin(1.1 * width, widest) - 1e-9), 1))
    rows = ca.vertcat(ca.repmat(ca.vertcat(low, high - low, allowed), 1, members), moving, steady)
    found = ca.horzcat(*(called(line, row) for row in ca.horzsplit(rows)))
    misfits, added, moved, values = ca.vertsplit(found, _edges(1, totals, 2 * count, NODES * columns))
    misfit, is_short = ca.mmax(misfits), high - low < NARROWEST
    stands = ca.logic_or(misfit <= 1, ca.logic_and(is_short, misfit < ca.inf))
    # A trajectory that has no rate where it stands, or no finite step however short, is lost.
    is_lost = ca.logic_or(is_short > stands, ca.logic_not(ca.sum1(ca.sum2(ca.fabs(moving))) < ca.inf))
    growth = ca.fmin(ca.fmax(0.85 * ca.fmax(misfit, 1e-10) ** -0.2, 0.1), 5)
    done = ca.if_else(stands, high, low)
    carried = [done, ca.if_else(is_lost, 0, (high - low) * growth)]
    carried += [gained + ca.if_else(stands, added[:, 0], 0), ca.vec(ca.if_else(stands, moved, moving))]
    result = ca.vertcat(*carried, low, high, stands, ca.vec(values), (done < 1) > is_lost)
    row = ca.vertcat(low, width, gained, ca.vec(moving), widest, allowed, ca.vec(steady))
    return Kernel(graph.function("dormand_prince", row, result, merged=False))


def step(rate: ca.Function, integrands: ca.Function | None, columns: int, is_forced: bool) -> ca.Function:
    """One member's misfit, what its integrals gain, its next states and rates, and its nodal values,
    which are the first `columns` of a point."""
    count, size = rate.nnz_out(0), rate.nnz_in(0)
    edges = _edges(1, 1, count, count, count, size, 1, columns, count * is_forced)
    row = ca.SX.sym("row", edges[-1])
    low, width, allowed, states, slope, first, span, change, forcing = ca.vertsplit(row, edges)
    length, forcing = width * span, forcing if is_forced else 0

    def point(share: float, states: ca.SX) -> ca.SX:
        given = first[:columns] + (low + share * width) * change
        return ca.vertcat(given[0], states, given[1 + count :, 0], first[columns:, 0])

    points, moves = [point(0, states)], length * (slope + forcing)
    for share, weights in zip(_SHARES[1:], _STAGES, strict=True):
        points.append(point(share, reached := states + moves @ weights))
        slope = called(rate, points[-1])
        moves = ca.horzcat(moves, length * (slope + forcing))
    # A trajectory that strays far needs no more digits than the others.
    misfits = ca.fabs(moves @ _ERROR) / (allowed + 1e-6 * ca.fabs(moves[:, 0]))
    misfit, added = ca.if_else(ca.sum1(misfits) < ca.inf, ca.mmax(misfits), ca.inf), ca.SX(0, 1)
    if integrands is not None:
        gains = ca.horzcat(*(called(integrands, one) for one in points))
        sizes = ca.vertcat(*map(ca.mmax, ca.vertsplit(ca.fabs(gains)))) + 1e-300
        misfit = ca.fmax(misfit, width / INTEGRAL_ACCURACY * ca.mmax(ca.fabs(gains @ _ERROR) / sizes))
        added = length * (gains @ _WEIGHTS)
    shares = chebyshev.nodes(NODES)[1:-1]
    between = [point(share, states + moves @ _dense_weights(share)) for share in shares]
    values = (one[:columns] for one in (points[0], *between, points[-1]))
    return graph.function("line", row, ca.vertcat(misfit, added, reached, slope, *values), merged=False)


def _dense_weights(share: float) -> np.ndarray:
    """From the stages to the quartic that has the step's two slopes, its middle and its end."""
    powers = np.arange(1, 5)
    fitted = np.array([powers == 1, powers, 0.5**powers, np.ones(4)])
    known = np.array([np.eye(7)[0], np.eye(7)[6], _MIDDLE, _WEIGHTS])
    return share**powers @ np.linalg.solve(fitted, known)


def _edges(*sizes: int) -> list[int]:
    return np.cumsum([0, *sizes]).tolist()
