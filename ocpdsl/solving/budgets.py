"""Tune margins and gains between solves, until the sampled flights just meet what was asked."""

from collections.abc import Callable

from ocpdsl.records import Plan
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.verification.verify import Inspection


def opened(solver: Solver, plan: Plan, is_solution: bool, open: Callable[[Plan, bool], Attempt]) -> Attempt:
    return open(plan, is_solution)


def settled(
    solver: Solver, attempt: Attempt, verified: Callable[[Attempt], tuple[Attempt, Inspection]]
) -> tuple[Attempt, Inspection]:
    return verified(attempt)
