"""Find where a step leaves its modes, and carry errors through the switch."""

import numpy as np

from ocpdsl.verification import chebyshev
from ocpdsl.verification.flow import Flow, rows_of

_ROUNDING = 2e-15
_ROUNDS = 50


def first(guards: np.ndarray, overshoots: np.ndarray) -> np.ndarray:
    """The share of each line at which a guard first fails, or infinity. Both are (steps, lines, nodes,
    guards)."""
    levels = np.minimum(guards[:, :, :1], 0) - overshoots
    failed, shares = guards < levels, np.full(guards.shape[:2], np.inf)
    node = failed.any(3).argmax(2)
    step, line, guard = np.nonzero(np.take_along_axis(failed, node[..., None, None], 2)[:, :, 0])
    if not len(step):
        return shares
    after, rows = node[step, line], np.arange(len(step))
    own = guards[step, line, :, guard] - levels[step, line, after, guard, None]
    low, high = chebyshev.nodes()[after - 1], chebyshev.nodes()[after]
    share = np.fmax(
        low + (high - low) * own[rows, after - 1] / (own[rows, after - 1] - own[rows, after]), low
    )
    share = np.minimum(share, high)
    both, enough = (
        np.stack([own, own @ chebyshev.slopes().T], axis=2),
        0.1 * overshoots[step, line, after, guard],
    )
    for _ in range(_ROUNDS):  # Newton's method, kept within its bracket
        height, slope = (chebyshev.weights(share)[:, None] @ both)[:, 0].T
        if (settled := (np.abs(height) <= enough) | (high - low < _ROUNDING)).all():
            break
        low, high, guess = (
            np.where(height > 0, share, low),
            np.where(height > 0, high, share),
            share - height / slope,
        )
        share = np.where(settled, share, np.where((low < guess) & (guess < high), guess, (low + high) / 2))
    np.minimum.at(shares, (step, line), share)
    return shares


def saltation(
    flow: Flow, ends: np.ndarray, before: np.ndarray, after: np.ndarray, pace: np.ndarray, crossed: np.ndarray
) -> np.ndarray:
    """The matrix (steps, lines, states, states + controls) that gives the jump in the states' error.

    An error e moves the crossing of a guard g by -(dg/dx e) / (dg/dt), and for that long the other rate acts.
    `before` and `after` are the constants and modes. Guards that are `crossed` together are taken in turn.
    """
    layout, shape = flow.layout, ends.shape[:2]
    places = flow.switches.places + layout.size - flow.width
    later = np.minimum.accumulate(np.where(crossed, places, before.shape[1])[:, ::-1], axis=1)[:, ::-1]
    later = np.column_stack([later[:, 1:], np.full(len(ends), before.shape[1])])
    steady, jumps = before, np.zeros((*shape, layout.states, flow.width - 1))

    def rates(held: np.ndarray) -> np.ndarray:
        return flow.rates(rows_of(ends, held))[:, : layout.states].reshape(*shape, -1)

    normals = flow.guard_slopes(rows_of(ends, before)).reshape(*shape, -1, flow.width)
    velocity = np.repeat(pace[:, None], shape[1], axis=1)
    velocity[..., layout.x] = rates(before)
    for guard in np.flatnonzero(crossed.any(0)):
        steady = np.where(
            crossed[:, guard, None] & (np.arange(before.shape[1]) < later[:, guard, None]), after, steady
        )
        normal, change = normals[:, :, guard], rates(steady) - velocity[..., layout.x]
        speed = np.sum(normal * velocity, axis=2, keepdims=True)
        jumps += np.where(speed < 0, change / speed, 0)[..., None] * normal[:, :, None, 1:]
        velocity[..., layout.x] += change
    return jumps
