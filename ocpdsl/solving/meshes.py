"""Split where the controls ask for it, until halving every interval leaves the cost as it is."""

from dataclasses import replace

from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.transcription import refine

_TOLERANCE = 5e-5  # the relative change of cost that ends refinement
_MOST_INTERVALS = 2000  # that are still split
# With passive safety every interval has its own drifts to search and verify, so the aim is more modest.
_DRIFT_TOLERANCE = 5e-4
_MOST_DRIFT_INTERVALS = 70  # for each phase


def refined(solver: Solver, attempt: Attempt) -> tuple[Attempt, float | None]:
    """The last converged attempt, and the estimated relative error of its cost."""
    compiled, change = solver.compiled, 0.0
    tolerance, most = _TOLERANCE, _MOST_INTERVALS
    if solver.has_drifts:
        tolerance, most = _DRIFT_TOLERANCE, _MOST_DRIFT_INTERVALS * len(compiled.stages)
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
        solver.demands = replace(solver.demands, cost_size=size)
        finer = solver.attempt(solver.split(plan, splits, attempt.point), attempt)
        if finer.status == "limit":
            return replace(attempt, status="limit", message=finer.message), error
        if finer.status != "converged" or (not straying and _is_lost(attempt, finer, 30 * tolerance * size)):
            note = "The solve failed on a finer mesh, so the cost may be above the optimum."
            return replace(attempt, message=note), error
        change = abs(finer.point.cost - attempt.point.cost) / max(size, abs(finer.point.cost))
        attempt = finer
        if mesh_matters:
            error = change if halving else max(change, 2 * tolerance)
    if error is not None and error > tolerance:
        count = attempt.transcription.mesh.intervals
        note = f"Refinement stopped at {count} intervals, with the cost known to about {error:.0e}."
        attempt = replace(attempt, message=note)
    return attempt, error


def _is_lost(coarse: Attempt, finer: Attempt, noise: float) -> bool:
    """A finer mesh can hold the same plan, so a dearer one has gone round an obstacle the worse way."""
    return bool(finer.point.program.provisional.any()) and finer.point.cost > coarse.point.cost + noise
