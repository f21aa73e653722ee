"""Estimate how much of the cost each interval's hold wastes, and choose the splits that save it.

The misfit of a hold shows where a control is followed badly, but not what that costs: a switch where the
Hamiltonian is flat costs little, and a slight sag below a thrust limit much. The multipliers of a finer
solve tell where its gain came from, which puts a price on the misfit in each interval.
Arrays run over the intervals of the whole flight.
"""

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.records import Plan
from ocpdsl.transcription.program import Point, Rank
from ocpdsl.transcription.refine import MOST_SPLITS

_POOLED = 0.03  # of the mean price, in every interval: a switch may yet move to where nothing was gained
_MOST_GROWTH = 5  # of the mesh in one round, since estimates from far away are too high
_LARGE_MESH = 256  # intervals, from which it only doubles, since too many are then dearer than a round


def fewest_splits(errors: np.ndarray, aim: float, most: np.ndarray) -> np.ndarray:
    """For each interval, so that this error is left. It falls with the square of a split."""
    counts = np.arange(1, MOST_SPLITS)
    savings = np.outer(errors, counts**-2.0 - (counts + 1) ** -2.0) * (counts < most[:, None])
    order = np.argsort(-savings, axis=None, kind="stable")[: np.count_nonzero(savings)]
    left = errors.sum() - np.cumsum(savings.flat[order])
    # Splits elsewhere are wasted beside what the intervals that are at their limit keep.
    needed = np.count_nonzero(left > max(aim, 1.5 * left.min(initial=np.inf))) + 1
    taken = order[: min(needed, (_MOST_GROWTH - 1) * len(most), max(len(most), _LARGE_MESH))]
    return 1 + np.bincount(taken // len(counts), minlength=len(most))


def errors_after(
    errors: np.ndarray,
    splits: np.ndarray,
    misfits: tuple[np.ndarray, np.ndarray],
    gains: np.ndarray,
    change: float,
) -> np.ndarray:
    """Of the split mesh, from the misfits of both meshes, its gains, and the change of cost."""
    first, is_split = np.cumsum(splits) - splits, splits > 1
    before, after = misfits[0], np.add.reduceat(misfits[1], first)
    gained = _credible(np.add.reduceat(gains, first), change) * is_split
    gained += max(change - gained.sum(), 0) * before * is_split / (before @ is_split)
    # At a switch the misfit falls with the width, and the error with its square. In a layer that is not
    # resolved the misfit stays, and the error falls only with the width. A switch may change interval.
    falls = np.divide(*(np.convolve(own, np.ones(3))[1:-1] for own in (after, before)))
    ratios = np.clip(falls**2, 1 / splits**2, 1 / splits)
    left = gained * ratios / np.where(is_split, 1 - ratios, 1)
    prices = np.where(is_split, left / after + _POOLED * left.sum() / (after @ is_split), errors / before)
    return misfits[1] * np.repeat(prices, splits)


def _credible(gains: np.ndarray, change: float) -> np.ndarray:
    """True gains are positive, and add up to the change. Multipliers that are not unique make a few huge, and
    a slide along a valley makes signs alternate. So take the nearest running total that only rises."""
    total = np.append(0, np.cumsum(gains * (np.abs(gains) < 2 * change)))
    rising = (np.maximum.accumulate(total) + np.minimum.accumulate(total[::-1])[::-1]) / 2
    return np.diff(rising)


def misfits(compiled: Compiled, plan: Plan, scales: np.ndarray) -> np.ndarray:
    """How badly each interval's hold fits the control around it. Never zero, since quadrature errs too."""
    duration = plan.times[-1][-1] - plan.times[0][0]
    return np.concatenate(
        [
            _misfit(stage, times, controls / scales[compiled.layout.u]) / duration
            + 1e-3 * (np.diff(times) / duration + 1e-9) ** 3
            for stage, times, controls in zip(compiled.stages, plan.times, plan.controls, strict=True)
        ]
    )


def at_steps(compiled: Compiled, plan: Plan, scales: np.ndarray) -> np.ndarray:
    """The usual error of a step in a held control. A split may not show it: the step stays at its node unless
    the best instant is nearer to a new one."""
    duration, errors = plan.times[-1][-1] - plan.times[0][0], []
    for stage, times, controls in zip(compiled.stages, plan.times, plan.controls, strict=True):
        steps = (
            np.diff(controls[:-1], axis=0) / scales[compiled.layout.u] * (stage.holds == HoldKind.ZERO_ORDER)
        )
        sizes = np.pad((steps**2).sum(1), 1) * stage.refinable
        errors.append((sizes[:-1] + sizes[1:]) * (np.diff(times) / duration) ** 2 / 4)
    return np.concatenate(errors)


def gains(start: np.ndarray, optimum: Point, multipliers: np.ndarray) -> np.ndarray:
    """Each interval's part in the fall of the cost from these decisions, which can be flown too.

    At both ends the cost equals the Lagrangian without the path conditions. So the fall is that function's
    slope half way times the move, which is a sum over the decisions.
    """
    program, mesh = optimum.program, optimum.program.mesh
    middle = program.evaluate((start + optimum.decisions) / 2)
    weights = np.where(program.ranks == Rank.PATH, 0, multipliers)
    slopes = program.chain(middle.entries).transposed().dot(weights, len(middle.entries)) @ middle.jacobian
    parts, by_phase = np.zeros(mesh.size), []
    parts[mesh.free] = slopes * (start - optimum.decisions)[mesh.free] / program.decision_scales
    for grid in mesh.grids:
        controls, ramps = parts[grid.controls] * grid.decided, grid.stage.holds == HoldKind.FIRST_ORDER
        shared = parts[grid.states[: grid.count + 1]].sum(1) + controls @ ramps
        shared[1:-1] /= 2
        by_phase.append(shared[:-1] + shared[1:] + controls[:-1] @ ~ramps)
    return np.concatenate(by_phase) * program.row_scales[0]


def _misfit(stage: Stage, times: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each interval's length times how far the control at its ends departs from what the hold can follow."""
    widths, changes = np.diff(times)[:, None], np.diff(controls, axis=0)
    bends = np.abs(np.diff(changes / widths, axis=0)) * widths[1:] * widths[:-1] / (widths[1:] + widths[:-1])
    at_nodes = np.select(
        [stage.holds == HoldKind.FIRST_ORDER, stage.holds == HoldKind.ZERO_ORDER],
        [bends, np.abs(changes[:-1])],
        np.abs(controls[1:-1]),
    ).sum(1)
    padded = np.pad(at_nodes, 1)
    return widths[:, 0] * np.maximum(padded[1:], padded[:-1])
