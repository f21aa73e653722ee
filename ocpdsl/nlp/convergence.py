"""Judge a solve by the refreshed program, whose values come from the shot and not from the collocation."""

import numpy as np

from ocpdsl.compile.sizes import RELATIVE_TOLERANCE
from ocpdsl.transcription.program import Point, Rank
from ocpdsl.transcription.transcription import Transcription

_MOST_GAPS = (
    50  # allowances, over the whole flight: a twentieth of what verification lets it miss its nodes by
)
_PRICED = 1e-4  # a scaled violation beyond which multipliers no longer tell its cost
_SLIGHT = 1e-5  # of the cost, which is well below what the mesh leaves
_MOST_EXCESS = 2.5  # allowances at a cut, which is half of what verification lets a condition be violated by


def is_feasible(transcription: Transcription, point: Point) -> bool:
    """Two discretisations differ, so a few intervals may have larger gaps as long as their sum is small."""
    if transcription.is_feasible(point):
        return True
    program, scales = point.program, transcription.scales
    excess, dynamics = point.violations / program.allowances, program.ranks == Rank.DYNAMICS
    finest = (scales.tolerances / scales.conditions).min(initial=1) / RELATIVE_TOLERANCE
    excess[(program.ranks == Rank.PATH) & ~program.equalities] /= _MOST_EXCESS
    gaps = excess[dynamics].reshape(-1, transcription.compiled.layout.states)
    return bool(
        excess[~dynamics].max() <= 1 and (gaps * (gaps > 1)).sum(0).max() <= _MOST_GAPS * min(finest, 1)
    )


def will_do(transcription: Transcription, point: Point) -> bool:
    """Where a finer mesh follows, a small violation only matters by what it does to the cost."""
    if not transcription.demands.interim or point.violations.max() > _PRICED:
        return is_feasible(transcription, point)
    price = np.abs(transcription.multipliers(point)) @ point.violations * point.program.row_scales[0]
    return price < slight(transcription, point) or is_feasible(transcription, point)


def is_continuous(transcription: Transcription, point: Point) -> bool:
    """Whether each gap is small beside the state there. Scales that a runaway has swollen would hide it."""
    gaps, x = np.abs(point.rows * point.program.row_scales), transcription.compiled.layout.x
    for grid, rows in zip(transcription.mesh.grids, transcription.dynamics_rows(point), strict=True):
        sizes = np.abs(point.decisions[grid.states[1:]]) + transcription.expectation[grid.phase, x]
        if (gaps[rows] > 1e-3 * sizes.ravel()).any():
            return False
    return True


def negligible(transcription: Transcription, point: Point) -> float:
    """A change of the unscaled cost that counts as none."""
    return 2 * transcription.negligible(point) * float(point.program.row_scales[0])


def slight(transcription: Transcription, point: Point) -> float:
    """And one that is not worth following a plan for, as it slides along its cuts."""
    return negligible(transcription, point) * max(1.0, _SLIGHT / transcription.optimality(point))


def is_settled(transcription: Transcription, before: Point, multipliers: np.ndarray, point: Point) -> bool:
    """Whether the optimum about `before`, with these multipliers, is also that of the refreshed program.

    It is if the rows that it leans on are still active. Each plane and margin that has moved opens a gap,
    and its multiplier says what that is worth.
    """
    scale, small = before.program.row_scales[0], negligible(transcription, point)
    if not 0.1 < point.program.row_scales[0] / scale < 10:
        return False
    provisional = point.program.provisional
    prices = np.abs(transcription.multipliers(point)[provisional]) * point.program.row_scales[0]
    are_kept = prices.sum() >= 0.9 * scale * np.abs(multipliers[before.program.provisional]).sum() - small
    gap = prices @ np.abs(point.rows[provisional])
    is_steady = abs(point.cost - before.cost) < small or (are_kept and gap < small)
    # New cuts have no multipliers yet. At worst, each takes over from all the others.
    on_path = point.program.ranks == Rank.PATH
    weight = np.abs(transcription.multipliers(point)[on_path]).sum() * point.program.row_scales[0]
    owed = weight * np.maximum(point.violations - point.program.allowances, 0)[on_path].max(initial=0)
    return bool(is_steady and owed < 10 * small)
