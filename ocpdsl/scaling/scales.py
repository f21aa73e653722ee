"""Typical sizes of decisions and conditions, and the tolerances that follow from them.

The size of a state is its range. That of a control or a variable is its distance from its centre. Both come
from the problem's own numbers, so a change of units changes them in step, and a change of origin not at all.
"""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import RELATIVE_TOLERANCE, Scales
from ocpdsl.records import Plan
from ocpdsl.scaling import inference, responses

_FLOOR = 0.1  # of what was expected: the size of an entry that a plan hardly moves
_QUIET_PHASE = 0.03  # of its range over the flight: the least that is expected of a state in one phase
_NOISE = 1e-5  # of its size: a smaller motion may be the solver's own error
_ROUNDING = 1e-8  # of a value: the least size whose tolerance is well above rounding
_HINT_REACH = 0.5, 10  # the factors within which a user's `scale` may change what the problem itself implies
_BALANCINGS = 3
# A state that starts away from its centre may go back to it, but not this many times further than its
# dynamics suggest. The second holds where the objective draws it there.
_RETURN, _DRAWN_RETURN = 10, 1000


def expected(compiled: Compiled, plan: Plan) -> np.ndarray:
    """Sizes for each phase, from a guess and the user's scales, and otherwise through the dynamics."""
    arrays = (*plan.times, *plan.states, *plan.controls, plan.variables, plan.parameters)
    key = b"".join(one.tobytes() for one in arrays)
    return compiled.latest("expectation", key, lambda: _expected(compiled, plan)).copy()


def _expected(compiled: Compiled, plan: Plan) -> np.ndarray:
    layout, reached = compiled.layout, _reached(compiled, plan)
    sizes, _ = _inferred(compiled, plan, reached.max(0), compiled.scales)
    by_phase, moves = np.tile(sizes, (len(reached), 1)), reached.max(0) > 0
    by_phase[:, layout.x] = np.where(moves, np.fmax(reached, _QUIET_PHASE * sizes), sizes)[:, layout.x]
    return by_phase


