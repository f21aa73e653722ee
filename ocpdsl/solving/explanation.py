"""The status and the message of a finished solve."""

from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Conflict, Verification
from ocpdsl.solving import diagnosis, structure
from ocpdsl.solving.attempts import Solver
from ocpdsl.solving.repair import Checked
from ocpdsl.transcription.backend import Status

_LISTED = 5  # conflicts or optima in a message


def explained(
    solver: Solver, checked: Checked, optima: tuple[float, ...]
) -> tuple[Status, str, tuple[Conflict, ...]]:
    attempt, verification = checked.attempt, checked.inspection.verification
    status, outcome, conflicts = attempt.status, attempt.outcome, attempt.conflicts
    if checked.inspection.timed_out:
        sentences = [attempt.message, verification.message]
    elif conflicts or outcome is None:
        sentences = [attempt.message]
    elif attempt.converged:
        sentences = ["Converged.", verification.message, attempt.message, _choice(solver.compiled, optima)]
    elif status is Status.UNBOUNDED:
        sentences = [diagnosis.unbounded(attempt.transcription, outcome)]
    elif status is Status.INFEASIBLE and not verification.ok:
        conflicts = diagnosis.conflicts(attempt.transcription, outcome, verification)
        evidence = f"This is local evidence: {_other_ways(solver)} may still succeed."
        if diagnosis.is_proven_infeasible(outcome):
            evidence = (
                "The constraints are convex, so this is proven for these nodes, and not just local evidence."
            )
        sentences = [
            "Infeasible. Not met:",
            *_listed(solver.compiled, verification, conflicts[0].against),
            evidence,
        ]
    else:
        unsettled = diagnosis.unsettled(attempt.transcription, outcome, solver.monitor.previous)
        advice = [] if status is Status.LIMIT else [_kinks(solver.compiled), f"Try {_other_ways(solver)}."]
        sentences = [attempt.message or "Stalled.", unsettled, verification.message, *advice]
    is_known = status in (Status.CONVERGED, Status.LIMIT) or bool(conflicts)
    return status if is_known else Status.STALLED, " ".join(filter(None, sentences)), conflicts


def _listed(compiled: Compiled, verification: Verification, against: tuple[str, ...]) -> list[str]:
    lines = []
    for rank, check in enumerate(diagnosis.failed_checks(verification)[:_LISTED], 1):
        opponents = f", against {', '.join(map(repr, against))}" if against and rank == 1 else ""
        phase = "" if check.phase is None else f" in phase '{check.phase}'"
        time = "" if check.time is None else f" at time {compiled.time_text(check.time)}"
        time += f" {compiled.time_unit}" if time and compiled.time_unit else ""
        cause = " when a burn is cut short" if check.burn_cut_short else ""
        margin = " of its chance margin (the nominal path meets it)" if check.nominal_holds else ""
        amount = diagnosis.amount(check.violation, check.unit)
        lines.append(f"({rank}) '{check.name}'{phase}{time}{cause}, by {amount}{margin}{opponents}.")
    return lines


def _choice(compiled: Compiled, optima: tuple[float, ...]) -> str:
    if len(optima) < 2:
        return ""
    costs = ", ".join(f"{cost:.4g}" for cost in optima[:_LISTED]) + ", ..." * (len(optima) > _LISTED)
    unit = f" {compiled.cost_unit}" if compiled.cost_unit else ""
    return f"It is the best of {len(optima)} distinct plans found, at about {costs}{unit}."


def _kinks(compiled: Compiled) -> str:
    places = structure.kinks(compiled)
    return f"A kink or a jump in {' or '.join(places[:2])} may be the cause." if places else ""


def _other_ways(solver: Solver) -> str:
    other = "nlp" if solver.options.method == "scp" else "scp"
    starts = "" if structure.is_convex(solver.compiled) else "a start elsewhere (`starts=8`, `guess=`) or "
    return f"{starts}the other backend (`method='{other}'`)"
