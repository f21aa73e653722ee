"""One solve from one start: start, solve, refine, verify, repair, explain."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Conflict, Plan
from ocpdsl.scaling import scales
from ocpdsl.solving import budgets, diagnosis, explanation, exploration, refinement, repair
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.options import Options
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.verification.verify import Inspection


@dataclass(frozen=True)
class Finding:
    """How a solve ended."""

    status: Status
    message: str
    conflicts: tuple[Conflict, ...]
    attempt: Attempt
    inspection: Inspection
    mesh_error: float | None
    verify_seconds: float
    optima: tuple[float, ...]


class Run:
    def __init__(
        self, compiled: Compiled, parameters: np.ndarray, options: Options, monitor: Monitor
    ) -> None:
        self.guess = guess.first(compiled, parameters)
        self.solver = Solver.of(compiled, scales.expected(compiled, self.guess), options, monitor)

    def solve(self, earlier: Plan | None, start: int) -> Finding:
        """Start 0 is from the `earlier` solution or else the spec's guess. The others vary it at random."""
        solver, plan = self.solver, earlier or self.guess
        diagnosis.check_feedback(solver.compiled, plan, solver.expectation)
        solver, plan, is_solution = budgets.prepared(solver, plan, earlier is not None)
        found, mesh_error, checked = _solved(solver, plan, is_solution, start)
        if repair.has_missed_events(checked):
            solver = solver.demanding(events=checked.inspection.events)
            found, mesh_error, checked = _solved(solver, plan, is_solution, start, checked.seconds)
        checked = repair.repaired(solver, checked)
        checked = budgets.settled(solver, checked)
        checked = repair.no_worse_than(solver, checked, earlier)
        attempt, inspection = checked.attempt, checked.inspection
        optima = (inspection.verification.cost, *found.rivals) if attempt.converged else ()
        status, message, conflicts = explanation.explained(solver, checked, optima)
        return Finding(status, message, conflicts, attempt, inspection, mesh_error, checked.seconds, optima)


def _solved(
    solver: Solver, plan: Plan, is_solution: bool, start: int, seconds: float = 0.0
) -> tuple[exploration.Search, float | None, repair.Checked]:
    found = exploration.search(refinement.opener(solver), plan, is_solution, start)
    attempt, mesh_error = refinement.refined(solver, found.best)
    return found, mesh_error, repair.verified(solver, attempt, seconds)
