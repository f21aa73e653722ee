"""Split where the controls ask for it, until halving every interval leaves the cost as it is."""

from ocpdsl.solving import structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription import refine
from ocpdsl.transcription.backend import Status


def refined(solver: Solver, attempt: Attempt) -> tuple[Attempt, float | None]:
    """The last converged attempt, and the estimated relative error of its cost."""
    compiled, change = solver.compiled, 0.0
    if not (attempt.converged and structure.is_refinable(compiled)):
        return attempt, None
    tolerance, most = HEURISTICS.mesh_tolerance, HEURISTICS.most_intervals
    if structure.has_drifts(compiled):
        tolerance, most = HEURISTICS.drift_tolerance, HEURISTICS.most_drift_intervals * len(compiled.stages)
    has_quadrature = any(stage.convex_integrands for stage in compiled.stages)
    mesh_matters = bool(compiled.sign and (compiled.layout.controls or has_quadrature))
    error = None if mesh_matters else 0.0
    while attempt.transcription.mesh.intervals < most:
        plan, scales = attempt.plan, attempt.transcription.scales
        splits = refine.allowed(compiled, plan, refine.by_equalities(attempt.point))
        straying = max(own.max() for own in splits) > 1
        if not straying and error is not None and error <= tolerance:
            break
        # Only halving every interval gives an estimate. Do that once it is likely to be the last round.
        halving = not straying and change < 5 * tolerance
        if not straying:
            splits = (
                refine.uniform(plan, 2) if halving else refine.by_controls(compiled, plan, scales.overall)
            )
        size = max(abs(attempt.point.cost), 1e-6 * scales.rows[0])
        finer = solver.demanding(cost_size=size).attempt(solver.split(plan, splits, attempt.point), attempt)
        if finer.status is Status.LIMIT:
            return attempt.stopped_by(finer), error
        if not finer.converged or (not straying and _is_lost(attempt, finer, 30 * tolerance * size)):
            note = "The solve failed on a finer mesh, so the cost may be above the optimum."
            return attempt.noting(note), error
        change = abs(finer.point.cost - attempt.point.cost) / max(size, abs(finer.point.cost))
        attempt = finer
        if mesh_matters:
            error = change if halving else max(change, 2 * tolerance)
    if error is not None and error > tolerance:
        count = attempt.transcription.mesh.intervals
        note = f"Refinement stopped at {count} intervals, with the cost known to about {error:.0e}."
        attempt = attempt.noting(note)
    return attempt, error


def _is_lost(coarse: Attempt, finer: Attempt, noise: float) -> bool:
    """A finer mesh can hold the same plan, so a dearer one has gone round an obstacle the worse way."""
    return bool(finer.point.program.provisional.any()) and finer.point.cost > coarse.point.cost + noise
