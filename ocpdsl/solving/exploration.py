"""Find the plan that is worth refining: solve from the guess, then try what descent cannot change.

That is tried by rough solves on the first mesh. A plan that ignores the sets is quick to find and bounds the
cost of all plans near it, so it shows where the sides of the sets are worth trying, and when to stop.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.records import Plan
from ocpdsl.solving import choices, guesses, sides, starts, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import merit
from ocpdsl.transcription.transcription import DEEP


@dataclass(frozen=True)
class Search:
    best: Attempt
    rivals: tuple[float, ...]  # the user's costs of the other distinct plans, best first


def search(solver: Solver, plan: Plan, is_solution: bool, start: int) -> Search:
    compiled = solver.compiled
    solver = replace(solver, random=np.random.default_rng([solver.options.seed, start]))
    if solver.options.is_published:
        return _ranked(solver, [solver.attempt(_varied(solver, plan, start), warm=is_solution)])
    is_guided = is_solution or any(state.guess is not None for state in compiled.having("state"))
    guess, opener = guesses.coarsened(compiled, plan) if is_solution else plan, solver
    if not (is_guided or structure.has_linear_dynamics(compiled)):
        guess = guesses.best_unguided(compiled, plan, solver.expectation)
    if solver.options.method == "nlp" and structure.has_drifts(compiled) and not is_solution:
        # A whole solve for each set of planes is too long a step while drifts still look for a way round.
        opener = replace(solver.scout, patience=solver.patience)

    relaxed = None
    if structure.has_drifts(compiled) and not is_guided:
        relaxed = _without_sets(opener, guess).attempt(guess)
    if relaxed and relaxed.converged:
        direct = _with_drifts(opener, guess, relaxed, start)
    else:
        direct = opener.attempt(_varied(solver, guess, start), warm=is_solution)

    tried = [direct]
    if not (direct.is_settled or _is_held_up_by_a_set(opener, direct)):
        tried += _remedies(opener, guess, direct)
    if compiled.sign and not is_solution and (best := _best(tried)).converged:
        pushed = list(starts.off_a_saddle(solver.scout, guess, best))
        tried = [_best(pushed)] if any(one.is_cheaper_than(best) for one in pushed) else tried
    best, is_thorough = _best(tried), bool(compiled.sign) and not (is_guided or start)
    if is_thorough if best.converged else not best.is_settled:
        if relaxed and start:  # or else every start would fall back on the same side
            relaxed = replace(relaxed, plan=solver.scattered(relaxed.plan, HEURISTICS.nudge))
        for attempt in _alternatives(solver.scout, guess, best, relaxed):
            tried.append(attempt)
            if attempt.converged and not (compiled.sign and start == 0):
                break
    return _ranked(solver, tried)


def _varied(solver: Solver, plan: Plan, start: int) -> Plan:
    return solver.scattered(plan, HEURISTICS.scatter) if start else plan


def _with_drifts(solver: Solver, guess: Plan, relaxed: Attempt, start: int) -> Attempt:
    """The first attempt under passive safety, given the plan that ignores it."""
    if solver.compiled.stochastics:  # the spread about a straight line says nothing
        gentle = solver.demanding(penalty=HEURISTICS.low_penalty)
        return gentle.attempt(_varied(solver, relaxed.plan, start), relaxed)
    if not start and solver.penetration(relaxed.plan) < DEEP:  # it only grazes, so it shows the way round
        return solver.attempt(relaxed.plan, relaxed)
    return solver.scout.attempt(_varied(solver, guess, start))


def _is_held_up_by_a_set(solver: Solver, failed: Attempt) -> bool:
    """Whether another way round the sets is likelier to help than another mesh or more time."""
    by_integral = solver.options.treatment.by_integral and bool(structure.sets(solver.compiled))
    return failed.is_inside_a_set or (by_integral and failed.outcome is not None)


def _remedies(solver: Solver, guess: Plan, failed: Attempt) -> Iterator[Attempt]:
    # Under passive safety each is dear, and detours do the work of all but the first.
    is_dear = structure.has_drifts(solver.compiled) and failed.outcome is not None
    for strategy in starts.REMEDIES[:1] if is_dear else starts.REMEDIES:
        for attempt in strategy(solver, guess, failed):
            yield attempt
            if attempt.is_final:
                return


def _alternatives(scout: Solver, guess: Plan, best: Attempt, relaxed: Attempt | None) -> Iterator[Attempt]:
    """Branch on free angles and times without the sets. Then pass the sets on each branch that could win."""
    if best.outcome is None or not scout.has_room(best):
        return
    free = _without_sets(scout, best.plan)
    branches = _branches(free, guess, best)
    if not structure.sets(scout.compiled):
        yield from branches
        return
    if relaxed and best.converged and not relaxed.converged:  # a remedy has found a better start since
        relaxed = None
    if relaxed or not best.converged or best.price_of_sets > sides.worth(best):
        branches.append(relaxed or (free.attempt(best.plan, best) if best.converged else free.attempt(guess)))
    yield from sides.tried(scout, guess, best, _distinct(branches))


def _branches(free: Solver, guess: Plan, best: Attempt) -> list[Attempt]:
    """If both ends of a line of starts lead to one plan, so do the starts between them."""
    plans, is_line = choices.spread(free.compiled, guess, best.plan)
    found: list[Attempt] = []
    for plan in plans[-1:] + plans[:-1]:
        if not free.has_room(best) or (is_line and len(found) == 2 and found[0].is_like(found[1])):
            break
        found.append(free.attempt(plan))
    return found


def _without_sets(solver: Solver, plan: Plan) -> Solver:
    """Drifts are not flown, and the other sets are backed off until nothing is left of them."""
    compiled, backoffs = solver.compiled, solver.demands.backoffs.copy()
    if on_path := [index for index in structure.sets(compiled) if compiled.conditions[index].drift is None]:
        scales = solver.measured(plan)
        backoffs[on_path] = -10 * np.maximum(scales.sizes, scales.conditions)[on_path]
    return solver.demanding(drifts=False, backoffs=backoffs, rough=True)


def _distinct(attempts: list[Attempt], gap: float = HEURISTICS.distinct) -> list[Attempt]:
    """The converged ones, cheapest first. Of those that cost the same, the earliest stands for all."""
    kept: list[Attempt] = []
    for attempt in attempts:
        if attempt.converged and not any(attempt.is_like(one, gap) for one in kept):
            kept.append(attempt)
    return sorted(kept, key=lambda attempt: attempt.point.cost)


def _best(tried: list[Attempt]) -> Attempt:
    """The cheapest converged attempt, or else a feasible one, or else the first that could be evaluated."""
    if converged := _distinct(tried):
        return converged[0]
    whole = [one for one in tried if one.outcome and not one.demands.rough]
    feasible = [one for one in whole if one.point.excess <= 1]
    return min(feasible, key=lambda one: merit(one.point)) if feasible else next(iter(whole), tried[0])


def _ranked(solver: Solver, tried: list[Attempt]) -> Search:
    """The best, solved fully by the chosen backend. A rough plan that cannot be so solved does not count."""
    best = _best(tried)
    while best.converged and best.demands.rough:
        full = solver.attempt(best.plan, best)
        rest = [one for one in tried if not (one.demands.rough and (one.is_like(best) or one.is_like(full)))]
        best = _best(tried := [*rest, full])
    if (
        best.demands.rough and not solver.monitor.reason_to_stop
    ):  # a failure is the chosen backend's to declare
        best = solver.attempt(best.plan)
    if not best.is_final and solver.monitor.reason_to_stop:
        best = replace(best, status=Status.LIMIT, message=solver.monitor.farewell)
    costs = [one.point.cost for one in _distinct([best, *tried], HEURISTICS.reported)]
    return Search(best, tuple(solver.compiled.sign * cost for cost in costs[1:]))
