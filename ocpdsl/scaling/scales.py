"""Typical sizes of decisions and conditions, and the tolerances that follow from them.

Every size comes from the problem's own numbers, so a change of units changes it in step.
"""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import RELATIVE_TOLERANCE, Scales
from ocpdsl.records import Plan
from ocpdsl.scaling import inference, responses

_OVERSTATED = 100


def expected(compiled: Compiled, plan: Plan, known: np.ndarray | None = None) -> np.ndarray:
    """Sizes for each phase from a guess and the user's scales, or else from `known` ones.

    What those leave at zero is inferred through the dynamics.
    """
    layout = compiled.layout
    peaks = _peaks(compiled, plan)
    hints = compiled.scales if known is None else np.full(layout.size, np.nan)
    known, limit = _known_and_limits(compiled, plan, peaks.max(0) if known is None else known)
    sizes = _shared_by_unit(compiled, np.where(np.isnan(hints), known, hints))
    given = sizes > 0
    with np.errstate(all="ignore"):
        sizes, inferred = inference.from_dynamics(compiled, plan, sizes, limit)
        # A small guess for a control says little about how large it will be.
        raised = np.fmin(np.fmin(inferred, limit), np.where(np.isfinite(inferred), 1e3, 1) * sizes)
        sizes[layout.u] = np.where(np.isnan(hints), np.fmax(sizes, raised), sizes)[layout.u]
    sizes = _without_zeros(compiled, sizes)
    by_phase = np.tile(sizes, (len(peaks), 1))
    by_phase[:, layout.x] = np.where(given, np.fmax(peaks, 0.03 * sizes), sizes)[:, layout.x]
    return by_phase


def _known_and_limits(compiled: Compiled, plan: Plan, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known sizes with those that the problem demands, and the largest that it allows."""
    layout, known = compiled.layout, known.copy()
    boundary_sizes = np.fmax.reduce(np.abs(compiled.boundary_values(plan.parameters)))
    known[layout.x] = np.fmax(known[layout.x], boundary_sizes)
    sides = np.abs([compiled.low, compiled.high])
    limit = np.where(np.isfinite(sides).all(0), sides.max(0), np.inf)
    if known[1 : layout.v.stop].all():
        return known, limit
    demanded, allowed = inference.from_conditions(compiled, plan)
    return np.where(known > 0, known, demanded), np.where(np.isfinite(limit), limit, allowed)


def _without_zeros(compiled: Compiled, sizes: np.ndarray) -> np.ndarray:
    """A size still unknown is that of the rest of its vector, or else of its bound, or else one."""
    sizes = _shared_by_unit(compiled, sizes, only_missing=True)
    sides = np.abs([compiled.low, compiled.high])
    sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(sides), sides, 0).max(0))
    return np.where(sizes == 0, 1.0, sizes)


def point_sizes(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> np.ndarray:
    """For each phase, the sizes that a plan reaches, but never far below what was expected."""
    peaks, layout = _peaks(compiled, plan), compiled.layout
    points = np.where(np.isnan(compiled.scales), np.fmax(peaks, 0.1 * expectation), compiled.scales)
    points[:, layout.v] = points[:, layout.v].max(0)
    points[:, 0] = np.maximum(peaks[:, 0], 0.01 * peaks[:, 0].sum())
    return points


def measure(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> Scales:
    hinted = points = point_sizes(compiled, plan, expectation)
    reached = _peaks(compiled, plan).max(0)
    if (hinted > _OVERSTATED * reached)[:, 1 : compiled.layout.v.stop].any():
        # A wild guess or a large `scale` is only a hint to the solver. It must not change what counts as met.
        is_real = reached > 1e-6 * hinted.max(0)
        own = expected(compiled, _without_noise(compiled, plan, is_real), reached * is_real)
        points = np.minimum(hinted, _OVERSTATED * own.max(0))
    nodes = [guess.node_points(compiled, plan, phase) for phase in range(len(points))]
    with np.errstate(all="ignore"):
        found = [responses.of_condition(compiled, one, nodes, points) for one in compiled.conditions]
        scale, size, exactness = np.reshape(found, (-1, 3)).T
        rows, row_sizes = responses.of_rows(compiled, plan, nodes, points)
    given = [one.tolerance or np.nan for one in compiled.conditions]
    given += [row.tolerance or np.nan for row in compiled.boundary.rows]
    tolerances = np.where(np.isnan(given), RELATIVE_TOLERANCE * np.concatenate([exactness, row_sizes]), given)
    steps = step_sizes(compiled, plan, points)
    return Scales(hinted, points, steps, scale, tolerances[: len(size)], size, rows, tolerances[len(size) :])


def step_sizes(compiled: Compiled, plan: Plan, points: np.ndarray) -> np.ndarray:
    """The sizes, cut down for a state whose range over the flight is a tiny share of its value."""
    states, limits = np.vstack(plan.states), np.full(compiled.layout.size, np.inf)
    ranges, peaks = np.ptp(states, axis=0), np.abs(states).max(0)
    is_offset = (1e-7 * peaks < ranges) & (ranges < 1e-3 * peaks)
    limits[compiled.layout.x] = np.where(is_offset, 30 * ranges, np.inf)
    return np.minimum(points, limits)


def _without_noise(compiled: Compiled, plan: Plan, is_real: np.ndarray) -> Plan:
    """Rounding errors in an entry that is not used would pass through the dynamics as sizes of others."""
    layout = compiled.layout
    return replace(
        plan,
        states=tuple(rows * is_real[layout.x] for rows in plan.states),
        controls=tuple(rows * is_real[layout.u] for rows in plan.controls),
    )


def _peaks(compiled: Compiled, plan: Plan) -> np.ndarray:
    rows = [
        compiled.layout.points(
            np.ptp(times), np.abs(states).max(0), np.abs(controls).max(0), np.abs(plan.variables), 0.0
        )
        for times, states, controls in zip(plan.times, plan.states, plan.controls, strict=True)
    ]
    return np.array([_shared_by_unit(compiled, row) for row in rows])


def _shared_by_unit(compiled: Compiled, sizes: np.ndarray, only_missing: bool = False) -> np.ndarray:
    """The components of a vector with one unit have one size."""
    layout, sizes = compiled.layout, sizes.copy()
    for role, group in ("state", layout.x), ("control", layout.u), ("variable", layout.v):
        for quantity in compiled.having(role):
            own = sizes[group][quantity.part]
            if only_missing:
                own[own == 0] = own.max()
            elif quantity.unit is not None:
                own[:] = own.max()
    return sizes