def _inferred(
    compiled: Compiled, plan: Plan, known: np.ndarray, hints: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A size for every entry, where zeros in `known` are not known, and whether the problem implies it."""
    layout, known, centre = compiled.layout, known.copy(), centres(compiled, plan.parameters)
    initial, final = compiled.boundary_values(plan.parameters)
    known[layout.x] = np.fmax(known[layout.x], np.abs(final - initial))
    known[known < 1e-6 * _rounding(compiled, plan)] = 0
    away = np.zeros(layout.size)
    away[layout.x] = np.abs(plan.states[0][0] - centre.point[layout.x])
    away[_shared_by_unit(compiled, known) > 0] = 0
    with np.errstate(all="ignore"):
        limit = np.maximum(compiled.high - centre.point, centre.point - compiled.low)
        limit[layout.x] = (compiled.high - compiled.low)[layout.x]
        limit[limit == 0] = np.inf
        demanded = np.zeros(layout.size)
        if not known[1 : layout.v.stop].all():
            demanded, allowed = inference.from_conditions(compiled, plan)
            limit = np.minimum(limit, allowed)

        def completed(given: np.ndarray, *seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sizes = _shared_by_unit(compiled, np.where(given > 0, given, demanded))
            return inference.completed(compiled, plan, sizes, limit, seeds)

        if away.any():
            sizes, _ = completed(known, limit)
            furthest = np.where(centre.in_cost, _DRAWN_RETURN, _RETURN) * np.where(sizes > 0, sizes, np.inf)
            least = np.minimum(sizes, inference.of_siblings(compiled, known))
            known = np.where(away > 0, np.minimum(np.clip(away, least, furthest), limit), known)
        sizes, seeded = completed(known, hints, limit, np.ones(layout.size))
        for _ in range(_BALANCINGS if seeded.any() else 0):
            if (factor := inference.balance(compiled, plan, sizes * seeded)) is None:
                break
            sizes = np.where(seeded, sizes * min(factor, (limit / sizes)[seeded].min()), sizes)
            if 0.1 < factor < 10:
                seeded[:] = False
                break
    sizes = np.where(sizes > 0, sizes, 1.0)
    return np.where(np.isnan(hints), sizes, np.clip(hints, *np.outer(_HINT_REACH, sizes))), ~seeded


def implied(compiled: Compiled, plan: Plan) -> np.ndarray:
    """The sizes that follow from a guess and the problem; infinite where nothing suggests one."""
    no_hints = np.full(compiled.layout.size, np.nan)
    sizes, is_implied = _inferred(compiled, plan, _reached(compiled, plan).max(0), no_hints)
    is_bounded = np.isfinite(compiled.high - compiled.low)[compiled.layout.u].all()
    return np.where(is_implied | (is_bounded and compiled.layout.controls > 0), sizes, np.inf)


def point_sizes(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> np.ndarray:
    """For each phase, the sizes that a plan reaches, but never far below what was expected."""
    reached = _reached(compiled, plan)
    return _watched(compiled, reached, _floored(compiled, reached, _FLOOR * expectation))


def _watched(compiled: Compiled, reached: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A variable's size follows it down from a guess, however large that was."""
    points, overall = points.copy(), reached.max(0)
    for one in compiled.having("variable"):
        own, size = points[:, compiled.layout.v][:, one.part], overall[compiled.layout.v][one.part]
        if one.guess is not None:
            own[:] = np.clip(size / _FLOOR, _ROUNDING * own, own)
    return points


def _floored(compiled: Compiled, reached: np.ndarray, floor: np.ndarray) -> np.ndarray:
    points = np.fmax(reached, floor)
    points[:, compiled.layout.v] = points[:, compiled.layout.v].max(0)
    points[:, 0] = np.maximum(reached[:, 0], 0.01 * reached[:, 0].sum())
    return points


def measure(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> Scales:
    reached, rounding = _reached(compiled, plan), _rounding(compiled, plan)
    hinted = points = _floored(compiled, reached, _FLOOR * expectation)
    overall, largest = reached.max(0), hinted.max(0)
    is_real = overall > _NOISE * largest
    overstated = (overall > 0) & (overall < _FLOOR * largest) & (is_real | _has_hints(compiled))
    if overstated[1 : compiled.layout.v.stop].any():
        # A wild guess or a large `scale` is only a hint to the solver. It must not change what counts as met.
        no_hints = np.full(len(overall), np.nan)
        own, _ = _inferred(compiled, _without_noise(compiled, plan, is_real), overall * is_real, no_hints)
        own = np.where(is_real, own / _FLOOR, own)
        points = _floored(compiled, reached, np.minimum(hinted, own))
    points = np.maximum(points, rounding)
    moves = overall > _NOISE * points.max(0)
    variations = np.maximum(np.where(moves, _floored(compiled, reached, _FLOOR * points), points), rounding)
    nodes = [guess.node_points(compiled, plan, phase) for phase in range(len(points))]
    probing = responses.Probing(compiled, plan, nodes, points, variations)
    with np.errstate(all="ignore"):
        scale, size, exactness, margins = probing.conditions()
        rows, row_sizes, cost = probing.rows(reached)
    idle, scale = margins > responses.IDLE * scale, np.fmax(scale, margins / responses.IDLE)
    given = compiled.derived("tolerances", lambda: _given_tolerances(compiled))
    tolerances = np.where(np.isnan(given), RELATIVE_TOLERANCE * np.concatenate([exactness, row_sizes]), given)
    of_conditions, of_rows = np.split(tolerances, [len(size)])
    return Scales(
        _watched(compiled, reached, hinted),
        points,
        scale,
        of_conditions,
        size,
        rows,
        of_rows,
        variations,
        cost,
        idle,
    )


def _given_tolerances(compiled: Compiled) -> np.ndarray:
    paths = [one.tolerance or np.nan for one in compiled.conditions]
    return np.array(paths + [row.tolerance or np.nan for row in compiled.boundary.rows])


def _has_hints(compiled: Compiled) -> bool:
    """Whether what was expected rests on anything but the problem itself. A free time is always guessed."""
    guessed = any(one.guess is not None for one in compiled.quantities)
    return guessed or bool(compiled.timeline.gaps) or not np.isnan(compiled.scales).all()


def _rounding(compiled: Compiled, plan: Plan) -> np.ndarray:
    first = compiled.layout.points(0.0, plan.states[0][0], plan.controls[0][0], plan.variables, 0.0)
    sizes = _ROUNDING * np.abs(compiled.origin + first)
    sizes[0] = 0
    return sizes


def _without_noise(compiled: Compiled, plan: Plan, is_real: np.ndarray) -> Plan:
    """Rounding errors in an entry that is not used would pass through the dynamics as sizes of others."""
    x, u = compiled.layout.x, compiled.layout.u
    centre = centres(compiled, plan.parameters).point
    first = np.where(np.isnan(initial := compiled.boundary_values(plan.parameters)[0]), centre[x], initial)
    return replace(
        plan,
        states=tuple(np.where(is_real[x], rows, first) for rows in plan.states),
        controls=tuple(np.where(is_real[u], rows, centre[u]) for rows in plan.controls),
    )


def _reached(compiled: Compiled, plan: Plan) -> np.ndarray:
    layout, centre = compiled.layout, centres(compiled, plan.parameters).point
    reached = np.zeros((len(plan.times), layout.size))
    for row, times, states, controls in zip(reached, plan.times, plan.states, plan.controls, strict=True):
        row[0], row[layout.x] = times[-1] - times[0], states.max(0) - states.min(0)
        row[layout.u] = np.abs(controls - centre[layout.u]).max(0)
    reached[:, layout.v] = np.abs(plan.variables - centre[layout.v])
    return _shared_by_unit(compiled, reached)


def _shared_by_unit(
    compiled: Compiled,
    sizes: np.ndarray,
) -> np.ndarray:
    """The components of a vector with one unit have one size."""
    sizes = sizes.copy()
    for one in compiled.quantities:
        if one.role != "parameter" and one.unit is not None:
            own = sizes[..., compiled.layout.group(one.role)][..., one.part]
            own[:] = own.max(-1, keepdims=True)
    return sizes
