"""The first plan: from the spec's guesses, or from an earlier result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile import shift
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import FAULTS, Compiled, HoldKind, Quantity, Stage
from ocpdsl.model import declarations
from ocpdsl.model.errors import ModelError
from ocpdsl.records import Plan

# A far bound stands for "no bound" if it is as large as 1e6 is, and this many times the near one. Units
# are the user's, so this is a convention. It only decides where a guess starts.
_IDLE_SIZE, _IDLE_RATIO = 5e5, 1e4
_ESCAPES = [sign * 10.0**power for power in (0, -1, 1, -2, 2, -3, 3, -6, 6) for sign in (1, -1)]


def first(compiled: Compiled, parameters: np.ndarray) -> Plan:
    plan = compiled.latest(
        "guess", parameters.tobytes(), lambda: following(compiled, parameters, compiled.quantities)
    )
    times, states, controls = (tuple(map(np.copy, own)) for own in (plan.times, plan.states, plan.controls))
    return Plan(times, states, controls, plan.variables.copy(), parameters)


def following(compiled: Compiled, parameters: np.ndarray, trusted: Sequence[Quantity]) -> Plan:
    """The first plan, with the guesses of these quantities and the defaults for the others."""
    layout, guessed = compiled.layout, compiled.timeline.guess
    initial, final = compiled.boundary_values(parameters)
    for state in compiled.having("state"):
        low, high = compiled.low[layout.x][state.part], compiled.high[layout.x][state.part]
        for end, value in ("initial", initial), ("final", final):
            what = f"the {end} value of state '{state.name}'"
            declarations.check_within(value[state.part], low, high, what, state.where)
    times = [node_times(stage, guessed, stage.fractions) for stage in compiled.stages]
    splits = np.cumsum([len(nodes) for nodes in times])[:-1]
    progress = (np.concatenate(times)[:, None] - guessed[0]) / (guessed[-1] - guessed[0])

    def filled(quantities: list[Quantity], group: slice, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        rows = start + progress * (end - start)
        for one in quantities:
            if one.guess is not None and one in trusted:
                rows[:, one.part] = (
                    one.guess if one.sampled else one.guess[0] + progress * np.diff(one.guess, axis=0)
                )
        return np.clip(rows, compiled.low[group], compiled.high[group])

    centre = centres(compiled, parameters).point
    neutral = _neutral(centre, compiled.low, compiled.high)
    start = np.where(np.isnan(initial), np.where(np.isnan(final), neutral[layout.x], final), initial)
    states = filled(compiled.having("state"), layout.x, start, np.where(np.isnan(final), start, final))
    controls = filled(compiled.having("control"), layout.u, centre[layout.u], centre[layout.u])
    variables = filled(compiled.having("variable"), layout.v, neutral[layout.v], neutral[layout.v])[0]
    for stage in compiled.stages:
        if (own := stage.lengths) is not None:
            variables[own] = np.minimum(stage.length_guess, compiled.high[layout.v][own])
    by_phase = (
        np.vstack([rows, rows[-1:]]) if stage.final_impulses.any() else rows
        for stage, rows in zip(compiled.stages, np.split(states, splits), strict=True)
    )
    plan = Plan(tuple(times), tuple(by_phase), tuple(np.split(controls, splits)), variables, parameters)
    _check_sets(compiled, plan)
    return _with_lifted_integrals(compiled, _within_domains(compiled, plan))


def node_times(stage: Stage, anchors: np.ndarray, fractions: np.ndarray | None) -> np.ndarray:
    own = anchors[stage.anchors]
    return own if fractions is None else own[0] * (1 - fractions) + own[1] * fractions


def anchors(compiled: Compiled, plan: Plan) -> np.ndarray:
    values = np.empty(len(compiled.timeline.low))
    for stage, times in zip(compiled.stages, plan.times, strict=True):
        values[stage.anchors] = times if stage.fractions is None else times[[0, -1]]
    return values


def node_points(compiled: Compiled, plan: Plan, phase: int) -> np.ndarray:
    """A point at each node of a phase."""
    times, controls = plan.times[phase], plan.controls[phase]
    return compiled.layout.points(
        times, plan.states[phase][: len(times)], controls, plan.variables, plan.parameters
    )


def effective_durations(stage: Stage, times: np.ndarray) -> np.ndarray:
    """For each control, the integral over the phase of a unit value in every interval."""
    count = len(times) - 1
    pulsed = np.where(
        stage.holds == HoldKind.PULSE,
        np.maximum(stage.pulses, stage.length_guess) * count,
        times[-1] - times[0],
    )
    return np.where(stage.holds == HoldKind.IMPULSE, count, pulsed)


def is_idle(far: Any, near: Any) -> Any:
    return np.greater(far, np.maximum(_IDLE_SIZE, _IDLE_RATIO * near)) | np.isinf(far)


def _neutral(centre: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The centre, or the middle of bounds that do not surround it, where a model is least often singular."""
    nearer = np.minimum(np.abs(low - centre), np.abs(high - centre))
    middle = ((low >= centre) | (high <= centre)) & ~is_idle(high - low, nearer)
    return np.where(middle, (np.where(middle, low, 0) + np.where(middle, high, 0)) / 2, centre)


