"""Split where the controls ask for it, until a finer mesh leaves the cost as it is."""

from dataclasses import replace

from ocpdsl.shooting.stepping import OutOfTime
from ocpdsl.solving import structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription import refine
from ocpdsl.transcription.backend import Status


def refined(solver: Solver, attempt: Attempt) -> tuple[Attempt, float | None]:
    """The last converged attempt, and the estimated relative error of its cost."""
    compiled, tolerance = solver.compiled, HEURISTICS.mesh_tolerance
    if not (attempt.converged and structure.is_refinable(compiled)):
        return attempt, None
    most = HEURISTICS.most_drift_intervals if structure.has_drifts(compiled) else HEURISTICS.most_intervals
    has_quadrature = any(stage.convex_integrands for stage in compiled.stages)
    mesh_matters = bool(compiled.sign and (compiled.layout.controls or has_quadrature))
    error = None if mesh_matters else 0.0
    exact = attempt, error  # the last that was not solved roughly
    while attempt.transcription.mesh.intervals < most:
        try:
            splits = refine.allowed(compiled, attempt.plan, refine.by_equalities(attempt.point))
        except OutOfTime:
            return replace(exact[0], status=Status.LIMIT, message=solver.monitor.farewell), exact[1]
        straying, reach = max(own.max() for own in splits) > 1, 1.0
        if not straying:
            if error is not None and error <= tolerance:
                break
            splits, reach = _splits(solver, attempt, error)
        if max(own.max() for own in splits) == 1 and attempt is exact[0]:  # pulses fill their intervals
            return attempt, 0.0
        size, plan = attempt.cost_size, solver.split(attempt.plan, splits, attempt.point)
        rough = not straying and (error or 0.0) > HEURISTICS.rough_above and sum(map(len, plan.times)) < most
        finer = solver.demanding(cost_size=size, rough=rough).attempt(plan, attempt)
        if finer.status is Status.LIMIT:
            return exact[0].stopped_by(finer), exact[1]
        if not finer.converged or (not straying and attempt is exact[0] and _is_lost(attempt, finer)):
            note = "The solve failed on a finer mesh, so the cost may be above the optimum."
            return exact[0].noting(note), exact[1]
        change = abs(finer.point.cost - attempt.point.cost) / max(size, finer.cost_size)
        if mesh_matters:  # a split for an equality says nothing about the cost, and a rough solve little
            error = None if straying else max(change / reach, HEURISTICS.distinct * rough)
        attempt = finer
        exact = exact if rough else (attempt, error)
    if error is None or error > tolerance:
        known = "" if error is None else f", with the cost known to about {error:.0e}"
        count = attempt.transcription.mesh.intervals
        attempt = attempt.noting(f"Refinement stopped at {count} intervals{known}.")
    return attempt, error


def _splits(solver: Solver, attempt: Attempt, error: float | None) -> tuple[refine.Splits, float]:
    """The next mesh, and the share that it can be trusted to show of the change that halving would make.

    Halving every interval misses nothing, so it comes first, and again when it is likely to be the last.
    """
    compiled, plan = solver.compiled, attempt.plan
    if error is not None and error > HEURISTICS.halving_below * HEURISTICS.mesh_tolerance:
        misfits = refine.misfits(compiled, plan, attempt.scales.overall)
        splits = refine.allowed(compiled, plan, refine.by_misfits(misfits))
        if max(own.max() for own in splits) > 1:
            return splits, HEURISTICS.misfit_trust * min(refine.reach(misfits, splits), 1.0)
    return refine.allowed(compiled, plan, refine.uniform(plan, 2)), 1.0


def _is_lost(coarse: Attempt, finer: Attempt) -> bool:
    """A finer mesh can hold the same plan, so a dearer one has gone round an obstacle the worse way."""
    rise = finer.point.cost - coarse.point.cost
    return bool(finer.point.program.provisional.any()) and rise > HEURISTICS.distinct * coarse.cost_size
