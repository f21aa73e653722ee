"""The first plan: from the spec's guesses, or from an earlier result."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind, Quantity, Stage
from ocpdsl.model import declarations
from ocpdsl.records import Plan


def first(compiled: Compiled, parameters: np.ndarray) -> Plan:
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
            if one.guess is not None:
                rows[:, one.part] = (
                    one.guess if one.sampled else one.guess[0] + progress * np.diff(one.guess, axis=0)
                )
        return np.clip(rows, compiled.low[group], compiled.high[group])

    neutral = _neutral(compiled.low, compiled.high)
    start = np.where(np.isnan(initial), np.where(np.isnan(final), neutral[layout.x], final), initial)
    states = filled(compiled.having("state"), layout.x, start, np.where(np.isnan(final), start, final))
    zero = np.zeros(layout.controls)
    controls = filled(compiled.having("control"), layout.u, zero, zero)
    variables = filled(compiled.having("variable"), layout.v, neutral[layout.v], neutral[layout.v])[0]
    by_phase = (
        np.vstack([rows, rows[-1:]]) if stage.final_impulses.any() else rows
        for stage, rows in zip(compiled.stages, np.split(states, splits), strict=True)
    )
    plan = Plan(tuple(times), tuple(by_phase), tuple(np.split(controls, splits)), variables, parameters)
    return _with_lifted_integrals(compiled, plan)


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
    pulsed = np.where(stage.holds == HoldKind.PULSE, stage.pulses * count, times[-1] - times[0])
    return np.where(stage.holds == HoldKind.IMPULSE, count, pulsed)


def _neutral(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Zero, or the middle of bounds that do not surround it, where a model is least likely to be singular."""
    middle = np.isfinite(low) & np.isfinite(high) & ((low >= 0) | (high <= 0))
    return (np.where(middle, low, 0) + np.where(middle, high, 0)) / 2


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
