"""One step of many flights at once: polynomials that meet their rates at every Chebyshev node but the first.

Picard's iteration finds them where it contracts, and Newton's method where the dynamics are stiff. The last
node is collocated and the first is not, so a fast mode dies out within a step, as it does under Radau's rule.
"""

import contextlib
from collections.abc import Callable
from functools import cache

import numpy as np

from ocpdsl.verification import chebyshev
from ocpdsl.verification.flow import Flow

STAGES = chebyshev.POINTS - 1
_PICARD_ROUNDS = 40
_NEWTON_ROUNDS = 16
_GROWTH = 3  # of the changes since the first two, beyond which Newton's method is the quicker
_ROUNDING = 2e-15


@cache
def _integration() -> np.ndarray:
    """From rates at the later nodes to changes since the first."""
    return np.linalg.inv(chebyshev.slopes()[1:, 1:])


def states(flow: Flow, rows: np.ndarray, spans: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Fill in the states of `rows` (strips, lines, nodes, inputs), which hold the start at every node, and
    return the running integrals. Both are NaN where there is no solution."""
    x, count = flow.layout.x, flow.layout.states
    stages, weights = rows[:, :, 1:].copy(), spans[..., None, None] * _integration()
    start, allowed = rows[:, :, :1, x], allowed[:, None, None]

    def improved(guess: np.ndarray, stages: np.ndarray, start: np.ndarray, weights: np.ndarray) -> np.ndarray:
        stages[..., x] = guess
        return start + weights @ _rates(flow, stages)[..., :count]

    found, failed = _picard(improved, start, allowed, stages, start, weights)
    if failed.any():
        found[failed] = _newton(flow, rows[failed, :, 1:], weights[failed], allowed[failed])
    rows[:, :, 1:, x] = stages[..., x] = found
    running = np.zeros((*rows.shape[:3], flow.totals))
    if flow.totals:
        running[:, :, 1:] = weights @ _rates(flow, stages)[..., count:]
    return running


def linear(
    slopes: np.ndarray,
    start: np.ndarray,
    forcing: np.ndarray | float,
    spans: np.ndarray,
    allowed: np.ndarray,
    two_sided: bool,
) -> np.ndarray:
    """Y at the nodes, where Y' = A Y + forcing, or if `two_sided` Y' = A Y + Y A' + forcing."""
    flights, rows, columns = start.shape
    weights, shape = spans[:, None, None] * _integration(), (flights, STAGES, rows, columns)
    known = start.reshape(flights, 1, -1)
    if np.ndim(forcing):
        known = known + weights @ np.reshape(forcing, (flights, STAGES, -1))
    known = np.broadcast_to(known, (flights, STAGES, rows * columns))

    def improved(guess: np.ndarray, slopes: np.ndarray, known: np.ndarray, weights: np.ndarray) -> np.ndarray:
        change = slopes @ guess.reshape(-1, *shape[1:])
        return known + weights @ (change + change.swapaxes(2, 3) if two_sided else change).reshape(
            known.shape
        )

    found, failed = _picard(improved, known, allowed.reshape(flights, 1, -1), slopes, known, weights)
    if failed.any():
        matrices, right = slopes[failed], known[failed].reshape(-1, *shape[1:])
        if two_sided:
            identity = np.eye(rows)[None, None]
            matrices, right = (
                np.kron(matrices, identity) + np.kron(identity, matrices),
                known[failed][..., None],
            )
        found[failed] = _solved(matrices, weights[failed], right).reshape(-1, *known.shape[1:])
    return np.concatenate([start[:, None], found.reshape(shape)], axis=1)


def _rates(flow: Flow, stages: np.ndarray) -> np.ndarray:
    return flow.rates(stages.reshape(-1, stages.shape[-1])).reshape(*stages.shape[:-1], -1)


def _picard(
    improved: Callable[..., np.ndarray], start: np.ndarray, allowed: np.ndarray, *given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fixed points of `improved(guess, *given)`, and which of them were not reached."""
    found = guess = improved(start, *given)
    weights = 1 / (allowed + _ROUNDING * (np.abs(start[..., :1, :]) + np.abs(guess[..., -1:, :])))
    failed, active, limit = np.ones(len(guess), dtype=bool), np.arange(len(guess)), np.zeros(len(guess))
    for turn in range(_PICARD_ROUNDS):
        last, guess = guess, improved(guess, *given)
        change = (np.abs(guess - last) * weights).reshape(len(guess), -1).max(1)
        limit = np.maximum(limit, _GROWTH * change) if turn < 2 else limit
        going = (change > 1) & (change < limit)
        if 2 * going.sum() <= len(going):
            found[active], failed[active] = guess, ~(change <= 1)
            if not going.any():
                break
            active, guess, weights, limit = (one[going] for one in (active, guess, weights, limit))
            given = tuple(one[going] for one in given)
    else:
        found[active], failed[active] = guess, True
    return found, failed


def _newton(flow: Flow, stages: np.ndarray, weights: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The lines of a strip are alike, so they share the matrix of the middle one."""
    x, count, middle = flow.layout.x, flow.layout.states, stages.shape[1] // 2
    start, found = stages[:, :, :1, x].copy(), np.full((*stages.shape[:3], count), np.nan)
    active, last = np.arange(len(stages)), np.full(len(stages), np.inf)
    for turn in range(_NEWTON_ROUNDS):
        residual = start[active] + weights[active] @ _rates(flow, stages)[..., :count] - stages[..., x]
        slopes = flow.slopes(stages[:, middle].reshape(-1, stages.shape[3])).reshape(
            len(stages), STAGES, count, -1
        )
        step = _solved(
            slopes[..., :count], weights[active, middle], residual.transpose(0, 2, 3, 1)
        ).transpose(0, 3, 1, 2)
        stages[..., x] += step
        change = (np.abs(step) / (allowed[active] + 100 * _ROUNDING * np.abs(stages[..., x]))).max(
            axis=(1, 2, 3)
        )
        found[active[change <= 1]] = stages[change <= 1][..., x]
        going = (change > 1) & ((change < 0.5 * last) | (turn < 2))
        if not going.any():
            break
        active, stages, last = active[going], stages[going], change[going]
    return found


def _solved(slopes: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Y, where Y[i] - sum over j of weights[i, j] slopes[j] Y[j] = right[i]; NaN where nothing is known."""
    size, found = STAGES * slopes.shape[2], np.full(right.shape, np.nan)
    sound = np.flatnonzero(np.isfinite(slopes).all(axis=(1, 2, 3)) & np.isfinite(right).all(axis=(1, 2, 3)))
    for batch in np.array_split(sound, 1 + len(sound) * size**2 // 2_000_000):  # to bound the memory
        blocks = weights[batch, :, None, :, None] * slopes[batch].swapaxes(1, 2)[:, None]
        with contextlib.suppress(np.linalg.LinAlgError):
            matrices = np.eye(size) - blocks.reshape(-1, size, size)
            found[batch] = np.linalg.solve(
                matrices, right[batch].reshape(len(batch), size, right.shape[3])
            ).reshape(-1, *right.shape[1:])
    return found
