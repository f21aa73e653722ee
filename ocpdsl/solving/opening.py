"""Find a first converged plan, by another route where the direct one fails."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ocpdsl.compile import angles
from ocpdsl.records import Plan
from ocpdsl.safety.treatments import ADAPTIVE
from ocpdsl.solving import diagnosis, guesses
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.transcription import refine
from ocpdsl.transcription.transcription import DEEP, Transcription

_GENTLE_PENALTY = 0.03
_RETRIES = 4
_STRETCHES = (1.5, 6, 24)  # of the guessed durations
_FINAL, _FAILED = ("converged", "limit"), ("infeasible", "stalled")


def first(solver: Solver, plan: Plan, is_solution: bool, start: int) -> Attempt:
    """Start 0 is the plan itself. The others are random variations of it."""
    compiled, options, demands, earlier = solver.compiled, solver.options, solver.demands, None
    diagnosis.check_feedback(compiled, plan, solver.expectation)
    is_guided = is_solution or any(state.guess is not None for state in compiled.having("state"))
    if not is_guided and options.algorithm is None and not diagnosis.has_linear_dynamics(compiled):
        plan = guesses.best_unguided(compiled, plan, solver.expectation)
    if solver.has_drifts and compiled.stochastics and not is_guided and options.algorithm is None:
        # The spread about a straight line says nothing, so first find a plan that can be flown. Then a low
        # penalty gives the cost a say in which way the spread of the drifts passes their sets.
        relaxed = solver.attempt(plan, demands=replace(demands, horizon=0.0, rough=True))
        if relaxed.status == "converged":
            plan, earlier, demands = relaxed.plan, relaxed, replace(demands, penalty=_GENTLE_PENALTY)
    if start:
        plan = guesses.scattered(compiled, plan, solver.expectation, [options.seed, start])
    attempt = solver.attempt(plan, earlier, warm=is_solution, demands=demands)
    if attempt.status in _FINAL or options.algorithm is not None:
        return attempt
    if options.treatment.by_integral:
        again = _led_by_cuts(solver, plan, is_solution)
    elif solver.has_drifts and attempt.outcome and attempt.transcription.penetration > DEEP / 2:
        again = _untangled(solver, plan)
    else:
        again = _unhurried(solver, attempt, plan)
        if again.status not in _FINAL and not (solver.has_drifts and attempt.outcome):
            return _retried(solver, attempt, plan)
    return again if again.status in _FINAL else attempt


def _unhurried(solver: Solver, attempt: Attempt, plan: Plan) -> Attempt:
    """With too little time, the least violation can be a local minimum. So meet the conditions in a longer
    flight first, and only then let it shorten."""
    compiled, end = solver.compiled, plan.times[-1][-1]
    for factor in _STRETCHES:
        longer = guesses.stretched(compiled, plan, factor)
        if attempt.status not in _FAILED or longer.times[-1][-1] <= end:
            break
        end, shaken = longer.times[-1][-1], guesses.scattered(compiled, longer, solver.expectation, [0], 0.03)
        attempt = solver.attempt(shaken, demands=replace(solver.demands, keeps_time=True, rough=True))
        if attempt.status == "converged":
            attempt = solver.attempt(angles.unwrapped(compiled, attempt.plan), warm=True)
    return attempt


def _led_by_cuts(solver: Solver, plan: Plan, is_solution: bool) -> Attempt:
    """Deep in a set, an integral of violation pushes every way at once. Cuts choose a side first."""
    leader = Solver(
        solver.compiled, solver.expectation, replace(solver.options, path="adaptive"), solver.monitor
    )
    led = first(leader, plan, is_solution, 0)
    return solver.attempt(led.plan, warm=True) if led.status == "converged" else led


def _retried(solver: Solver, attempt: Attempt, plan: Plan) -> Attempt:
    guessed = _other_guesses(solver, plan)
    while attempt.status in _FAILED and (other := next(guessed, None)) is not None:
        again = solver.attempt(other)
        if again.status in _FINAL or (again.outcome and not attempt.outcome):
            attempt = again
    return attempt


def _other_guesses(solver: Solver, plan: Plan) -> Iterator[Plan]:
    """The mesh may be too coarse, or the guess may sit on a saddle or be far from what the dynamics allow."""
    compiled, expectation = solver.compiled, solver.expectation
    is_convex = diagnosis.is_convex(compiled)
    if solver.is_refinable or not is_convex:
        finer = solver.split(plan, refine.uniform(plan, 4))
        yield guesses.scattered(compiled, finer, expectation, [0], 0.03)
    if not is_convex:
        finer = solver.split(plan, refine.uniform(plan, 2))
        if (flown := guesses.flown(compiled, finer, expectation)) is not None:
            yield flown
        yield from (guesses.scattered(compiled, finer, expectation, [retry]) for retry in range(1, _RETRIES))


def _untangled(solver: Solver, plan: Plan) -> Attempt:
    """Give drifts that are stuck in a set other ways out: bit by bit, or from elsewhere at a low penalty."""
    varied = partial(guesses.scattered, solver.compiled, plan, solver.expectation)
    attempt = _horizon_grown(solver, varied([0], 0.01))
    for retry in range(1, _RETRIES):
        if attempt.status in _FINAL:
            break
        attempt = solver.attempt(varied([retry]), demands=replace(solver.demands, penalty=_GENTLE_PENALTY))
    return attempt


def _horizon_grown(solver: Solver, plan: Plan) -> Attempt:
    """Lengthen the horizon bit by bit, so that drifts meet each set from outside and pass it on one side."""
    compiled, demands, stride = solver.compiled, replace(solver.demands, horizon=0.05, rough=True), 0.2
    attempt = solver.attempt(plan, demands=demands)
    while attempt.status == "converged" and demands.horizon < 1:
        share = min(demands.horizon + stride, 1.0)
        longer = replace(demands, horizon=share, rough=share < 1)
        probe = Transcription(compiled, attempt.plan, solver.expectation, ADAPTIVE, longer, True)
        probe.refresh()
        if probe.penetration > DEEP and stride > 0.02:
            stride /= 2
        else:
            demands, stride = longer, 2 * stride
            attempt = solver.attempt(attempt.plan, attempt, demands=demands)
    return attempt
