"""Other places to start from: an earlier result, a flight, or a random variation."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.centres import centres
from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.model.errors import ModelError
from ocpdsl.records import Plan, Result
from ocpdsl.scaling import scales
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Shot
from ocpdsl.shooting.tape import Accuracy, IntegrationFailure
from ocpdsl.solving import choices
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.verification.flight import Flight, FlightError


def from_result(compiled: Compiled, parameters: np.ndarray, result: Result) -> Plan:
    """The earlier plan itself where it fits this problem; otherwise its paths by name, stretched in time."""
    first = guess.first(compiled, parameters)
    declared = [one for one in compiled.quantities if one.role != "parameter"]
    shared = [
        one
        for one in declared
        if one.name in result.series
        and result.series[one.name].values.shape[1] == one.part.stop - one.part.start
    ]
    if not shared:
        raise ModelError(
            f"the guess, a solution of '{result.name}', shares no state or control with this problem "
            "by name and size."
        )
    if _fits(compiled, first, result):
        old = result.plan
        times = [
            nodes
            if stage.refinable or stage.fractions is None
            else np.linspace(nodes[0], nodes[-1], len(nodes))
            for stage, nodes in zip(compiled.stages, old.times, strict=True)
        ]
        return Plan(tuple(times), old.states, old.controls, old.variables, parameters)
    stretch = np.ptp(result.times) / (first.times[-1][-1] - first.times[0][0])
    for one in shared:
        series = result.series[one.name]
        if one.role == "variable":
            first.variables[one.part] = series.values[0]
            continue
        known_times, known = series.times, series.values
        if series.flown is not None and one.role == "state" and result.ok:
            known_times, known = result.flown_times, series.flown
        if not len(known_times):
            continue
        tables = first.states if one.role == "state" else first.controls
        for nodes, rows in zip(first.times, tables, strict=True):
            at = result.times[0] + stretch * (np.append(nodes, nodes[-1])[: len(rows)] - first.times[0][0])
            rows[:, one.part] = np.column_stack(
                [np.interp(at, known_times, column) for column in np.transpose(known)]
            )
    return first


def belongs(compiled: Compiled, result: Result) -> bool:
    """Whether a result's plan is one for this problem, at its fixed times."""
    plan, timeline = result.plan, compiled.timeline
    if plan.parameters.shape != compiled.parameters.shape or not _fits(
        compiled, guess.first(compiled, plan.parameters), result
    ):
        return False
    anchors = guess.anchors(compiled, plan)
    return bool(np.allclose(anchors, np.clip(anchors, timeline.low, timeline.high), rtol=1e-9, atol=0))


def _fits(compiled: Compiled, first: Plan, result: Result) -> bool:
    old = result.plan
    declared = [
        (one.name, one.role, one.part.stop - one.part.start)
        for one in compiled.quantities
        if one.role != "parameter"
    ]
    return (
        declared
        == [
            (one.name, one.role, one.values.shape[1])
            for one in result.series.values()
            if one.role != "parameter"
        ]
        and len(old.times) == len(first.times)
        and old.variables.shape == first.variables.shape
        and all(
            (stage.refinable or len(old.times[n]) == len(first.times[n]))
            and len(old.states[n]) - len(old.times[n]) == len(first.states[n]) - len(first.times[n])
            for n, stage in enumerate(compiled.stages)
        )
    )


def coarsened(compiled: Compiled, plan: Plan) -> Plan:
    """Refinement ends by doubling the mesh. Undo that, or each re-solve would double it again."""
    kept = [_every_other(stage, times) for stage, times in zip(compiled.stages, plan.times, strict=True)]
    states = (
        np.vstack([rows[keep], rows[len(nodes) :]])
        for rows, keep, nodes in zip(plan.states, kept, plan.times, strict=True)
    )
    times, controls = (
        tuple(rows[keep] for rows, keep in zip(table, kept, strict=True))
        for table in (plan.times, plan.controls)
    )
    return replace(plan, times=times, states=tuple(states), controls=controls)


def _every_other(stage: Stage, times: np.ndarray) -> np.ndarray:
    refined = (
        stage.refinable
        and stage.fractions is not None
        and len(times) > len(stage.fractions)
        and not (stage.holds >= HoldKind.PULSE).any()
    )
    return np.unique(np.append(np.arange(0, len(times), 1 + refined), len(times) - 1))


