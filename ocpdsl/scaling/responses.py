"""How much conditions and boundary rows change as their inputs range over their sizes, found by probing."""

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, Condition, Form, HoldKind, Stage
from ocpdsl.geometry.shapes import Obstacle, violation
from ocpdsl.kernels import graph
from ocpdsl.records import Plan

_PROBE = 1e-2  # the share of its scale by which an input moves, to see how much a condition answers
_SHAKE = 0.1  # the same for an integrand
_TIGHTEST = 1e-3  # of a constant: beyond this, its tolerance would be lost in the error of integration


def of_condition(
    compiled: Compiled, condition: Condition, nodes: list[np.ndarray], sizes: np.ndarray
) -> tuple[float, float, float]:
    """How much it changes as its inputs range over their sizes, its own size, and that of its tolerance."""
    reference = abs(compiled.kernel(condition.reference)(nodes[0][:1, compiled.layout.v.stop :])[0, 0])
    scale, size = _probed(compiled, condition, nodes[condition.phase], sizes[condition.phase], reference)
    if condition.equality or not reference or not condition.uses[compiled.layout.x].any():
        return scale, size, size
    # A planet's radius says nothing about how closely a landing must keep above it.
    furthest = np.abs(violations(compiled, condition.stated, np.vstack(nodes))).max()
    share = float(np.fmin(np.maximum(10 * furthest, _TIGHTEST * max(size, scale)) / size, 1))
    return share * scale, size, share * size


def _probed(
    compiled: Compiled, condition: Condition, nodes: np.ndarray, sizes: np.ndarray, reference: float
) -> tuple[float, float]:
    if condition.is_bound:
        return _sized(sizes[condition.uses].max(), reference, affine=True)
    form = condition.parts[0] if len(condition.parts) == 1 else condition.stated
    nearest = np.argmax(np.nan_to_num(violations(compiled, form, nodes), nan=-np.inf))
    centres = nodes[np.append(np.linspace(0, len(nodes) - 1, 7).astype(int), nearest)]
    inputs = 1 + np.flatnonzero(condition.uses[1 : compiled.layout.v.stop])
    moves = np.diag(_PROBE * sizes)[inputs]
    probes = centres[:, None] + np.vstack([np.zeros(len(sizes)), moves, -moves])
    values = violations(compiled, form, probes.reshape(-1, len(sizes))).reshape(len(centres), -1)
    responses = _responses(values.T, _is_continuous(form.inner))
    is_set = isinstance(form.shape, Obstacle)
    scale, size = _sized(responses[-1], reference, condition.affine and not is_set)
    if is_set and reference:
        return scale, size
    # Neither a steep spot nor a huge constant may loosen the tolerance.
    ceiling = (10 if reference else 1) * np.median(responses)
    return scale, min(size, ceiling or size)


def of_rows(
    compiled: Compiled, plan: Plan, nodes: list[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `of_condition`, for every row of the boundary."""
    boundary = compiled.boundary
    centre, steps = _row_inputs(compiled, plan, nodes, sizes)
    used = np.unique(np.array(boundary.stated.jac_sparsity(0, 0).get_col(), dtype=int))
    moves = np.zeros((len(used), len(steps)))
    moves[np.arange(len(used)), used] = _PROBE * steps[used]
    values = compiled.kernel(boundary.stated)(np.vstack([centre, centre + moves, centre - moves]))
    responses = _responses(values, _is_continuous(boundary.stated))
    references = np.abs(compiled.kernel(boundary.reference)(plan.parameters[None])[0])
    references[0] = 0  # a constant in the objective changes nothing
    found = np.array(
        [
            _sized(response, reference, row.affine)
            for response, reference, row in zip(responses, references, boundary.rows, strict=True)
        ]
    )
    return found[:, 0], found[:, 1]


def _row_inputs(
    compiled: Compiled, plan: Plan, nodes: list[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's inputs in a plan, and their sizes: the phases' ends, the constants, the integrals."""
    layout = compiled.layout
    ends = np.array([points[[0, -1], : layout.u.stop] for points in nodes])
    ends[:, 1, layout.x] = [states[-1] for states in plan.states]
    end_sizes = np.repeat(sizes[:, : layout.u.stop], 2, axis=0)
    totals, total_sizes = _integrals(compiled, nodes, sizes)
    return (
        np.concatenate([ends.ravel(), plan.variables, plan.parameters, totals]),
        np.concatenate([end_sizes.ravel(), sizes[0, layout.v], np.zeros(layout.parameters), total_sizes]),
    )


def _integrals(
    compiled: Compiled, nodes: list[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rough values of the integrals, and how much they change as the decisions range over their sizes."""
    decisions = slice(1, compiled.layout.v.stop)
    totals, changes = np.zeros((2, compiled.stages[0].integrands.nnz_out(0)))
    for stage, own, size in zip(compiled.stages, nodes, sizes, strict=True):
        points = own[np.linspace(0, len(own) - 1, 17).astype(int)]
        signs = np.random.default_rng(0).choice([-1, 1], points.shape)
        shaken = points.copy()
        shaken[:, decisions] += (_SHAKE * size * signs)[:, decisions]
        span = _acting_time(stage, own[:, 0])
        plain, moved = (compiled.kernel(stage.integrands)(rows) for rows in (points, shaken))
        totals += span * np.nan_to_num(plain).mean(0)
        changes += span * np.nan_to_num(np.abs(moved - plain)).mean(0) / _SHAKE
    return totals, changes


def _acting_time(stage: Stage, times: np.ndarray) -> float:
    """For how long a phase's controls feed its integrals."""
    spans, duration = guess.effective_durations(stage, times), np.ptp(times)
    if (stage.holds == HoldKind.IMPULSE).any():
        return spans.max()
    return min(duration, spans.max(initial=0) or duration)


def _is_continuous(function: ca.Function) -> bool:
    return not graph.operations(function) & graph.STEPS


def _responses(values: np.ndarray, continuous: bool) -> np.ndarray:
    """From values at a centre, then at a probe each way along every input, the largest change per scale.

    Where there may be a step, the gentler of the two ways counts.
    """
    changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).reshape(2, -1, values.shape[1])
    return np.where(continuous, changes.max(0), changes.min(0)).max(0, initial=0) / _PROBE


def violations(compiled: Compiled, form: Form, points: np.ndarray) -> np.ndarray:
    inner = compiled.kernel(form.inner)(points)
    return violation(form.shape.plane(inner), inner, None)


def _sized(response: float, reference: float, affine: bool) -> tuple[float, float]:
    """The scale, and the size that sets the tolerance: the stated constant, unless that is negligible."""
    response = response if np.isfinite(response) else 0.0
    floor = 1e-3 * response if affine else 0.0
    size = max(reference, floor) if reference > 1e-12 * response else response
    return max(response, size) or 1.0, size or 1.0
