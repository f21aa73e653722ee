"""The compiler's entry: a spec in, a `Compiled` out."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocpdsl.compile import checks, holds, slacks, stochastics, timeline, windows
from ocpdsl.compile.compiled import Compiled, HoldKind, Quantity, Stage, Surrogate, Timeline
from ocpdsl.compile.paths import PathCompiler
from ocpdsl.compile.points import Integrands, PointCompiler, instant_of
from ocpdsl.compile.translate import Translator
from ocpdsl.model import values
from ocpdsl.model.conditions import Condition, OffOrAtLeast, Requirement, SetCondition
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import PhaseSpec, Spec
from ocpdsl.model.symbols import Symbol, symbols_in
from ocpdsl.model.timing import FirstOrderHold, Free, Impulse, Pulse, ZeroOrderHold

_SAMPLES = 9  # of the times of a condition, to find the size of a set that grows
_HOLD_KINDS = {
    ZeroOrderHold: HoldKind.ZERO_ORDER,
    FirstOrderHold: HoldKind.FIRST_ORDER,
    Pulse: HoldKind.PULSE,
    Impulse: HoldKind.IMPULSE,
}


def lower(spec: Spec) -> Compiled:
    checks.complete(spec)
    holds.choose(spec)
    times, nodes = timeline.build(spec)
    compiled, translate = _assembled(spec, times, nodes, 0, [], 0)
    compiled = replace(compiled, stochastics=stochastics.build(translate))
    checks.sound(compiled, translate)
    norms = slacks.find(compiled)
    choices = sum(isinstance(one.condition, OffOrAtLeast) for one in spec.requirements)
    if not (norms or choices):
        return compiled
    relaxed, translate = _assembled(spec, times, nodes, len(compiled.boundary.lifted), norms, choices)
    # Margins bear on which burns to switch off. A slack has no spread, so it cannot help to find them.
    relaxed = replace(relaxed, stochastics=stochastics.build(translate)) if choices else _nominal(relaxed)
    hidden = range(translate.declared.controls, translate.layout.controls)
    named = (Quantity(f"hidden {n}", "control", slice(n, n + 1), None, "", None, False, None) for n in hidden)
    relaxed = replace(relaxed, quantities=(*relaxed.quantities, *named))
    return replace(compiled, surrogate=Surrogate(relaxed, tuple(one.matrix for one in norms)))


def _assembled(
    spec: Spec,
    times: Timeline,
    nodes: list[timeline.Nodes],
    lifted: int,
    norms: list[slacks.Norm],
    choices: int,
) -> tuple[Compiled, Translator]:
    """All but the noise. The hidden variables are the free lengths of pulses, then `lifted` integrals."""
    counts = [len(one.longest) for one in nodes]
    translate = Translator(spec, sum(counts) + lifted, len(norms) + choices, norms)
    layout, rates = translate.layout, _rates(translate)
    points, paths = PointCompiler(translate), PathCompiler(translate, rates)
    for requirement in spec.requirements:
        _route(requirement, translate, points, paths, times, nodes)
    if (needed := len(points.nonlinear_integrals())) != lifted:
        return _assembled(spec, times, nodes, needed, norms, choices)
    for symbol in spec.having("state", "control"):
        paths.add_bounds(symbol)
    paths.add_slacks()
    low, high = _by_entry(translate, "low", -np.inf), _by_entry(translate, "high", np.inf)
    lengths = np.split(translate.declared.variables + np.arange(sum(counts)), np.cumsum(counts)[:-1])
    for phase, (own, indices) in enumerate(zip(nodes, lengths, strict=True)):
        if own.free_pulse is not None:
            low[layout.v][indices], high[layout.v][indices] = own.free_pulse.low, own.longest
            if own.fractions is not None and isinstance(spec.phases[phase].timing.duration, Free):
                points.fit_pulses(phase, indices)
    boundary, integrands = points.finish()
    declared, states = spec.having("state", "control", "variable", "parameter"), spec.having("state")
    endpoints = [symbol.initial for symbol in states] + [symbol.final for symbol in states]
    node_times = np.concatenate([_guessed_times(times, one) for one in nodes])
    # A hidden control has the hold of the control that it is about.
    held_as = [*range(translate.declared.controls), *(one.control for one in norms), *paths.switched]
    compiled = Compiled(
        spec.name,
        spec.time_unit,
        layout,
        tuple(_quantity(symbol, translate.parts[symbol], node_times) for symbol in declared),
        low,
        high,
        _by_entry(translate, "scale", np.nan),
        _by_entry(translate, "value", np.nan)[layout.v.stop :],
        translate.of_parameters("endpoints", translate(ca.vertcat(*endpoints))),
        times,
        tuple(
            _stage(translate, held_as, *parts)
            for parts in zip(spec.phases, nodes, lengths, rates, integrands, strict=True)
        ),
        tuple(paths.conditions),
        tuple(paths.regions),
        boundary,
        spec.objective.sign if spec.objective else 0,
        spec.objective.unit if spec.objective else None,
        None,
        np.zeros(layout.size),
        tuple(range(layout.controls - choices, layout.controls)),
    )
    return compiled, translate


def _nominal(compiled: Compiled) -> Compiled:
    rows = tuple(replace(row, statistical=False) for row in compiled.boundary.rows)
    return replace(
        compiled,
        conditions=tuple(
            replace(one, probability=None, risk=None, quantile=0.0) for one in compiled.conditions
        ),
        boundary=replace(compiled.boundary, rows=rows, statistics=None),
    )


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
    symbols = symbols_in(stated.expressions() if isinstance(stated, Condition) else stated, spec, what)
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
    if requirement.probability is not None and isinstance(stated, OffOrAtLeast):
        raise refuse("is about the planned burns, so it has no probability or risk. Drop that.")
    window = (first, last), _ = windows.read(requirement, translate, times, nodes)
    if changing and stand_ins:
        raise refuse(
            f"mixes '{changing[0].name}', which changes with time, with {stand_ins[0].name}. Take its start "
            "or end too, or declare a `variable` equal to that value and compare with it."
        )
    if changing:
        ends = [(times.low[nodes[n].anchors[0]], times.high[nodes[n].anchors[-1]]) for n in phases]
        if last < ends[0][0] or first > ends[-1][1]:
            raise refuse(f"has `during` {window[0]}, outside its scope, {ends[0][0]:g} to {ends[-1][1]:g}.")
        if first > last:
            raise refuse(
                f"has a `during` that ends at {last:g}, before it starts at {first:g}. Give (from, to)."
            )
        scope = times.guess[[nodes[phases[0]].anchors[0], nodes[phases[-1]].anchors[-1]]]
        first, last = np.clip(window[0], *scope)
        return paths.add(requirement, phases, None, {}, window, np.linspace(first, last, _SAMPLES))
    if np.isfinite(window[0]).any():
        raise refuse("holds at one instant, so `during` cannot narrow it. Leave `during` out.")
    instants = {
        instant_of(symbol, len(nodes)) if symbol.role in ("start", "end") else None for symbol in stand_ins
    }
    instant = instants.pop() if len(instants) == 1 else None if instants else (phases[0], 0)
    if instant is not None and (is_set or requirement.probability is not None):
        operands = {symbol: translate(symbol.operand) for symbol in stand_ins}
        phase, side = instant
        time = times.guess[nodes[phase].anchors[[-side]]]
        return paths.add(requirement, [phase], ("start", "end")[side], operands, window, time)
    if requirement.probability is not None or (isinstance(stated, SetCondition) and not stated.inside):
        raise refuse(
            "links several instants or an integral, so it must be a comparison with no probability or risk."
        )
    return points.add(requirement, symbols)


def _stage(
    translate: Translator,
    held_as: list[int],
    phase: PhaseSpec,
    nodes: timeline.Nodes,
    lengths: np.ndarray,
    rate: ca.Function,
    integrands: Integrands,
) -> Stage:
    spec, states = translate.spec, translate.spec.having("state")
    declared = [phase.hold_of(control) for control in spec.having("control") for _ in range(control.size)]
    held, free = [declared[control] for control in held_as], nodes.free_pulse
    after = [phase.jumps[state].expression if state in phase.jumps else state.mx for state in states]
    # Corrections, actuation errors and choices about burns happen once an interval, so a finer mesh would be
    # another problem.
    noise = spec.uncertainty
    nodes_matter = noise is not None and (noise.feedback is not None or bool(noise.actuation))
    nodes_matter |= free is not None or any(
        isinstance(one.condition, OffOrAtLeast) and (one.phase is None or spec.phases[one.phase] is phase)
        for one in spec.requirements
    )
    return Stage(
        phase.name,
        phase.where,
        nodes.anchors,
        nodes.fractions,
        phase.timing.intervals is None and not nodes_matter,
        np.array([_HOLD_KINDS[type(hold)] for hold in held], dtype=int),
        np.array(
            [(free.low if free else hold.duration) if isinstance(hold, Pulse) else 0.0 for hold in held]
        ),
        np.array([isinstance(hold, Impulse) and bool(hold.final) for hold in held], dtype=bool),
        rate,
        tuple((spec.rates | phase.rates)[state].where for state in states for _ in range(state.size)),
        translate.function("jump", translate(ca.vertcat(*after))) if phase.jumps else None,
        integrands.stated,
        integrands.smooth,
        integrands.convex,
        None if free is None else lengths,
        (free and free.guess) or 0.0,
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
