"""Search for the best way round the sets, from plans that ignore them and so bound the cost."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ocpdsl.records import Plan
from ocpdsl.solving import starts, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription.backend import Status


@dataclass
class _Contender:
    """A strategy on one branch, with the costs that it has found. A failure costs infinity."""

    bound: float
    attempts: Iterator[Attempt]
    costs: list[float] = field(default_factory=list)

    def promise(self, best: Attempt) -> float:
        """The share of its starts that came near the best plan, as if one more had."""
        near = best.point.cost + HEURISTICS.promising * best.cost_size if best.converged else np.inf
        return (sum(cost < near for cost in self.costs) + 1) / (len(self.costs) + 1)


def tried(scout: Solver, guess: Plan, best: Attempt, branches: list[Attempt]) -> Iterator[Attempt]:
    """No strategy suits all problems, so the one that has done best goes next. That goes on for as many
    iterations as the possible saving earns."""
    if not branches:
        return
    afresh = [one for branch in branches for one in _contenders(scout, guess, branch)]
    nearby = _Contender(branches[0].point.cost, starts.shaken(scout, guess, best))
    first, repeats = len(scout.monitor.history), 0.0
    for turn in itertools.count():
        spent = max(len(scout.monitor.history) - first, turn)  # a start may take no iteration
        earned = [one for one in afresh + [nearby] * best.converged if spent < _effort(best, one.bound)]
        if not (earned and repeats < HEURISTICS.confirmations and scout.has_room(best)):
            return
        chosen = max(earned, key=lambda one: (one.promise(best), -len(one.costs)))
        yield (attempt := next(chosen.attempts))
        chosen.costs.append(attempt.point.cost if attempt.converged else np.inf)
        if attempt.is_cheaper_than(best):
            best, repeats, nearby.attempts = attempt, 0.0, starts.shaken(scout, guess, attempt)
        elif attempt.is_like(best):
            repeats += HEURISTICS.weak_evidence if chosen is nearby else 1
        elif not best.converged and _fails_clear_of_sets(attempt):
            repeats += HEURISTICS.weak_evidence


def _fails_clear_of_sets(attempt: Attempt) -> bool:
    """Whether it is infeasible though its nominal drifts found a way round."""
    transcription = attempt.transcription
    is_clear = structure.has_drifts(transcription.compiled) and transcription.penetration <= 0
    return is_clear and attempt.status is Status.INFEASIBLE


def _contenders(scout: Solver, guess: Plan, branch: Attempt) -> list[_Contender]:
    if all(len(own) == len(other) for own, other in zip(guess.times, branch.plan.times, strict=True)):
        guess = replace(guess, times=branch.plan.times, variables=branch.plan.variables)
    else:
        guess = branch.plan
    return [_Contender(branch.point.cost, strategy(scout, guess, branch)) for strategy in starts.SIDES]


def _effort(best: Attempt, bound: float) -> float:
    """The iterations that a search is worth, if it can at best reach this cost."""
    least, most = HEURISTICS.exploring_iterations
    iterations = max(least, most * min(HEURISTICS.small_mesh / best.transcription.mesh.intervals, 1))
    if not best.converged:
        return HEURISTICS.effort_without_a_plan * iterations
    share = min((best.point.cost - bound - worth(best)) / (HEURISTICS.full_effort * best.cost_size), 1)
    return iterations * share * (HEURISTICS.effort_with_margins if _has_margins(best) else 1)


def worth(best: Attempt) -> float:
    """The least saving that is worth a search."""
    return (HEURISTICS.worth_with_margins if _has_margins(best) else HEURISTICS.worth) * best.cost_size


def _has_margins(attempt: Attempt) -> bool:
    return any(condition.quantile for condition in attempt.transcription.compiled.conditions)