def _check_sets(compiled: Compiled, plan: Plan) -> None:
    """Refuse a set that loses its meaning with these parameters, at a time that every plan passes."""
    for region in compiled.regions:
        if region.faults is None:
            continue
        condition, timeline = compiled.conditions[region.condition], compiled.timeline
        own = compiled.stages[condition.phase].anchors[
            {"start": [0, 0], "end": [-1, -1], None: [0, -1]}[condition.instant]
        ]
        first, last = compiled.window(condition, timeline.guess, plan.parameters)
        first, last = max(first, timeline.high[own[0]]), min(last, timeline.low[own[1]])
        is_timeless = not region.faults.jac_sparsity(0, 0).colind()[1]
        times = np.zeros(1) if is_timeless else np.linspace(first, last, 65) if first <= last else np.zeros(0)
        points = np.tile(node_points(compiled, plan, condition.phase)[0], (len(times), 1))
        points[:, 0] = times
        for row, fault in np.argwhere(compiled.kernel(region.faults)(points) > 0):
            when = "" if is_timeless else f" at time {compiled.time_text(times[row])}"
            raise ModelError(
                f"the set of the condition '{condition.name}' has {FAULTS[fault]}{when}. Check it.",
                condition.where,
            )


def _within_domains(compiled: Compiled, plan: Plan) -> Plan:
    """Move what nobody guessed, if the model cannot be evaluated there, as log(u) cannot at zero."""
    layout, movable = compiled.layout, np.zeros(compiled.layout.size, dtype=bool)
    for one in compiled.quantities:
        movable[layout.group(one.role)][one.part] = one.guess is None and one.role != "parameter"
    movable[layout.x] &= np.isnan(compiled.boundary_values(plan.parameters)).all(0)
    broken = _undefined(compiled, plan)
    movable &= broken
    if not movable.any():
        return plan
    room = (compiled.high - compiled.low)[movable]
    for step in _ESCAPES:
        offset = np.zeros(layout.size)
        offset[movable] = np.clip(step, -room / 4, room / 4)
        trial = shift.moved(compiled, plan, offset)
        points = np.vstack([node_points(compiled, trial, phase) for phase in range(len(plan.times))])
        is_allowed = ((compiled.low <= points) & (points <= compiled.high))[:, movable].all()
        if is_allowed and not _undefined(compiled, trial).any():
            return trial
    return plan


def _undefined(compiled: Compiled, plan: Plan) -> np.ndarray:
    """The entries of a point that feed a value which is not finite at some node."""
    found = np.zeros(compiled.layout.size, dtype=bool)
    for phase, stage in enumerate(compiled.stages):
        own = [one.stated.inner for one in compiled.conditions if one.phase == phase and not one.affine]
        points = node_points(compiled, plan, phase)
        for function in stage.rate, stage.integrands, *own:
            if (rows := ~np.isfinite(compiled.kernel(function)(points)).all(0)).any():
                found |= ca.DM(function.jac_sparsity(0, 0), 1).full()[rows].any(0)
    return found


def _with_lifted_integrals(compiled: Compiled, plan: Plan) -> Plan:
    lifted = compiled.boundary.lifted
    if not len(lifted):
        return plan
    totals = sum(
        np.trapezoid(compiled.kernel(stage.integrands)(node_points(compiled, plan, n)), plan.times[n], axis=0)
        for n, stage in enumerate(compiled.stages)
    )
    return replace(
        plan, variables=np.concatenate([plan.variables[: -len(lifted)], np.asarray(totals)[lifted]])
    )