def best_unguided(compiled: Compiled, line: Plan, expectation: np.ndarray) -> Plan:
    """The straight line, unless it is singular, or it has no goal and a flight stays about as large."""
    if _is_hard_to_fly(compiled, line, expectation):
        return flown(compiled, line, expectation) or line
    has_goal = not np.isnan(compiled.boundary_values(line.parameters)[1]).all()
    if has_goal or (flight := flown(compiled, line, expectation)) is None:
        return line
    states = np.vstack(flight.states)
    is_tame = (np.abs(states - states[0]) <= 3 * expectation.max(0)[compiled.layout.x]).all()
    return flight if is_tame else line


def flown(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> Plan | None:
    """The plan's controls, with the states that they lead to from its start, if they can be flown."""
    try:
        flight = Flight(compiled, plan, scales.point_sizes(compiled, plan, expectation))
    except FlightError:
        return None
    return replace(plan, states=tuple(nodes[0] for nodes in flight.nodes))


def _is_hard_to_fly(compiled: Compiled, plan: Plan, expectation: np.ndarray) -> bool:
    """Whether some interval meets a singularity, as a straight line through the centre of an orbit does."""
    mesh, effort = Mesh(compiled, plan), Accuracy(most_steps=HEURISTICS.most_guess_steps, is_trial=True)
    try:
        Shot(mesh, mesh.pack(plan), scales.measure(compiled, plan, expectation), effort)
    except IntegrationFailure:
        return True
    return False


def scattered(
    compiled: Compiled,
    plan: Plan,
    expectation: np.ndarray,
    seed: list[int] | np.random.Generator,
    size: float,
) -> Plan:
    """The plan with a few smooth random waves added, each state's in proportion to its size at the time."""
    layout, random = compiled.layout, np.random.default_rng(seed)
    counts = np.cumsum([len(rows) for rows in plan.states])
    # Sines leave the ends alone; a free end moves with the last two waves.
    progress, orders = np.linspace(0, 1, counts[-1])[:, None], np.arange(1, 5)
    waves = np.hstack([np.sin(np.pi * progress * orders) / np.sqrt(orders), progress, 1 - progress])
    amplitudes = random.standard_normal((waves.shape[1], layout.size))
    amplitudes[-2:, layout.x] *= 2 * np.isnan(compiled.boundary_values(plan.parameters))[::-1]
    shifts = np.split(size * waves @ amplitudes, counts[:-1])
    states, controls, zero = [], [], centres(compiled, plan.parameters).point[layout.x]
    for rows, held, shift, sizes in zip(plan.states, plan.controls, shifts, expectation, strict=True):
        local = np.empty_like(rows)
        for state in compiled.having("state"):
            relative = (rows - zero)[:, state.part] / sizes[layout.x][state.part]
            floor = 0.5 if relative.shape[1] == 1 else 0.3 * np.abs(relative).max() or 0.5
            local[:, state.part] = np.maximum(np.abs(relative).max(1, keepdims=True), floor)
        states.append(rows + shift[:, layout.x] * local * sizes[layout.x])
        moved = held + 0.5 * shift[: len(held), layout.u] * sizes[layout.u]
        # Controls bounce off their bounds, where a logarithm or a root may be undefined.
        controls.append(2 * np.clip(moved, compiled.low[layout.u], compiled.high[layout.u]) - moved)
    variables = plan.variables + size * expectation[0, layout.v] * random.standard_normal(layout.variables)
    # Free times stretch together, more often to longer, since more time rarely makes a plan harder.
    longer = stretched(compiled, plan, np.exp(size * (0.5 + 0.7 * random.standard_normal())))
    return replace(longer, states=tuple(states), controls=tuple(controls), variables=variables)


def stretched(compiled: Compiled, plan: Plan, factor: float) -> Plan:
    """The plan with its free durations multiplied, as far as their bounds allow."""
    if any(stage.fractions is None for stage in compiled.stages):
        return plan
    anchors, timeline = guess.anchors(compiled, plan), compiled.timeline
    durations = np.diff(anchors)
    for anchor, least, most, _ in timeline.gaps:
        durations[anchor - 1] = np.clip(factor * durations[anchor - 1], least, most)
    anchors = np.clip(anchors[0] + np.append(0, np.cumsum(durations)), timeline.low, timeline.high)
    return choices.at_anchors(compiled, plan, anchors)
