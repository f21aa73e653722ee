"""The convex subproblem of SCP, as a cone program for Clarabel.

    minimise    row 0 + d'Pd / 2 + penalties . violations of the other rows

with every smooth entry linearised in the step d, and every norm and maximum kept exact.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np

from ocpdsl.kernels.triplets import Triplets
from ocpdsl.transcription.lifting import Lifting
from ocpdsl.transcription.program import Point

_FAR = 1e5  # a bound this many scales away only spoils the conditioning
_USABLE = ("Solved", "AlmostSolved")


@dataclass(frozen=True)
class Step:
    direction: np.ndarray
    multipliers: np.ndarray  # of the rows
    pressure: np.ndarray  # of the bounds: positive at an upper one
    active: np.ndarray  # rows that bind
    pinned: np.ndarray  # decisions at a bound that binds
    is_elastic: bool  # the subproblem paid a penalty rather than meet some row
    entries: np.ndarray  # as the linearisation predicts them
    violations: np.ndarray
    gain: float  # what it takes off the cost, beyond paying for feasibility
    curvature: float = 0.0  # of the model along it
    is_straight: bool = False  # neither part of the Hessian matters along it


@dataclass(frozen=True)
class Move:
    point: Point
    length: float  # as a share of the step; 0 if none would do
    ratio: float  # of the actual to the predicted decrease
    is_linear: bool = False  # the linearisation alone foretold it, with no curvature


class Subproblem:
    def __init__(self, point: Point) -> None:
        self.point, self.lifting = point, Lifting(point.program)
        self.low, self.high = point.room()
        self.is_proven_infeasible = False  # by the last solve's certificate
        upper, lower = np.flatnonzero(self.high < _FAR), np.flatnonzero(self.low > -_FAR)
        self.bounded, self.sides = np.concatenate([upper, lower]), np.ones(len(upper) + len(lower))
        self.sides[len(upper) :] = -1

        lifting, last = self.lifting, self.lifting.height - 1
        linear = Triplets.join(point.differentiated(lifting.by_entries), lifting.by_variables)
        costs = linear.rows == last
        self.gradient = np.bincount(linear.columns[costs], linear.values[costs], lifting.width).astype(float)
        bounds = Triplets(last + np.arange(len(self.sides)), self.bounded, self.sides)
        self.matrix = Triplets.join(linear.where(~costs), bounds)
        constants = lifting.by_entries.dot(point.entries, lifting.height)[:-1]
        self.limits = np.concatenate([-constants, self.high[upper], -self.low[lower]])

    def solve(self, quadratic: Triplets, penalties: np.ndarray | None) -> Step | None:
        """With no penalties the rows are hard, which is faster. None means that it has no solution."""
        lifting, matrix, limits, gradient = self.lifting, self.matrix, self.limits, self.gradient
        cones = [
            clarabel.ZeroConeT(lifting.equalities),
            clarabel.NonnegativeConeT(lifting.linear - lifting.equalities),
            *(clarabel.SecondOrderConeT(size + 1) for size in lifting.cone_sizes.tolist()),
            clarabel.NonnegativeConeT(len(self.bounded)),
        ]
        if penalties is not None:
            slacks, prices = self._slacks(penalties)
            matrix, gradient = Triplets.join(matrix, slacks), np.append(gradient, prices)
            limits = np.append(limits, np.zeros(len(prices)))
            cones.append(clarabel.NonnegativeConeT(len(prices)))
        width = len(gradient)
        upper = _for_clarabel(quadratic.where(quadratic.rows <= quadratic.columns), width, width)
        data = upper, gradient.tolist(), _for_clarabel(matrix, len(limits), width), limits.tolist(), cones
        for careful in False, True:
            solution = clarabel.DefaultSolver(*data, _settings(careful)).solve()
            if (status := str(solution.status)) in (*_USABLE, "PrimalInfeasible"):
                break
        self.is_proven_infeasible = status == "PrimalInfeasible"
        primal = np.array(solution.x)
        usable = status in _USABLE or (penalties is not None and solution.r_prim < 1e-5)
        if not usable or not np.isfinite(primal).all():
            return None
        return self._step(primal[: lifting.size], np.array(solution.z), np.array(solution.s))

    def moved(self, step: Step, direction: np.ndarray) -> Step:
        """The step with another direction, and what the linearisation predicts for that."""
        point, direction = self.point, direction.clip(self.low, self.high)
        entries = point.entries + point.slopes.dot(direction, len(point.entries))
        rows = point.program.row_values(entries)
        violations = point.program.violations(rows)
        gain = abs(point.rows[0] - rows[0] + np.abs(step.multipliers) @ (point.violations - violations))
        return replace(step, direction=direction, entries=entries, violations=violations, gain=gain)

    def _slacks(self, penalties: np.ndarray) -> tuple[Triplets, np.ndarray]:
        """One for each bundle of rows, and a second for each equality; and their prices."""
        order, equalities = self.lifting.order, np.arange(self.lifting.equalities)
        _, first, shared = np.unique(
            self.point.program.bundles[order], return_index=True, return_inverse=True
        )
        own = np.arange(len(first) + len(equalities))
        slacks = Triplets(
            np.concatenate([np.arange(len(order)), len(self.limits) + own, equalities]),
            self.lifting.width + np.concatenate([shared, own, len(first) + equalities]),
            np.repeat([-1.0, 1.0], [len(order) + len(own), len(equalities)]),
        )
        return slacks, penalties[order[np.concatenate([first, equalities])]]

    def _step(self, direction: np.ndarray, duals: np.ndarray, gaps: np.ndarray) -> Step:
        point, program, order, size = self.point, self.point.program, self.lifting.order, self.lifting.size
        binds = np.abs(duals) >= gaps
        multipliers, active = np.ones(program.rows), np.zeros(program.rows, dtype=bool)
        multipliers[order], active[order] = duals[: len(order)], binds[: len(order)]
        bounds = slice(len(self.limits) - len(self.bounded), len(self.limits))
        pressure = np.bincount(self.bounded, self.sides * duals[bounds], size)
        pinned = np.bincount(self.bounded, binds[bounds], size) > 0
        still = Step(
            0 * direction, multipliers, pressure, active, pinned, False, point.entries, point.violations, 0.0
        )
        step = self.moved(still, direction)
        return replace(step, is_elastic=bool((step.violations > np.maximum(program.allowances, 1e-7)).any()))


def _for_clarabel(matrix: Triplets, height: int, width: int) -> Any:
    """Clarabel reads a CSC matrix by its attributes, and lists several times faster than arrays."""
    data, indices, indptr = (part.tolist() for part in matrix.compressed(width))
    return SimpleNamespace(
        shape=(height, width), data=data, indices=indices, indptr=indptr, has_canonical_format=True
    )


def _settings(careful: bool) -> clarabel.DefaultSettings:
    """The program is scaled already, so equilibration and refinement mostly just double the time."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method, settings.max_iter = False, "qdldl", 100
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.equilibrate_enable = settings.iterative_refinement_enable = careful
    settings.static_regularization_constant = 1e-10 if careful else 1e-9
    return settings
