"""Faults that only show once the whole spec is known."""

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.compile.translate import Translator
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import Spec


def complete(spec: Spec) -> None:
    if not spec.having("state"):
        raise ModelError("the problem has no state. Declare one with `problem.state(...)`.", spec.where)
    if not spec.phases:
        raise ModelError(
            "the problem has no phase. Add one with `problem.phase(name, duration=...)`.", spec.where
        )
    for phase in spec.phases:
        for state in spec.having("state"):
            if state not in spec.rates and state not in phase.rates:
                raise ModelError(
                    f"state '{state.name}' has no dynamics in phase '{phase.name}'. Every state needs a "
                    "rate: add it to `problem.dynamics({...})`, or declare a constant with "
                    "`problem.variable`.",
                    state.where,
                )
    for rule in spec.phases[-1].jumps.values():
        raise ModelError(
            f"phase '{spec.phases[-1].name}' is the last, so nothing follows its jump. Add a phase after it, "
            "or put the change into the end condition.",
            rule.where,
        )


def sound(compiled: Compiled, translate: Translator) -> None:
    plan = guess.first(compiled, compiled.parameters)
    for index, stage in enumerate(compiled.stages):
        points = guess.node_points(compiled, plan, index)
        _check_spans(compiled, translate, index, points[0])
        for row in _with_bad_data(stage.rate, points):
            raise _bad_data(f"the rate of '{compiled.label('state', int(row))}'", stage.rate_lines[row])
        if stage.jump is not None and _with_bad_data(stage.jump, points):
            raise _bad_data(f"the jump of phase '{stage.name}'", stage.where)
        for integral in translate.spec.having("integral") if _with_bad_data(stage.integrands, points) else ():
            if _with_bad_data(translate.function("integrand", translate(integral.operand)), points):
                raise _bad_data("an integrand", integral.where)
        for condition in compiled.conditions:
            if condition.phase == index and _with_bad_data(condition.stated.inner, points):
                raise _bad_data(f"the condition '{condition.name}'", condition.where)
        _check_impulses(compiled, stage, points)
    boundary = compiled.boundary
    for row in _with_bad_data(
        boundary.stated, np.random.default_rng(0).random((3, boundary.stated.nnz_in(0)))
    ):
        raise _bad_data(f"'{boundary.rows[row].name}'", boundary.rows[row].where)


def _with_bad_data(function: ca.Function, points: np.ndarray) -> list[int]:
    """The outputs that are nowhere finite, if the graph holds a constant that is not."""
    constants = (n for n in range(function.n_instructions()) if function.instruction_id(n) == ca.OP_CONST)
    if all(np.isfinite(function.instruction_constant(n)) for n in constants):
        return []
    return np.flatnonzero(~np.isfinite(function(points.T).full()).any(1)).tolist()


def _bad_data(what: str, where: str) -> ModelError:
    return ModelError(f"{what} holds NaN or infinity. All data must be finite: check its numbers.", where)


def _check_spans(compiled: Compiled, translate: Translator, index: int, point: np.ndarray) -> None:
    """Refuse a flight or a drift that could leave the span of a model that it uses."""
    stage, timeline = compiled.stages[index], compiled.timeline
    conditions = [condition for condition in compiled.conditions if condition.phase == index]
    horizon = max((condition.drift.horizon for condition in conditions if condition.drift), default=0.0)
    functions = [stage.rate, stage.integrands, *(condition.stated.inner for condition in conditions)]
    for limit in translate.spec.time_limits:
        clock = translate.function("clock", translate(limit.expression))
        for time in timeline.low[stage.anchors[0]], timeline.high[stage.anchors[-1]] + horizon:
            probe = np.concatenate([[time], point[1:]])
            outside = not limit.low <= float(clock(probe)) <= limit.high
            if outside and not all(function(probe).is_regular() for function in functions):
                reach = f"reaches time {time:g}" + (" with its drifts" if horizon and time > point[0] else "")
                raise ModelError(
                    f"phase '{stage.name}' {reach}, outside {limit.what}, which covers {limit.low:g} to "
                    f"{limit.high:g} and is never extrapolated. Lengthen the span.",
                    limit.where,
                )


def _check_impulses(compiled: Compiled, stage: Stage, points: np.ndarray) -> None:
    """A Dirac delta only has a meaning in a rate that grows in proportion to it."""
    columns = compiled.layout.u.start + np.flatnonzero(stage.holds == HoldKind.IMPULSE)
    if not len(columns):
        return
    probes = np.repeat(points[len(points) // 2][None], 3, axis=0)
    probes[:, 1 : compiled.layout.u.start] += 1e-3
    probes[:, columns] = np.outer([0, 1, 2], np.random.default_rng(0).uniform(0.5, 1, len(columns)))
    none, single, double = stage.rate(probes.T).full().T
    size = np.abs(none) + np.abs(double)
    for row in np.flatnonzero(np.abs(double - 2 * single + none) > 1e-9 * size):
        raise ModelError(
            f"the rate of '{compiled.label('state', int(row))}' is not proportional to the impulse in phase "
            f"'{stage.name}'. An impulse may enter as u or |u|, times anything else; otherwise use a Pulse.",
            stage.rate_lines[row],
        )
