"""Typical sizes of decisions and conditions, and the tolerances that follow from them.

Every size comes from the problem's own numbers, so a change of units changes it in step.
"""

import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile import graph, guess
from ocpdsl.compile.compiled import Compiled, Condition, Form, HoldKind
from ocpdsl.compile.kernel import MatrixKernel
from ocpdsl.compile.shapes import Obstacle, violation
from ocpdsl.records import Plan

RELATIVE_TOLERANCE = 1e-5
_OVERSTATED = 100
_PROBE = 1e-2  # the share of its scale by which an input moves, to see how much a condition answers


@dataclass(frozen=True)
class Scales:
    hinted: np.ndarray  # as `points`, before hints that overstate the plan are cut down
    points: np.ndarray  # for each phase, the size of each entry of a point; time has the phase's duration
    conditions: np.ndarray
    tolerances: np.ndarray
    sizes: np.ndarray  # of each condition's set or constant, or else its scale
    rows: np.ndarray  # of `Boundary.rows`
    row_tolerances: np.ndarray

    @property
    def overall(self) -> np.ndarray:
        return self.points.max(0)


def expected(compiled: Compiled, plan: Plan, known: np.ndarray | None = None) -> np.ndarray:
    """Sizes for each phase from a guess and the user's scales, or else from `known` ones.

    What those leave at zero is inferred through the dynamics.
    """
    layout = compiled.layout
    peaks = _peaks(compiled, plan)
    hints = compiled.scales if known is None else np.full(layout.size, np.nan)
    known = peaks.max(0) if known is None else known.copy()
    known[layout.x] = np.fmax(
        known[layout.x], np.fmax.reduce(np.abs(compiled.boundary_values(plan.parameters)))
    )
    sides = np.abs([compiled.low, compiled.high])
    limit = np.where(np.isfinite(sides).all(0), sides.max(0), np.inf)
    if not known[1 : layout.v.stop].all():
        demanded, allowed = _from_conditions(compiled, plan)
        known, limit = np.where(known > 0, known, demanded), np.where(np.isfinite(limit), limit, allowed)
    sizes = _shared_by_unit(compiled, np.where(np.isnan(hints), known, hints))
    decisions, given = slice(1, layout.v.stop), sizes > 0
    with np.errstate(all="ignore"):
        for _ in range(layout.states + 2):
            needed, reached = _through_dynamics(compiled, plan, sizes)
            inferred = np.where(np.isfinite(needed) & (reached > 0), np.sqrt(needed * reached), needed)
            missing = sizes == 0
            # A bound is the best guide to a control, unless it is only there to keep the solver sane.
            inferred[layout.u] = np.where(limit > 100 * needed, needed, limit)[layout.u]
            found = np.minimum(np.where(np.isfinite(inferred), inferred, reached), limit)
            if not (found[decisions][missing[decisions]] > 0).any():
                found = np.where(np.isfinite(limit), limit, 0)
            sizes = np.where(missing & np.isfinite(found), found, sizes)
            if sizes[decisions].all():
                break
        # A small guess for a control says little about how large it will be.
        raised = np.fmin(np.fmin(inferred, limit), np.where(np.isfinite(inferred), 1e3, 1) * sizes)
        sizes[layout.u] = np.where(np.isnan(hints), np.fmax(sizes, raised), sizes)[layout.u]
    sizes = _shared_by_unit(compiled, sizes, only_missing=True)
    sizes = np.where(sizes > 0, sizes, np.where(np.isfinite(sides), sides, 0).max(0))
    sizes[sizes == 0] = 1.0
    by_phase = np.tile(sizes, (len(peaks), 1))
    by_phase[:, layout.x] = np.where(given, np.fmax(peaks, 0.03 * sizes), sizes)[:, layout.x]
    return by_phase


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
        own = expected(compiled, plan, reached * (reached > 1e-6 * hinted.max(0)))
        points = np.minimum(hinted, _OVERSTATED * own.max(0))
    nodes = [guess.node_points(compiled, plan, phase) for phase in range(len(points))]
    with np.errstate(all="ignore"):
        found = [
            _of_condition(compiled, one, nodes[one.phase], points[one.phase]) for one in compiled.conditions
        ]
        scale, size = np.reshape(found, (-1, 2)).T
        rows, row_sizes = _of_rows(compiled, plan, nodes, points)
    given = [one.tolerance or np.nan for one in (*compiled.conditions, *compiled.boundary.rows)]
    tolerances = np.where(np.isnan(given), RELATIVE_TOLERANCE * np.concatenate([size, row_sizes]), given)
    return Scales(hinted, points, scale, tolerances[: len(size)], size, rows, tolerances[len(size) :])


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
            if only_missing or quantity.unit is not None:
                own[(own == 0) | (not only_missing)] = own.max()
    return sizes


