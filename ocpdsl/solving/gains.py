"""Choose the feedback gains, for `OptimalGains`. The backend then solves for the plan that goes with them."""

from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.dispersion import steering
from ocpdsl.records import Plan
from ocpdsl.solving import exploration, structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.solving.linearisation import Linearisation
from ocpdsl.verification import verify
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.totals import Totals

_PADDING = 0.04  # standard deviations, since the backend cannot mend a margin that only gains can give
_OPTIMALITY = 1e-4  # of the plan; the gains themselves are optimal only to about ten times this


@dataclass(frozen=True)
class Choice:
    gains: np.ndarray
    plan: Plan  # a start for the backend
    reached: np.ndarray  # the quantile that each condition keeps; infinite where it is all that was asked
    premiums: np.ndarray  # the change of each boundary row that the backend will not see
    linear: Linearisation
    steered: steering.Steered

    @property
    def falls_short(self) -> bool:
        return bool(np.isfinite(self.reached).any())

    def followed_by(self, solver: Solver) -> Solver:
        """With these gains, and with no more margin for a budget than they can keep."""
        policy, is_budgeted = (
            solver.demands.policy,
            [one.risk is not None for one in solver.compiled.conditions],
        )
        assert policy.quantiles is not None
        quantiles = np.where(is_budgeted, np.clip(self.reached, 0, policy.quantiles), policy.quantiles)
        policy = replace(policy, quantiles=quantiles, gains=self.gains)
        return solver.demanding(policy=policy, optimality=_OPTIMALITY)


def first(solver: Solver, plan: Plan, is_solution: bool) -> tuple[Solver, Plan, bool]:
    """Gains need a plan to be chosen about, so that comes from a solve with no margins."""
    compiled, policy = solver.compiled, solver.demands.policy
    assert policy.quantiles is not None
    easy = solver.demanding(policy=replace(policy, quantiles=0 * policy.quantiles), drifts=is_solution)
    attempt = exploration.search(easy, plan, is_solution, 0).best
    if not attempt.converged or (flight := _flown(solver, attempt)) is None:
        return solver, plan, is_solution
    choice = chosen(solver.demanding(drifts=is_solution), attempt, flight)
    if structure.has_drifts(compiled) and not is_solution:
        # The side on which drifts pass a set is for SCP to find, under gains that ignore them.
        guided = replace(choice.followed_by(solver).scout, patience=solver.patience)
        guided = guided.demanding(penalty=HEURISTICS.low_penalty)
        attempt = guided.attempt(choice.plan, attempt)
        if attempt.converged:
            choice = replace(choice, plan=attempt.plan)
        elif attempt.outcome is not None and (flight := _flown(solver, attempt)) is not None:
            choice = chosen(solver.demanding(policy=guided.demands.policy), attempt, flight)
    return choice.followed_by(solver), choice.plan, True


def chosen(
    solver: Solver,
    attempt: Attempt,
    flight: Flight,
    totals: Totals | None = None,
    earlier: Choice | None = None,
) -> Choice:
    """About an attempt's flight, for the solver's demands. `totals` are that flight's sampled statistics.

    An `earlier` choice about the same flight lends its linearisation, and is the start.
    """
    policy = solver.demands.policy
    assert policy.quantiles is not None
    linear = earlier.linear if earlier else Linearisation(flight, attempt.scales, solver.demands.drifts)
    quantiles, measured = (
        policy.quantiles + _PADDING * (policy.quantiles > 0),
        totals.high if totals else None,
    )
    problem = linear.problem(quantiles, solver.demands.backoffs, measured, attempt.cost_size)
    problem = replace(problem, caution=policy.caution)
    gains = steering.seed(problem) if policy.gains is None else policy.gains
    found = steering.steer(
        problem, earlier.steered if earlier else gains, lambda: solver.monitor.reason_to_stop
    )
    reached, premiums = np.full(len(quantiles), np.inf), np.zeros(len(solver.compiled.boundary.rows))
    for limit, miss in zip(problem.limits, found.misses, strict=False):
        if limit.quantile and miss > steering.MET:
            reached[limit.condition] = min(reached[limit.condition], limit.quantile - miss - _PADDING)
    for total, premium in zip(problem.totals[1:], found.premiums[1:], strict=True):
        premiums[total.source] = premium
    return Choice(found.gains, _stepped(attempt.plan, found.means, linear), reached, premiums, linear, found)


def _flown(solver: Solver, attempt: Attempt) -> Flight | None:
    return verify.flown(solver.compiled, attempt.plan, attempt.scales, solver.monitor.overtime(1))


def _stepped(plan: Plan, means: np.ndarray, linear: Linearisation) -> Plan:
    layout, states, controls = linear.flight.layout, [], []
    edges = np.cumsum([layout.states, layout.controls, layout.controls])
    errors, corrections, rises, variables = np.hsplit(means, edges)
    for phase in range(len(plan.times)):
        own = np.flatnonzero(linear.phases == phase)
        last = linear.ends().slopes[2 * phase + 1, layout.x] @ means[own[-1]]
        states.append(plan.states[phase] + np.vstack([errors[own], last]))
        steps = np.vstack([corrections[own], (corrections + rises)[own[-1]]])
        controls.append(plan.controls[phase] + steps[: len(plan.controls[phase])])
    return replace(
        plan, states=tuple(states), controls=tuple(controls), variables=plan.variables + variables[0]
    )
