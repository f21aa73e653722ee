"""The status and the message of a finished solve."""

from ocpdsl.records import Conflict
from ocpdsl.solving import diagnosis
from ocpdsl.solving.attempts import Solver
from ocpdsl.solving.repair import Checked
from ocpdsl.transcription.backend import Status


def explained(solver: Solver, checked: Checked) -> tuple[Status, str, tuple[Conflict, ...]]:
    attempt, verification = checked.attempt, checked.inspection.verification
    status, outcome = attempt.status, attempt.outcome
    if attempt.conflicts:
        return status, attempt.message, attempt.conflicts
    if attempt.converged:
        return status, " ".join(filter(None, ["Converged.", verification.message, attempt.message])), ()
    if outcome is None:
        return status, attempt.message, ()
    if status is Status.UNBOUNDED:
        return Status.STALLED, diagnosis.unbounded(attempt.transcription, outcome), ()
    if status is Status.INFEASIBLE and not verification.ok:
        conflicts = diagnosis.conflicts(attempt.transcription, outcome, verification)
        return status, diagnosis.infeasible(outcome, conflicts), conflicts
    unsettled = diagnosis.unsettled(attempt.transcription, outcome, solver.monitor.previous)
    sentences = [attempt.message or "Stalled.", unsettled, verification.message]
    return status if status is Status.LIMIT else Status.STALLED, " ".join(sentences), ()
