"""One solve from one start: solve, refine the mesh, verify, and repair what verification finds."""

import time
from dataclasses import replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.scaling import scales
from ocpdsl.shooting.tape import Accuracy
from ocpdsl.solving import meshes, opening
from ocpdsl.solving.attempts import Attempt, Solver
from ocpdsl.solving.options import Options
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.rows import Demands
from ocpdsl.verification.verify import Inspection, inspect

_REPAIRS = 6


class Run:
    def __init__(
        self, compiled: Compiled, parameters: np.ndarray, options: Options, monitor: Monitor
    ) -> None:
        self.compiled, self.options, self.guess = compiled, options, guess.first(compiled, parameters)
        self.solver = Solver(compiled, scales.expected(compiled, self.guess), options, monitor)
        self.mesh_error: float | None = None
        self.verify_seconds = 0.0

    def solve(self, earlier: Plan | None, start: int) -> tuple[Attempt, Inspection]:
        solver = self.solver
        attempt = opening.first(solver, earlier or self.guess, earlier is not None, start)
        if attempt.status == "converged" and solver.is_refinable:
            attempt, self.mesh_error = meshes.refined(solver, attempt)
        first, inspection = attempt, self._inspect(attempt)
        for repairs in range(_REPAIRS if attempt.status == "converged" else 0):
            if inspection.verification.ok or (demands := self._stricter(inspection, repairs)) is None:
                break
            solver.demands = demands
            repaired = solver.attempt(attempt.plan, attempt, shortfalls=inspection.shortfalls)
            if repaired.status == "limit":
                return replace(attempt, status="limit", message=repaired.message), inspection
            if repaired.status != "converged":
                break
            attempt, inspection = repaired, self._inspect(repaired)
        return _with_price(attempt, first) if solver.demands.backoffs.any() else attempt, inspection

    def _inspect(self, attempt: Attempt) -> Inspection:
        began = time.perf_counter()
        sizes = scales.measure(self.compiled, attempt.plan, self.solver.expectation)
        inspection = inspect(self.compiled, attempt.plan, sizes)
        self.verify_seconds += time.perf_counter() - began
        return inspection

    def _stricter(self, inspection: Inspection, repairs: int) -> Demands | None:
        """Demands that make up for what verification found, if the chosen method is meant to meet them."""
        demands, options, conditions = self.solver.demands, self.options, self.compiled.conditions
        on_paths = any(shortfall.index < len(conditions) for shortfall in inspection.shortfalls)
        if options.algorithm or (
            on_paths and (not options.treatment.between_nodes or options.epsilon is not None)
        ):
            return None
        # A peak falls only with about the cube root of epsilon, so the last of it is left to a back-off.
        if on_paths and options.treatment.by_integral and repairs < 2:
            return replace(demands, epsilon=demands.epsilon / 300)
        # First look harder and integrate better. What is left after that is made up by a back-off.
        backoffs = demands.backoffs.copy()
        equalities = [one.equality for one in conditions] + [
            row.equality for row in self.compiled.boundary.rows
        ]
        for shortfall in inspection.shortfalls if repairs else ():
            if np.isfinite(shortfall.excess) and not equalities[shortfall.index]:
                backoffs[shortfall.index] += shortfall.excess
        if repairs >= 2:
            return replace(demands, backoffs=backoffs) if (backoffs != demands.backoffs).any() else None
        has_spikes = inspection.flight is not None and len(inspection.flight.stops) > 0
        steps = (32 if has_spikes else 4) * demands.accuracy.least_steps
        return replace(
            demands,
            accuracy=Accuracy(demands.accuracy.tolerance / 20, steps),
            rounding=demands.rounding / 10,
            samples=8 * demands.samples,
            backoffs=backoffs,
        )


def _with_price(backed_off: Attempt, first: Attempt) -> Attempt:
    """Say what a back-off cost, unless that is negligible."""
    rise = backed_off.point.cost - first.point.cost
    if not rise > 1e-3 * abs(first.point.cost):
        return backed_off
    note = f"A back-off, for what only verification could see, added {rise:.2g} to the cost."
    return replace(backed_off, message=f"{backed_off.message} {note}".strip())
