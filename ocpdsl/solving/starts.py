"""Find a first converged plan: from the guess, and where that fails by each start strategy in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from ocpdsl.compile import angles
from ocpdsl.records import Plan
from ocpdsl.safety.treatments import ADAPTIVE
from ocpdsl.solving import guesses, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription import refine
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.transcription import DEEP, Transcription


class Strategy(Protocol):
    def __call__(self, solver: Solver, plan: Plan, direct: Attempt) -> Iterator[Attempt]:
        """Other attempts, given the guess and the attempt from it. None where the strategy does not apply."""


@dataclass(frozen=True)
class Search:
    best: Attempt
    optima: tuple[float, ...]  # the user's costs of the distinct plans, best first


def search(solver: Solver, plan: Plan, is_solution: bool, start: int) -> Search:
    return Search(_first(solver, plan, is_solution, start), ())


def _first(solver: Solver, plan: Plan, is_solution: bool, start: int) -> Attempt:
    plan, direct = direct_attempt(solver, plan, is_solution, start)
    if direct.is_final or direct.status is Status.UNBOUNDED or solver.demands.as_published:
        return direct
    best = direct
    for strategy in STRATEGIES:
        for attempt in strategy(solver, plan, direct):
            if attempt.is_final:
                return attempt
            if attempt.outcome and not best.outcome:
                best = attempt
    return best


def direct_attempt(solver: Solver, plan: Plan, is_solution: bool, start: int) -> tuple[Plan, Attempt]:
    compiled, earlier = solver.compiled, None
    is_guided = is_solution or any(state.guess is not None for state in compiled.having("state"))
    if not (is_guided or solver.demands.as_published):
        if not structure.has_linear_dynamics(compiled):
            plan = guesses.best_unguided(compiled, plan, solver.expectation)
        if structure.has_drifts(compiled) and compiled.stochastics:
            # The spread about a straight line says nothing, so first find a plan that can be flown.
            relaxed = solver.demanding(horizon=0.0, rough=True).attempt(plan)
            if relaxed.converged:
                plan, earlier = relaxed.plan, relaxed
                solver = solver.demanding(penalty=HEURISTICS.low_penalty)
    if is_solution:
        plan = guesses.coarsened(compiled, plan)
    if start:
        plan = guesses.scattered(compiled, plan, solver.expectation, [solver.options.seed, start])
    return plan, solver.attempt(plan, earlier, warm=is_solution)


def by_cuts(solver: Solver, plan: Plan, direct: Attempt) -> Iterator[Attempt]:
    """Deep in a set, an integral of violation pushes every way at once. Cuts choose a side first."""
    if solver.options.treatment.by_integral:
        leader = replace(solver, options=replace(solver.options, path=ADAPTIVE.name))
        led = _first(leader, plan, False, 0)
        yield solver.attempt(led.plan, warm=True) if led.converged else led


def longer_flight(solver: Solver, plan: Plan, direct: Attempt) -> Iterator[Attempt]:
    """With too little time, the least violation can be a local minimum. So meet the conditions in a longer
    flight first, and only then let it shorten."""
    compiled, end = solver.compiled, plan.times[-1][-1]
    for factor in HEURISTICS.stretches:
        longer = guesses.stretched(compiled, plan, factor)
        if longer.times[-1][-1] <= end:
            return
        end = longer.times[-1][-1]
        nudged = guesses.scattered(compiled, longer, solver.expectation, [0], HEURISTICS.nudge)
        held = solver.demanding(keeps_time=True, rough=True).attempt(nudged)
        yield solver.attempt(angles.unwrapped(compiled, held.plan), warm=True) if held.converged else held


def horizon_homotopy(solver: Solver, plan: Plan, direct: Attempt) -> Iterator[Attempt]:
    """Lengthen the horizon bit by bit, so that drifts meet each set from outside and pass it on one side."""
    if not _is_inside_a_set(direct):
        return
    compiled, (stride, least) = solver.compiled, HEURISTICS.horizon_strides
    nudged = guesses.scattered(compiled, plan, solver.expectation, [0], HEURISTICS.nudge / 3)
    attempt = solver.demanding(horizon=HEURISTICS.first_horizon, rough=True).attempt(nudged)
    while attempt.converged and attempt.demands.horizon < 1:
        share = min(attempt.demands.horizon + stride, 1.0)
        longer = solver.demanding(horizon=share, rough=share < 1)
        probe = Transcription(compiled, attempt.plan, solver.expectation, ADAPTIVE, longer.demands, True)
        probe.refresh()
        if probe.penetration > DEEP and stride > least:
            stride /= 2
        else:
            attempt, stride = longer.attempt(attempt.plan, attempt), 2 * stride
    yield attempt


def other_guesses(solver: Solver, plan: Plan, direct: Attempt) -> Iterator[Attempt]:
    """The mesh may be too coarse, or the guess may sit on a saddle or be far from what the dynamics allow."""
    compiled, expectation = solver.compiled, solver.expectation
    is_convex = structure.is_convex(compiled)
    if _is_inside_a_set(direct):
        solver = solver.demanding(penalty=HEURISTICS.low_penalty)
    elif structure.has_drifts(compiled) and direct.outcome:
        return
    elif structure.is_refinable(compiled) or not is_convex:
        finer, plan = (solver.split(plan, refine.uniform(plan, count)) for count in (4, 2))
        yield solver.attempt(guesses.scattered(compiled, finer, expectation, [0], HEURISTICS.nudge))
        if not is_convex and (flown := guesses.flown(compiled, plan, expectation)) is not None:
            yield solver.attempt(flown)
    for number in range(0 if is_convex else HEURISTICS.scattered_starts):
        yield solver.attempt(guesses.scattered(compiled, plan, expectation, [number + 1]))


def _is_inside_a_set(attempt: Attempt) -> bool:
    return attempt.outcome is not None and attempt.transcription.penetration > DEEP / 2


STRATEGIES: tuple[Strategy, ...] = (by_cuts, longer_flight, horizon_homotopy, other_guesses)
