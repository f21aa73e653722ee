"""Find the plan that is worth refining: solve from the guess, then try what descent cannot change.

That is tried by rough solves on the first mesh. A plan that ignores the sets is quick to find and bounds the
cost of all plans near it, so it shows where the sides of the sets are worth trying, and when to stop.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.records import Plan
from ocpdsl.solving import choices, guesses, starts, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import merit


@dataclass(frozen=True)
class Search:
    best: Attempt
    rivals: tuple[float, ...]  # the user's costs of the other distinct plans, best first


def search(solver: Solver, plan: Plan, is_solution: bool, start: int) -> Search:
    compiled = solver.compiled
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
    if structure.has_drifts(compiled) and compiled.stochastics and not is_guided:
        # The spread about a straight line says nothing, so first find a plan that can be flown.
        relaxed = _without_sets(opener, guess).attempt(guess)
    if relaxed and relaxed.converged:
        gentle = opener.demanding(penalty=HEURISTICS.low_penalty)
        direct = gentle.attempt(_varied(solver, relaxed.plan, start), relaxed)
    else:
        direct = opener.attempt(_varied(solver, guess, start), warm=is_solution)

    tried = [direct]
    if not (direct.is_settled or _is_held_up_by_a_set(opener, direct)):
        tried += _remedies(opener, guess, direct)
    if compiled.sign and not is_solution and (best := _best(tried)).converged:
        pushed = list(starts.off_a_saddle(solver.scout, guess, best))
        tried = [_best(pushed)] if any(one.is_cheaper_than(best) for one in pushed) else tried
    best = _best(tried)
    if (compiled.sign and not (is_guided or start)) if best.converged else not best.is_settled:
        tried += _alternatives(solver.scout, guess, best, relaxed)
    return _ranked(solver, tried)


def _varied(solver: Solver, plan: Plan, start: int) -> Plan:
    seed = [solver.options.seed, start]
    return guesses.scattered(solver.compiled, plan, solver.expectation, seed) if start else plan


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
    if best.outcome is None or not _has_room(scout, best):
        return
    free, others = _without_sets(scout, best.plan), choices.spread(scout.compiled, guess, best.plan)
    branches = [free.attempt(plan) for plan in others if _has_room(scout, best)]
    if not structure.sets(scout.compiled):
        yield from branches
        return
    if relaxed or not best.converged or best.price_of_sets > _worth(best):
        branches.append(relaxed or (free.attempt(best.plan, best) if best.converged else free.attempt(guess)))
    yield from _round_the_sets(scout, guess, best, _distinct(branches))


def _round_the_sets(scout: Solver, guess: Plan, best: Attempt, branches: list[Attempt]) -> Iterator[Attempt]:
    """The branches take turns, for as many iterations as the possible saving earns."""
    waiting = deque((branch.point.cost, _sides(scout, guess, branch)) for branch in branches)
    first, repeats = len(scout.monitor.history), 0
    while waiting and repeats < HEURISTICS.confirmations and _has_room(scout, best):
        bound, attempts = waiting.popleft()
        effort = HEURISTICS.effort_without_a_plan
        if best.converged:
            saving = best.point.cost - bound
            effort = min(saving / (HEURISTICS.full_effort * best.cost_size), 1) * (saving > _worth(best))
        is_earned = len(scout.monitor.history) - first < effort * HEURISTICS.exploring_iterations
        if is_earned and (attempt := next(attempts, None)):
            yield attempt
            waiting.append((bound, attempts))
            best, repeats = (
                (attempt, 0) if attempt.is_cheaper_than(best) else (best, repeats + _is_alike(attempt, best))
            )


def _has_room(scout: Solver, best: Attempt) -> bool:
    return scout.monitor.has_room(HEURISTICS.exploring_share if best.converged else 1.0)


def _sides(scout: Solver, guess: Plan, relaxed: Attempt) -> Iterator[Attempt]:
    if all(len(own) == len(other) for own, other in zip(guess.times, relaxed.plan.times, strict=True)):
        guess = replace(guess, times=relaxed.plan.times, variables=relaxed.plan.variables)
    else:
        guess = relaxed.plan
    waiting = deque(strategy(scout, guess, relaxed) for strategy in starts.SIDES)
    while waiting:
        if attempt := next(attempts := waiting.popleft(), None):
            waiting.append(attempts)
            if attempt.demands.horizon == 1:
                yield attempt


def _without_sets(solver: Solver, plan: Plan) -> Solver:
    """Drifts are not flown, and the other sets are backed off until nothing is left of them."""
    compiled, backoffs = solver.compiled, solver.demands.backoffs.copy()
    if on_path := [index for index in structure.sets(compiled) if compiled.conditions[index].drift is None]:
        scales = solver.measured(plan)
        backoffs[on_path] = -10 * np.maximum(scales.sizes, scales.conditions)[on_path]
    return solver.demanding(horizon=0.0, backoffs=backoffs, rough=True)


def _worth(best: Attempt) -> float:
    """The least saving that is worth a search."""
    has_margins = any(condition.quantile for condition in best.transcription.compiled.conditions)
    return (HEURISTICS.worth_with_margins if has_margins else HEURISTICS.worth) * best.cost_size


def _distinct(attempts: list[Attempt], gap: float = HEURISTICS.distinct) -> list[Attempt]:
    """The converged ones, cheapest first. Of those that cost the same, the earliest stands for all."""
    kept: list[Attempt] = []
    for attempt in attempts:
        if attempt.converged and not any(_is_alike(attempt, one, gap) for one in kept):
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
        rest = [
            one for one in tried if not (one.demands.rough and (_is_alike(one, best) or _is_alike(one, full)))
        ]
        best = _best(tried := [*rest, full])
    if (
        best.demands.rough and not solver.monitor.reason_to_stop
    ):  # a failure is the chosen backend's to declare
        best = solver.attempt(best.plan)
    if not best.is_final and solver.monitor.reason_to_stop:
        best = replace(best, status=Status.LIMIT, message=solver.monitor.farewell)
    costs = [one.point.cost for one in _distinct([best, *tried], HEURISTICS.reported)]
    return Search(best, tuple(solver.compiled.sign * cost for cost in costs[1:]))


def _is_alike(one: Attempt, other: Attempt, gap: float = HEURISTICS.distinct) -> bool:
    is_either_cheaper = one.is_cheaper_than(other, gap) or other.is_cheaper_than(one, gap)
    return one.converged and other.converged and not is_either_cheaper
