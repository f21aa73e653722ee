"""The compiler's entry: a spec in, a `Compiled` out."""

import casadi as ca
import numpy as np

from ocpdsl.compile import checks, stochastics, timeline
from ocpdsl.compile.compiled import Compiled, HoldKind, Quantity, Stage, Timeline
from ocpdsl.compile.paths import PathCompiler
from ocpdsl.compile.points import Integrands, PointCompiler, instant_of
from ocpdsl.compile.translate import Translator
from ocpdsl.model import values
from ocpdsl.model.conditions import Requirement, SetCondition
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import PhaseSpec, Spec
from ocpdsl.model.symbols import Symbol, symbols_in
from ocpdsl.model.timing import FirstOrderHold, Impulse, Pulse, ZeroOrderHold

_HOLD_KINDS = {
    ZeroOrderHold: HoldKind.ZERO_ORDER,
    FirstOrderHold: HoldKind.FIRST_ORDER,
    Pulse: HoldKind.PULSE,
    Impulse: HoldKind.IMPULSE,
}


def lower(spec: Spec, lifted: int = 0) -> Compiled:
    checks.complete(spec)
    translate = Translator(spec, lifted)
    times, nodes = timeline.build(spec)
    rates = _rates(translate)
    points, paths = PointCompiler(translate), PathCompiler(translate, rates)
    for requirement in spec.requirements:
        _route(requirement, translate, points, paths, times, nodes)
    if (needed := len(points.nonlinear_integrals())) != lifted:
        return lower(spec, needed)
    for symbol in spec.having("state", "control"):
        paths.add_bounds(symbol)
    boundary, integrands = points.finish()
    declared, states = spec.having("state", "control", "variable", "parameter"), spec.having("state")
    endpoints = [symbol.initial for symbol in states] + [symbol.final for symbol in states]
    node_times = np.concatenate([_guessed_times(times, one) for one in nodes])
    compiled = Compiled(
        spec.name,
        spec.time_unit,
        translate.layout,
        tuple(_quantity(symbol, translate.parts[symbol], node_times) for symbol in declared),
        _by_entry(translate, "low", -np.inf),
        _by_entry(translate, "high", np.inf),
        _by_entry(translate, "scale", np.nan),
        _by_entry(translate, "value", np.nan)[translate.layout.v.stop :],
        translate.of_parameters("endpoints", translate(ca.vertcat(*endpoints))),
        times,
        tuple(_stage(translate, *parts) for parts in zip(spec.phases, nodes, rates, integrands, strict=True)),
        tuple(paths.conditions),
        tuple(paths.regions),
        boundary,
        spec.objective.sign if spec.objective else 0,
        spec.objective.unit if spec.objective else None,
        stochastics.build(translate),
        np.zeros(translate.layout.size),
    )
    checks.sound(compiled, translate)
    return compiled


def _rates(translate: Translator) -> list[ca.Function]:
    """Each phase's dynamics. Phases without their own share one function, and all that is built from it."""
    spec, built = translate.spec, {}
    keys = [id(phase) if phase.rates else None for phase in spec.phases]
    for key, phase in zip(keys, spec.phases, strict=True):
        if key not in built:
            rules = spec.rates | phase.rates
            rate = ca.vertcat(*(rules[state].expression for state in spec.having("state")))
            built[key] = translate.function("rate", translate(rate))
    return [built[key] for key in keys]


