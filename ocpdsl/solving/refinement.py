"""Halve the mesh, and then split where the cost has most to gain, until little is left."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.shooting.stepping import OutOfTime
from ocpdsl.shooting.tape import IntegrationFailure
from ocpdsl.solving import structure
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.heuristics import HEURISTICS
from ocpdsl.transcription import mesh_error, refine
from ocpdsl.transcription.backend import Status


def opener(solver: Solver) -> Solver:
    """For the first mesh, whose plan need not be exact if halving is to follow."""
    if not (structure.is_refinable(solver.compiled) and _mesh_matters(solver.compiled)):
        return solver
    return solver.interim(HEURISTICS.slight_optimality)


def refined(solver: Solver, attempt: Attempt) -> tuple[Attempt, float | None]:
    """The last converged attempt, and the estimated relative error of its cost."""
    if not (attempt.converged and structure.is_refinable(solver.compiled)):
        return attempt, None
    attempt, error = _split_until_settled(solver, attempt)
    if attempt.converged and attempt.demands.interim:  # it was not meant to be the last mesh
        full = solver.demanding(cost_size=attempt.cost_size).attempt(attempt.plan, attempt)
        if full.converged:
            return replace(full, message=attempt.message), error
        if attempt.point.excess > 1:
            return full, error
    return attempt, error


def _mesh_matters(compiled: Compiled) -> bool:
    has_quadrature = any(stage.convex_integrands for stage in compiled.stages)
    return bool(compiled.sign and (compiled.layout.controls or has_quadrature))


def _split_until_settled(solver: Solver, attempt: Attempt) -> tuple[Attempt, float | None]:
    compiled, tolerance = solver.compiled, HEURISTICS.mesh_tolerance
    most = HEURISTICS.most_drift_intervals if structure.has_drifts(compiled) else HEURISTICS.most_intervals
    mesh_matters = _mesh_matters(compiled)
    error, errors = None if mesh_matters else 0.0, None
    kept = attempt, error  # the last feasible one, for a solve that is stopped
    pace = 0.0  # seconds for each interval, in the last round
    while attempt.transcription.mesh.intervals < most:
        if attempt.point.excess <= 1 or kept[0].point.excess > 1:
            kept = attempt, error
        try:
            splits = refine.allowed(compiled, attempt.plan, refine.by_equalities(attempt.point))
        except OutOfTime:
            return replace(kept[0], status=Status.LIMIT, message=solver.monitor.farewell), kept[1]
        straying, optimality = max(own.max() for own in splits) > 1, 0.0
        if not straying:
            if error is not None and error <= tolerance:
                break
            splits, optimality = _next_mesh(solver, attempt, errors)
        if max(own.max() for own in splits) == 1:  # pulses fill their intervals
            return attempt, 0.0
        is_passable = not straying and error is not None and error < HEURISTICS.passable_error
        if is_passable and pace * sum(map(np.sum, splits)) > solver.monitor.seconds_left:
            break
        plan, began = solver.split(attempt.plan, splits, attempt.point), time.perf_counter()
        finer = solver.interim(optimality).demanding(cost_size=attempt.cost_size).attempt(plan, attempt)
        if finer.status is Status.LIMIT:
            return kept[0].stopped_by(finer), kept[1]
        if not finer.converged or (not straying and _is_lost(attempt, finer)):
            note = "The solve failed on a finer mesh, so the cost may be above the optimum."
            return attempt.noting(note), error
        if mesh_matters:  # a split for an equality says nothing about the cost
            error, errors = (None, None) if straying else _error(attempt, splits, plan, finer, errors)
        attempt, pace = finer, (time.perf_counter() - began) / finer.transcription.mesh.intervals
    if error is None or error > tolerance:
        known = "" if error is None else f", with the cost known to about {error:.0e}"
        count = attempt.transcription.mesh.intervals
        attempt = attempt.noting(f"Refinement stopped at {count} intervals{known}.")
    return attempt, error


def _next_mesh(solver: Solver, attempt: Attempt, errors: np.ndarray | None) -> tuple[refine.Splits, float]:
    """Its splits, and the optimality that will do on it. Halving misses nothing, so it comes first."""
    compiled, plan = solver.compiled, attempt.plan
    if errors is None:
        inherited = attempt.demands.optimality * (attempt.demands.optimality > HEURISTICS.mesh_tolerance)
        return refine.allowed(compiled, plan, refine.uniform(plan, 2)), inherited
    most = _most_splits(compiled, plan)
    tolerance = HEURISTICS.mesh_tolerance / HEURISTICS.mesh_caution
    counts = mesh_error.fewest_splits(errors, HEURISTICS.mesh_aim * tolerance, np.concatenate(most))
    left = float(errors @ counts**-2.0)
    splits = np.split(counts, np.cumsum([len(own) for own in most])[:-1])
    return splits, HEURISTICS.interim_optimality * (left > 10 * HEURISTICS.interim_optimality)


def _most_splits(compiled: Compiled, plan: Plan) -> refine.Splits:
    return refine.allowed(compiled, plan, refine.uniform(plan, refine.MOST_SPLITS))


def _error(
    coarse: Attempt,
    splits: refine.Splits,
    start: Plan,
    finer: Attempt,
    known: np.ndarray | None,
) -> tuple[float | None, np.ndarray | None]:
    """What the finer attempt keeps, and where. Nothing is known if the backend split its mesh again."""
    transcription, counts = finer.transcription, np.concatenate(splits)
    compiled, scales = transcription.compiled, finer.scales.overall
    size = max(coarse.cost_size, finer.cost_size)
    change = abs(finer.point.cost - coarse.point.cost) / size
    # A solve that may stop short hides as much of the change.
    hidden = finer.demands.optimality * finer.demands.interim
    floor = mesh_error.at_steps(compiled, finer.plan, scales)
    if known is None and (error := change + hidden + float(floor.sum())) <= HEURISTICS.mesh_tolerance:
        return error, None
    if transcription.mesh.intervals != counts.sum():
        return None, None
    gains = np.zeros(counts.sum())
    with suppress(IntegrationFailure, OutOfTime):
        gains = mesh_error.gains(
            transcription.mesh.pack(start), finer.point, transcription.multipliers(finer.point)
        )
    before, after = (mesh_error.misfits(compiled, one.plan, scales) for one in (coarse, finer))
    known = np.zeros(len(counts)) if known is None else known
    errors = mesh_error.errors_after(known, counts, (before, after), gains / size, change + hidden)
    errors = np.maximum(errors, floor) * (np.concatenate(_most_splits(compiled, finer.plan)) > 1)
    return HEURISTICS.mesh_caution * float(errors.sum()) + hidden, errors


def _is_lost(coarse: Attempt, finer: Attempt) -> bool:
    """A finer mesh can hold the same plan, so a dearer one has gone round an obstacle the worse way."""
    rise = finer.point.cost - coarse.point.cost
    return bool(finer.point.program.provisional.any()) and rise > HEURISTICS.distinct * coarse.cost_size
