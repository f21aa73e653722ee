"""Infer the sizes of entries that a guess leaves at zero, from the conditions and the dynamics."""

import itertools

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.records import Plan
from ocpdsl.scaling.responses import violations


def from_conditions(compiled: Compiled, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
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
                value = violations(compiled, form, point[None])[0]
                slopes = np.abs(compiled.smooth(form.inner).jacobians(point[None])[0]).max(0)
                note(np.arange(layout.v.stop), abs(value) if condition.equality else value, slopes)
    boundary = compiled.boundary
    ends = np.concatenate([np.ravel([own[:, :width] for own in nodes]), plan.variables, plan.parameters])
    stated = np.append(ends, np.zeros(boundary.stated.nnz_in(0) - len(ends)))
    if any(row.affine for row in boundary.rows[1:]):
        entries = np.append(np.tile(np.arange(width), 2 * len(nodes)), np.arange(width, layout.v.stop))
        values = compiled.kernel(boundary.stated)(stated[None])[0]
        slopes = compiled.derived("end slopes", lambda: _end_slopes(compiled))(stated[None])[0]
        slopes = np.nan_to_num(np.abs(slopes[:, : len(entries)]))
        for row, value, own in zip(boundary.rows[1:], values[1:], slopes[1:], strict=True):
            if row.affine:
                note(entries, abs(value) if row.equality else max(value, 0), own)
    return demanded, allowed


def _end_slopes(compiled: Compiled) -> MatrixKernel:
    inputs = ca.SX.sym("inputs", compiled.boundary.stated.nnz_in(0))
    return MatrixKernel("end_slopes", inputs, ca.jacobian(compiled.boundary.stated(inputs), inputs))


def from_dynamics(
    compiled: Compiled, plan: Plan, sizes: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes with their zeros filled in, and what the dynamics suggest for every entry.

    Each round reaches one link further along the chain from controls to states.
    """
    layout = compiled.layout
    decisions = slice(1, layout.v.stop)
    for _ in range(layout.states + 2):
        needed, reached = _needed_and_reached(compiled, plan, sizes)
        inferred = np.where(np.isfinite(needed) & (reached > 0), np.sqrt(needed * reached), needed)
        # A bound is the best guide to a control, unless it is only there to keep the solver sane.
        inferred[layout.u] = np.where(limit > 100 * needed, needed, limit)[layout.u]
        found = np.minimum(np.where(np.isfinite(inferred), inferred, reached), limit)
        missing = sizes == 0
        if not (found[decisions][missing[decisions]] > 0).any():
            found = np.where(np.isfinite(limit), limit, 0)
        sizes = np.where(missing & np.isfinite(found), found, sizes)
        if sizes[decisions].all():
            break
    return sizes, inferred


def _needed_and_reached(compiled: Compiled, plan: Plan, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
