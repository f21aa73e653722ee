"""The convex subproblem of SCP, as a cone program for Clarabel.

    minimise    row 0 + d'Pd / 2 + q'd + penalties . violations of the other rows

with every smooth entry linearised in the step d, and every norm and maximum kept exact.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from ocpdsl.transcription.lifting import Lifting
from ocpdsl.transcription.program import Point

_FAR = 1e5  # a bound this many scales away only spoils the conditioning
_USABLE = ("Solved", "AlmostSolved")


@dataclass(frozen=True)
class Step:
    direction: np.ndarray
    multipliers: np.ndarray  # of the rows
    pressure: np.ndarray  # of the bounds: positive at an upper one
    entries: np.ndarray  # as the linearisation predicts them
    violations: np.ndarray
    active: np.ndarray  # rows that bind
    pinned: np.ndarray  # decisions at a bound that binds


class Subproblem:
    def __init__(self, point: Point) -> None:
        self.point, self.lifting = point, Lifting(point.program)
        self.low, self.high = point.room()
        self.is_proven_infeasible = False  # by the last solve's certificate
        upper, lower = np.flatnonzero(self.high < _FAR), np.flatnonzero(self.low > -_FAR)
        self.bounded, self.sides = (
            np.concatenate([upper, lower]),
            np.repeat([1.0, -1.0], [len(upper), len(lower)]),
        )
        count = len(self.bounded)
        bounds = sparse.csr_array(
            (self.sides, self.bounded, np.arange(count + 1)), shape=(count, self.lifting.width)
        )
        jacobian = self.lifting.of_entries @ point.jacobian
        jacobian.resize(self.lifting.of_variables.shape)
        jacobian += self.lifting.of_variables
        self.gradient = jacobian[-1:].toarray()[0]
        self.matrix = sparse.vstack([jacobian[:-1], bounds], format="csr").tocsc()
        self.limits = np.concatenate(
            [-(self.lifting.of_entries @ point.entries)[:-1], self.high[upper], -self.low[lower]]
        )

    def solve(
        self, quadratic: sparse.csc_array, linear: np.ndarray, penalties: np.ndarray | None
    ) -> Step | None:
        """With no penalties the rows are hard, which is faster. None means that it has no solution."""
        lifting, rows = self.lifting, len(self.lifting.order)
        matrix, limits, gradient = self.matrix, self.limits, self.gradient.copy()
        gradient[: lifting.size] += linear
        cones = [
            clarabel.ZeroConeT(lifting.equalities),
            clarabel.NonnegativeConeT(lifting.linear - lifting.equalities),
        ]
        cones += [clarabel.SecondOrderConeT(size + 1) for size in lifting.cone_sizes.tolist()]
        cones.append(clarabel.NonnegativeConeT(len(self.bounded)))
        if penalties is not None:
            program, equalities = self.point.program, np.arange(lifting.equalities)
            _, first, shared = np.unique(
                program.bundles[lifting.order], return_index=True, return_inverse=True
            )
            count, signs = len(first) + len(equalities), np.repeat([-1.0, 1.0], [rows, len(equalities)])
            places = (
                np.concatenate([np.arange(rows), equalities]),
                np.concatenate([shared, len(first) + equalities]),
            )
            slacks = sparse.csc_array((signs, places), shape=(len(limits), count))
            matrix = sparse.block_array([[matrix, slacks], [None, -sparse.eye_array(count)]], format="csc")
            prices = penalties[lifting.order[np.concatenate([first, equalities])]]
            limits, gradient = np.append(limits, np.zeros(count)), np.append(gradient, prices)
            cones.append(clarabel.NonnegativeConeT(count))
        upper = sparse.triu(quadratic, format="csc")
        upper.resize((len(gradient), len(gradient)))
        for careful in False, True:
            solution = clarabel.DefaultSolver(
                upper, gradient, matrix, limits, cones, _settings(careful)
            ).solve()
            if str(solution.status) in (*_USABLE, "PrimalInfeasible"):
                break
        self.is_proven_infeasible = str(solution.status) == "PrimalInfeasible"
        primal = np.array(solution.x)
        usable = str(solution.status) in _USABLE or (penalties is not None and solution.r_prim < 1e-5)
        if not usable or not np.isfinite(primal).all():
            return None
        return self._step(primal[: lifting.size], np.array(solution.z), np.array(solution.s))

    def _step(self, direction: np.ndarray, duals: np.ndarray, gaps: np.ndarray) -> Step:
        program, order, size = self.point.program, self.lifting.order, self.lifting.size
        binds = np.abs(duals) >= gaps
        multipliers, active = np.ones(program.rows), np.zeros(program.rows, dtype=bool)
        multipliers[order], active[order] = duals[: len(order)], binds[: len(order)]
        bounds = slice(len(self.limits) - len(self.bounded), len(self.limits))
        pressure = np.bincount(self.bounded, self.sides * duals[bounds], size)
        pinned = np.bincount(self.bounded, binds[bounds], size) > 0
        direction = np.clip(direction, self.low, self.high)
        entries = self.point.entries + self.point.jacobian @ direction
        return Step(
            direction,
            multipliers,
            pressure,
            entries,
            program.violations(program.row_values(entries)),
            active,
            pinned,
        )


def _settings(careful: bool) -> clarabel.DefaultSettings:
    """The program is scaled already, so equilibration and refinement mostly just double the time."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method, settings.max_iter = False, "qdldl", 100
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.equilibrate_enable = settings.iterative_refinement_enable = careful
    settings.static_regularization_constant = 1e-10 if careful else 1e-9
    return settings