def _route(
    requirement: Requirement,
    translate: Translator,
    points: PointCompiler,
    paths: PathCompiler,
    times: Timeline,
    nodes: list[timeline.Nodes],
) -> None:
    """Send a requirement to the compiler for its kind: along a path, at one instant, or across several."""
    spec, stated, what = translate.spec, requirement.condition, f"the condition '{requirement.name}'"
    is_set = isinstance(stated, SetCondition)
    whole = ca.vertcat(stated.expression, *(one.center for one in stated.sets)) if is_set else stated
    symbols = symbols_in(whole, spec, what)
    stand_ins = [symbol for symbol in symbols if symbol.operand is not None]
    changing = [symbol for symbol in symbols if symbol.role in ("time", "state", "control")]
    phases = list(range(len(nodes))) if requirement.phase is None else [requirement.phase]

    def refuse(problem: str) -> ModelError:
        return ModelError(f"{what} {problem}", requirement.where)

    if requirement.probability is not None and spec.uncertainty is None:
        raise refuse(
            "has a probability or a risk, but nothing is uncertain. "
            "Call `problem.uncertainty(...)`, or drop it."
        )
    if changing and stand_ins:
        raise refuse(
            f"mixes '{changing[0].name}', which changes with time, with {stand_ins[0].name}. Take its start "
            "or end too, or declare a `variable` equal to that value and compare with it."
        )
    if changing:
        first, last = requirement.during
        ends = [(times.low[nodes[n].anchors[0]], times.high[nodes[n].anchors[-1]]) for n in phases]
        if last < ends[0][0] or first > ends[-1][1]:
            raise refuse(
                f"has `during` {requirement.during}, outside its scope, {ends[0][0]:g} to {ends[-1][1]:g}."
            )
        return paths.add(requirement, phases, None, {})
    if np.isfinite(requirement.during).any():
        raise refuse("holds at one instant, so `during` cannot narrow it. Leave `during` out.")
    instants = {
        instant_of(symbol, len(nodes)) if symbol.role in ("start", "end") else None for symbol in stand_ins
    }
    instant = instants.pop() if len(instants) == 1 else None if instants else (phases[0], 0)
    if instant is not None and (is_set or requirement.probability is not None):
        operands = {symbol: translate(symbol.operand) for symbol in stand_ins}
        return paths.add(requirement, [instant[0]], ("start", "end")[instant[1]], operands)
    if requirement.probability is not None or (is_set and not stated.inside):
        raise refuse(
            "links several instants or an integral, so it must be a comparison with no probability or risk."
        )
    return points.add(requirement, symbols)


def _stage(
    translate: Translator, phase: PhaseSpec, nodes: timeline.Nodes, rate: ca.Function, integrands: Integrands
) -> Stage:
    spec, states = translate.spec, translate.spec.having("state")
    holds = [phase.hold_of(control) for control in spec.having("control") for _ in range(control.size)]
    after = [phase.jumps[state].expression if state in phase.jumps else state.mx for state in states]
    # Corrections and actuation errors happen once an interval, so a finer mesh would be another problem.
    noise = spec.uncertainty
    nodes_matter = noise is not None and (noise.feedback is not None or bool(noise.actuation))
    return Stage(
        phase.name,
        phase.where,
        nodes.anchors,
        nodes.fractions,
        phase.timing.intervals is None and not nodes_matter,
        np.array([_HOLD_KINDS[type(hold)] for hold in holds], dtype=int),
        np.array([hold.duration if isinstance(hold, Pulse) else 0.0 for hold in holds]),
        np.array([isinstance(hold, Impulse) and bool(hold.final) for hold in holds], dtype=bool),
        rate,
        tuple((spec.rates | phase.rates)[state].where for state in states for _ in range(state.size)),
        translate.function("jump", translate(ca.vertcat(*after))) if phase.jumps else None,
        integrands.stated,
        integrands.smooth,
        integrands.convex,
    )


def _guessed_times(times: Timeline, nodes: timeline.Nodes) -> np.ndarray:
    anchors = times.guess[nodes.anchors]
    return anchors if nodes.fractions is None else anchors[0] + nodes.fractions * (anchors[1] - anchors[0])


def _quantity(symbol: Symbol, part: slice, node_times: np.ndarray) -> Quantity:
    guess = symbol.guess
    if callable(guess):
        try:
            what = f"the guess of '{symbol.name}' at time"
            guess = np.array(
                [values.vector(guess(t), symbol.size, f"{what} {t:g}") for t in node_times.tolist()]
            )
        except ModelError as error:
            raise ModelError(error.args[0], symbol.where) from None
    sampled = callable(symbol.guess)
    return Quantity(symbol.name, symbol.role, part, symbol.unit, symbol.where, guess, sampled, symbol.labels)


def _by_entry(translate: Translator, attribute: str, default: float) -> np.ndarray:
    """An attribute of the declarations, laid out as a point."""
    entries = np.full(translate.layout.size, default)
    for symbol, scalars in translate.scalars.items():
        if getattr(symbol, attribute) is not None:
            entries[translate.uses(scalars)] = getattr(symbol, attribute)
    return entries