def _from_conditions(compiled: Compiled, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """How far each entry would have to move alone to meet a violated condition, and for a control or a
    variable, how far it could before it met a limit."""
    layout, width = compiled.layout, compiled.layout.u.stop
    demanded, allowed = np.zeros(layout.size), np.full(layout.size, np.inf)
    nodes = [guess.node_points(compiled, plan, phase)[[0, -1]] for phase in range(len(plan.times))]

    def note(entries: np.ndarray, value: float, slopes: np.ndarray) -> None:
        entries, distances = entries[slopes > 0], abs(value) / slopes[slopes > 0]
        if value > 0:
            np.fmax.at(demanded, entries, distances)
        elif value < 0:
            np.fmin.at(allowed, entries[entries >= layout.u.start], distances[entries >= layout.u.start])

    for condition in compiled.conditions:
        if condition.affine and not condition.is_bound:
            for form, point in itertools.product(condition.parts, nodes[condition.phase]):
                value = _violations(compiled, form, point[None])[0]
                slopes = np.abs(compiled.smooth(form.inner).jacobians(point[None])[0]).max(0)
                note(np.arange(layout.v.stop), abs(value) if condition.equality else value, slopes)
    boundary = compiled.boundary
    ends = np.concatenate([np.ravel([own[:, :width] for own in nodes]), plan.variables, plan.parameters])
    stated = np.append(ends, np.zeros(boundary.stated.nnz_in(0) - len(ends)))
    if any(row.affine for row in boundary.rows[1:]):
        entries = np.append(np.tile(np.arange(width), 2 * len(nodes)), np.arange(width, layout.v.stop))
        values, slopes = (
            compiled.kernel(boundary.stated)(stated[None])[0],
            compiled.derived("end slopes", lambda: _end_slopes(compiled))(stated[None])[0],
        )
        for row, value, own in list(zip(boundary.rows, values, np.nan_to_num(np.abs(slopes)), strict=True))[
            1:
        ]:
            note(entries, (abs(value) if row.equality else max(value, 0)) * row.affine, own[: len(entries)])
    return demanded, allowed


def _end_slopes(compiled: Compiled) -> MatrixKernel:
    inputs = ca.SX.sym("inputs", compiled.boundary.stated.nnz_in(0))
    return MatrixKernel("end_slopes", inputs, ca.jacobian(compiled.boundary.stated(inputs), inputs))


def _through_dynamics(compiled: Compiled, plan: Plan, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How large each entry must be to move a state of known size, and how far each state's rate takes it."""
    layout, random = compiled.layout, np.random.default_rng(0)
    needed, reached = np.full(layout.size, np.inf), np.zeros(layout.size)
    for phase, stage in enumerate(compiled.stages):
        nodes, duration = guess.node_points(compiled, plan, phase), np.ptp(plan.times[phase])
        points = nodes[np.linspace(0, len(nodes) - 1, 9).astype(int)]
        spans = np.full(layout.v.stop, duration)
        spans[layout.u] = guess.effective_durations(stage, plan.times[phase])
        # Move off the guess, where slopes often vanish by symmetry.
        shake = random.uniform(0.02, 0.1, points.shape) * np.where(points > 0, -1, 1) * sizes
        shake[:, layout.u] *= 5
        points[:, 1 : layout.v.stop] += shake[:, 1 : layout.v.stop]
        points = np.clip(points, compiled.low, compiled.high)
        points[:, layout.u] *= np.where(stage.holds >= HoldKind.PULSE, spans[layout.u] / duration, 1)
        rate = compiled.smooth(stage.rate)
        travel = duration * np.nan_to_num(np.abs(rate.values(points)), posinf=0).mean(0)
        slopes = np.median(np.nan_to_num(np.abs(rate.jacobians(points)), posinf=0), axis=0) * spans
        change = np.tile(np.where(sizes[layout.x] > 0, sizes[layout.x], np.inf)[:, None], layout.v.stop)
        change[:, layout.u] += np.outer(travel, stage.holds != HoldKind.IMPULSE)
        needed[: layout.v.stop] = np.fmin(needed[: layout.v.stop], (change / slopes).min(0))
        reached[layout.x] += travel
    return needed, reached


def _of_condition(
    compiled: Compiled, condition: Condition, nodes: np.ndarray, sizes: np.ndarray
) -> tuple[float, float]:
    """How much it changes as its inputs range over their sizes, and the size that sets its tolerance."""
    reference = abs(compiled.kernel(condition.reference)(nodes[:1, compiled.layout.v.stop :])[0, 0])
    if condition.is_bound:
        return _sized(sizes[condition.uses].max(), reference, True)
    form = condition.parts[0] if len(condition.parts) == 1 else condition.stated
    nearest = np.argmax(np.nan_to_num(_violations(compiled, form, nodes), nan=-np.inf))
    centres = nodes[np.append(np.linspace(0, len(nodes) - 1, 7).astype(int), nearest)]
    inputs = 1 + np.flatnonzero(condition.uses[1 : compiled.layout.v.stop])
    moves = np.diag(_PROBE * sizes)[inputs]
    probes = centres[:, None] + np.vstack([np.zeros(len(sizes)), moves, -moves])
    values = _violations(compiled, form, probes.reshape(-1, len(sizes))).reshape(len(centres), -1)
    responses, is_set = (
        _responses(values.T, not graph.operations(form.inner) & graph.STEPS),
        isinstance(form.shape, Obstacle),
    )
    scale, size = _sized(responses[-1], reference, condition.affine and not is_set)
    # Neither a steep spot nor a huge constant may loosen the tolerance.
    return scale, size if is_set and reference else min(
        size, (10 if reference else 1) * np.median(responses) or size
    )


def _responses(values: np.ndarray, continuous: bool) -> np.ndarray:
    """From values at a centre, then at a probe each way along every input, the largest change per scale.

    Where there may be a step, the gentler of the two ways counts.
    """
    changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).reshape(2, -1, values.shape[1])
    return np.where(continuous, changes.max(0), changes.min(0)).max(0, initial=0) / _PROBE


def _violations(compiled: Compiled, form: Form, points: np.ndarray) -> np.ndarray:
    inner = compiled.kernel(form.inner)(points)
    return violation(form.shape.plane(inner), inner, None)


def _sized(response: float, reference: float, affine: bool) -> tuple[float, float]:
    response = response if np.isfinite(response) else 0.0
    size = max(reference, 1e-3 * response * affine) if reference > 1e-12 * response else response
    return max(response, size) or 1.0, size or 1.0


def _of_rows(
    compiled: Compiled, plan: Plan, nodes: list[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    layout, boundary = compiled.layout, compiled.boundary
    instants = np.array([points[[0, -1], : layout.u.stop] for points in nodes])
    instants[:, 1, layout.x] = [states[-1] for states in plan.states]
    totals, spreads = np.zeros((2, compiled.stages[0].integrands.nnz_out(0)))
    for stage, points, size in zip(compiled.stages, nodes, sizes, strict=True):
        duration = np.ptp(points[:, 0])
        points = points[np.linspace(0, len(points) - 1, 17).astype(int)]
        shaken = points + 0.1 * size * np.random.default_rng(0).choice([-1, 1], points.shape) * (
            np.arange(layout.size) > 0
        )
        shaken[:, layout.v.stop :] = plan.parameters
        spans = guess.effective_durations(stage, nodes[compiled.stages.index(stage)][:, 0])
        span = (
            min(duration, spans.max(initial=0) or duration)
            if (stage.holds != HoldKind.IMPULSE).all()
            else spans.max()
        )
        plain, moved = (compiled.kernel(stage.integrands)(rows) for rows in (points, shaken))
        totals += span * np.nan_to_num(plain).mean(0)
        spreads += span * np.nan_to_num(np.abs(moved - plain)).mean(0) / 0.1
    centre = np.concatenate([instants.ravel(), plan.variables, plan.parameters, totals])
    steps = [
        np.repeat(sizes[:, : layout.u.stop], 2, axis=0).ravel(),
        sizes[0, layout.v],
        0 * plan.parameters,
        spreads,
    ]
    steps = np.concatenate(steps)
    used = np.unique(np.array(boundary.stated.jac_sparsity(0, 0).get_col(), dtype=int))
    moves = np.zeros((len(used), len(steps)))
    moves[np.arange(len(used)), used] = _PROBE * steps[used]
    values = compiled.kernel(boundary.stated)(np.vstack([centre, centre + moves, centre - moves]))
    responses = _responses(values, not graph.operations(boundary.stated) & graph.STEPS)
    references = np.abs(compiled.kernel(boundary.reference)(plan.parameters[None])[0])
    references[0] = 0  # a constant in the objective changes nothing
    found = [_sized(*one, row.affine) for *one, row in zip(responses, references, boundary.rows, strict=True)]
    return np.array(found)[:, 0], np.array(found)[:, 1]
