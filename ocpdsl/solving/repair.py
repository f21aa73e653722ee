"""Verify a plan, and solve again under stricter demands for as long as it falls short."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Plan
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.rows import Demands
from ocpdsl.verification.verify import Inspection, inspect


@dataclass(frozen=True)
class Checked:
    """An attempt, with what verification made of its plan."""

    attempt: Attempt
    inspection: Inspection
    seconds: float  # spent verifying this plan and those before it


def verified(
    solver: Solver,
    attempt: Attempt,
    seconds: float = 0.0,
    sampled: bool = False,
    scales: Scales | None = None,
) -> Checked:
    """The `scales` are needed where the attempt solved a stand-in for the solver's problem."""
    began = time.perf_counter()
    inspection = inspect(
        solver.compiled, attempt.plan, scales or attempt.scales, sampled, solver.monitor.overtime(1)
    )
    if inspection.timed_out:
        inspection = replace(inspection, flight=None)  # reading it would take as long again
        attempt = replace(attempt, status=Status.LIMIT, message=solver.monitor.farewell)
    return Checked(attempt, inspection, seconds + time.perf_counter() - began)


def has_missed_events(checked: Checked) -> bool:
    """Whether the solver may have stepped over a brief feature that changes the flight or its cost."""
    attempt, verification = checked.attempt, checked.inspection.verification
    if not checked.inspection.events or attempt.status is Status.LIMIT:
        return False
    if not (attempt.converged and verification.ok):
        return True
    gap = abs(attempt.transcription.compiled.sign * verification.cost - attempt.point.cost)
    return gap > HEURISTICS.mesh_tolerance * attempt.cost_size


def repaired(solver: Solver, checked: Checked) -> Checked:
    first = checked.attempt
    for repairs in range(HEURISTICS.repairs if first.converged else 0):
        attempt, inspection = checked.attempt, checked.inspection
        if inspection.verification.ok or (demands := _stricter(solver, checked, repairs)) is None:
            break
        again = replace(solver, demands=demands).finishing.attempt(
            attempt.plan, attempt, shortfalls=inspection.shortfalls
        )
        if again.status is Status.LIMIT:
            return replace(checked, attempt=attempt.stopped_by(again))
        if again.converged and np.array_equal(again.point.decisions, attempt.point.decisions):
            checked = replace(checked, attempt=again)  # the same plan would fail in the same way
        elif again.converged:
            checked = verified(solver, again, checked.seconds)
        elif demands.accuracy.tolerance == attempt.demands.accuracy.tolerance:
            # Had it asked for finer gaps than the optimiser can close, a back-off would be left to try.
            break
    return replace(checked, attempt=_with_price(checked.attempt, first))


def no_worse_than(solver: Solver, checked: Checked, earlier: Plan | None) -> Checked:
    """After a solve that failed, the plan that it started from, if that is verified and the better one."""
    attempt, verification = checked.attempt, checked.inspection.verification
    if earlier is None or (attempt.converged and verification.ok):
        return checked
    status = Status.LIMIT if attempt.status is Status.LIMIT else Status.STALLED
    reason = solver.monitor.reason_to_stop if status is Status.LIMIT else "the solver could not settle"
    message = f"Stopped early because {reason}. This is the plan that it started from, which is verified."
    kept = verified(
        solver, Attempt(status, message, earlier, attempt.transcription, None), checked.seconds, True
    )
    rival, sign = kept.inspection.verification, solver.compiled.sign
    is_better = rival.ok and not (verification.ok and sign * verification.cost <= sign * rival.cost)
    return kept if is_better else replace(checked, seconds=kept.seconds)


def _stricter(solver: Solver, checked: Checked, repairs: int) -> Demands | None:
    """Demands that make up for what verification found, if the chosen method is meant to meet them."""
    compiled, options = solver.compiled, solver.options
    demands, inspection = checked.attempt.demands, checked.inspection
    on_paths = any(shortfall.index < len(compiled.conditions) for shortfall in inspection.shortfalls)
    if on_paths and (not options.treatment.between_nodes or options.epsilon is not None):
        return None
    if on_paths and options.treatment.by_integral and repairs < 2:
        return replace(demands, epsilon=demands.epsilon / HEURISTICS.epsilon_ratio)
    # First look harder and integrate better. What is left after that is made up by a back-off.
    demands = replace(demands, events=tuple(sorted({*demands.events, *inspection.events})))
    backoffs = demands.backoffs.copy()
    equalities = [one.equality for one in compiled.conditions]
    equalities += [row.equality for row in compiled.boundary.rows]
    for shortfall in inspection.shortfalls if repairs else ():
        if np.isfinite(shortfall.excess) and not equalities[shortfall.index]:
            backoffs[shortfall.index] += shortfall.excess * HEURISTICS.backoff_growth ** max(repairs - 2, 0)
    if repairs >= 2:
        return replace(demands, backoffs=backoffs) if (backoffs != demands.backoffs).any() else None
    accuracy = replace(
        demands.accuracy,
        tolerance=demands.accuracy.tolerance / HEURISTICS.accuracy_ratio,
        least_steps=4 * demands.accuracy.least_steps,
    )
    samples = HEURISTICS.sampling_ratio * demands.samples
    return replace(
        demands, accuracy=accuracy, rounding=demands.rounding / 10, samples=samples, backoffs=backoffs
    )


def _with_price(backed_off: Attempt, first: Attempt) -> Attempt:
    """Say what a back-off cost, unless that is negligible."""
    if not backed_off.demands.backoffs.any():
        return backed_off
    rise = backed_off.point.cost - first.point.cost
    if not rise > HEURISTICS.notable_price * first.cost_size:
        return backed_off
    return backed_off.noting(
        f"A back-off, for what only verification could see, added {rise:.2g} to the cost."
    )
