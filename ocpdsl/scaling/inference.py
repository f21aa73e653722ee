"""Infer the sizes of entries that a guess leaves at zero, from the conditions and the dynamics."""

import itertools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.kernels.kernel import MatrixKernel
from ocpdsl.records import Plan
from ocpdsl.scaling.responses import acting_time, spaced, violations

_PEAK = 4  # times the steady control that would cover a state's range: a real one must also turn and stop
_NOISE = 1e-13  # of the terms of a value: below this, it is their rounding
_FOUNDED = 3  # of the suggestions for a size come from the problem itself
_STEP = 0.1  # of a size, to probe the cost
_SMALL_GUESS = 1e3  # the factor by which a control may be expected to exceed its guess


def from_conditions(compiled: Compiled, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """How far each entry would have to move alone to meet a violated condition, and for a control or a
    variable, how far it could before it met a limit."""
    layout, width = compiled.layout, compiled.layout.u.stop
    demanded, allowed = np.zeros(layout.size), np.full(layout.size, np.inf)
    nodes = [guess.node_points(compiled, plan, phase)[[0, -1]] for phase in range(len(plan.times))]
    magnitudes = np.abs(np.vstack(nodes) + compiled.origin).max(0)

    def note(entries: np.ndarray, value: float, slopes: np.ndarray) -> None:
        if abs(value) < _NOISE * (slopes @ magnitudes[entries]):
            return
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


def completed(
    compiled: Compiled, plan: Plan, known: np.ndarray, limit: np.ndarray, seeds: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes with their zeros filled in, and which of them rest on a seed.

    Each round reaches one link further along the chain from controls to states. Where nothing in the problem
    suggests a size, the seeds are tried in turn, for controls first. Otherwise a limit only lowers a size.
    """
    layout, sizes = compiled.layout, known
    decisions, controls, seeded = np.zeros((3, layout.size), dtype=bool)
    decisions[1 : layout.v.stop], controls[layout.u] = True, True
    while True:
        needed, reached = _needed_and_reached(compiled, plan, sizes)
        needed[controls] *= _PEAK
        between = np.where(reached > 0, np.sqrt(needed * reached), needed)
        inferred = np.minimum(np.where(np.isfinite(needed), between, reached), limit)
        missing = decisions & (sizes == 0)
        for rank, found in enumerate(_suggestions(compiled, plan, sizes, inferred, controls, seeds)):
            if (new := missing & np.isfinite(found) & (found > 0)).any():
                sizes = np.where(new, np.minimum(found, limit), sizes)
                seeded |= new & (seeded.any() or rank >= _FOUNDED)
                break
        if not new.any() or not (missing & ~new).any():
            break
    # A small guess for a control says little about how large it will be.
    return np.where(controls & ~seeded, np.clip(inferred, sizes, _SMALL_GUESS * sizes), sizes), seeded


def _suggestions(
    compiled: Compiled,
    plan: Plan,
    sizes: np.ndarray,
    inferred: np.ndarray,
    controls: np.ndarray,
    seeds: tuple[np.ndarray, ...],
) -> Iterator[np.ndarray]:
    """The best first."""
    yield inferred
    yield _in_step(compiled, plan, sizes)
    yield of_siblings(compiled, sizes)
    yield from (np.where(controls, seed, 0) for seed in seeds)
    yield from seeds


def of_siblings(compiled: Compiled, sizes: np.ndarray) -> np.ndarray:
    """The largest size in each entry's vector."""
    siblings = sizes.copy()
    for one in compiled.quantities:
        own = siblings[compiled.layout.group(one.role)][one.part]
        own[:] = own.max()
    return siblings


def balance(compiled: Compiled, plan: Plan, sizes: np.ndarray) -> float | None:
    """The factor on these sizes at which the cost's curvature undoes what its slope gains, if it has both."""
    layout, entries = compiled.layout, np.flatnonzero(sizes)
    moves = np.diag(sizes)[entries] * _STEP
    moves = np.vstack([np.zeros(layout.size), moves, -moves, 2 * moves, -2 * moves])
    ends, integrals = [], np.zeros((len(moves), compiled.stages[0].integrands.nnz_out(0)))
    for phase, stage in enumerate(compiled.stages):
        nodes = guess.node_points(compiled, plan, phase)
        points = nodes[spaced(len(nodes), 3)] + moves[:, None]
        rates = compiled.kernel(stage.integrands)(points.reshape(-1, layout.size))
        integrals += acting_time(stage, nodes[:, 0]) * rates.reshape(len(moves), 3, -1).mean(1)
        ends += [points[:, 0, : layout.u.stop], points[:, -1, : layout.u.stop]]
    ends[0] = ends[0] - moves[:, : layout.u.stop]  # so that a distance covered counts
    inputs = np.hstack([*ends, points[:, 0, layout.u.stop :], integrals])
    costs = compiled.kernel(compiled.boundary.stated)(inputs)[:, 0]
    ahead, behind, far_ahead, far_behind = (costs[1:] - costs[0]).reshape(4, -1)
    # A norm grows in proportion, so it cancels in the bend, and a square does not.
    noise, gains = _NOISE * np.abs(costs[1:]).reshape(4, -1).max(0), np.abs(ahead - behind) / 2
    slope, bend = gains[gains > noise].sum(), (far_ahead + far_behind - 2 * (ahead + behind)).sum() / 4
    if not bend > noise.max():
        return None
    return max(slope / bend, 1e-12) * _STEP if slope > 0 else None


def _in_step(compiled: Compiled, plan: Plan, sizes: np.ndarray) -> np.ndarray:
    """How far each entry must move to match the others in some affine sum of the problem."""
    slopes, found = np.abs(centres(compiled, plan.parameters).slopes[:, 1:]), np.zeros(len(sizes))
    others = (slopes * sizes[1 : compiled.layout.v.stop]).max(1, keepdims=True, initial=0)
    found[1 : compiled.layout.v.stop] = np.where(others > 0, others / slopes, np.inf).min(0, initial=np.inf)
    return found


def _needed_and_reached(compiled: Compiled, plan: Plan, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How large each entry must be to move a state of known size, and how far each state's rate takes it."""
    layout, centre = compiled.layout, centres(compiled, plan.parameters).point
    needed, reached = np.full(layout.size, np.inf), np.zeros(layout.size)
    shakes = compiled.derived("shakes", lambda: np.random.default_rng(0).uniform(0.02, 0.1, (9, layout.size)))
    for phase, stage in enumerate(compiled.stages):
        nodes, duration = (
            guess.node_points(compiled, plan, phase),
            plan.times[phase][-1] - plan.times[phase][0],
        )
        points = nodes[spaced(len(nodes), len(shakes))]
        spans = np.full(layout.v.stop, duration)
        spans[layout.u] = guess.effective_durations(stage, plan.times[phase])
        # Move off the guess, where slopes often vanish by symmetry.
        shake = shakes * np.where(points > centre, -1, 1) * sizes
        shake[:, layout.u] *= 5
        points[:, 1 : layout.v.stop] += shake[:, 1 : layout.v.stop]
        points = np.clip(points, compiled.low, compiled.high)
        points[:, layout.u] *= np.where(stage.holds >= HoldKind.PULSE, spans[layout.u] / duration, 1)
        rate = compiled.smooth(stage.rate)
        rates, jacobians = _magnitudes(rate.values(points)), _magnitudes(rate.jacobians(points))
        # The cosine of a right angle is 6e-17, which says nothing about how far a state moves.
        rates[
            rates < _NOISE * (jacobians @ np.abs(points + compiled.origin)[:, : layout.v.stop, None])[..., 0]
        ] = 0
        travel, slopes = duration * rates.mean(0), np.sort(jacobians, axis=0)[len(points) // 2] * spans
        change = np.tile(np.where(sizes[layout.x] > 0, sizes[layout.x], np.inf)[:, None], layout.v.stop)
        change[:, layout.u] += np.outer(travel, stage.holds != HoldKind.IMPULSE)
        needed[: layout.v.stop] = np.fmin(needed[: layout.v.stop], (change / slopes).min(0))
        reached[layout.x] += travel
    return needed, reached


def _magnitudes(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), np.abs(values), 0)
