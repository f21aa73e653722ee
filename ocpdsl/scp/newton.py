"""Second-order steps within the active set that a convex subproblem has found.

The subproblem drops the concave part of the Hessian, and so converges only linearly where that part matters.
Along the active constraints the whole Hessian is convex near a solution, and one linear solve gives Newton's
step. See Morales, Nocedal and Wu, "A sequential quadratic programming algorithm with an additional equality
constrained phase".
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ocpdsl.geometry.shapes import Kind
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.scp.model import Model
from ocpdsl.scp.subproblem import Step
from ocpdsl.scp.tuning import TUNING, Weights
from ocpdsl.transcription.program import Point

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

_RIDGE = 1e-9  # on the multipliers, since active constraints may be dependent
_TIP = 1e-5  # a norm this small, beside the largest in its row, is held at zero


class ActiveSet:
    """The constraints that bind at a step: rows, the arguments of norms at their tips, and bounds."""

    def __init__(self, point: Point, step: Step) -> None:
        program, terms = point.program, point.program.terms
        self.point, self.step, self.size = point, step, len(step.direction)
        binds = step.active | program.equalities
        binds[0] = False
        self.rows = np.flatnonzero(binds)
        self._lengths = terms.values(step.entries[program.rows :])
        largest = np.zeros(program.rows)
        np.maximum.at(largest, terms.rows, self._lengths)
        felt = terms.of_kind(Kind.NORM) & (binds[terms.rows] | (terms.rows == 0))
        at_tip = felt & (self._lengths < _TIP * largest[terms.rows])
        self._round = felt & ~at_tip & (terms.sizes > 1) & (self._lengths > 0)
        self.tips = program.rows + np.flatnonzero(at_tip[terms.owners])
        self.count = len(self.rows) + len(self.tips)

        chain = program.chain(step.entries)
        chain = chain.where(binds[chain.rows])
        picks = Triplets(
            self.size
            + np.concatenate([(binds.cumsum() - 1)[chain.rows], np.arange(len(self.rows), self.count)]),
            np.concatenate([chain.columns, self.tips]),
            np.concatenate([chain.values, np.ones(len(self.tips))]),
        )
        normals = point.differentiated(picks)
        self._normals = normals.where(~step.pinned[normals.columns])

    def factorised(self, hessian: Triplets) -> "SuperLU | None":
        """The KKT matrix, without pivoting, so that the diagonal of U shows its inertia."""
        from scipy.sparse.linalg import splu

        pinned, size = self.step.pinned, self.size + self.count
        matrix = Triplets.join(
            hessian.where(~(pinned[hessian.rows] | pinned[hessian.columns])),
            self._normals,
            self._normals.transposed(),
            Triplets.diagonal(np.concatenate([pinned, np.full(self.count, -_RIDGE)])),
        ).csc(size, size)
        try:
            return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return None

    def cone_curvature(self) -> Triplets:
        """Of the norms away from their tips: J' (I - n n') J / |w|, times the row's multiplier."""
        program, terms = self.point.program, self.point.program.terms
        arguments = np.flatnonzero(self._round[terms.owners])
        if not len(arguments):
            return Triplets.diagonal(np.zeros(0))
        owners, entries = terms.owners[arguments], program.rows + arguments
        roots = np.sqrt(np.abs(self.step.multipliers[terms.rows[owners]]) / self._lengths[owners])
        along = roots * self.step.entries[entries] / self._lengths[owners]
        whole, radial = (
            self.point.differentiated(Triplets(rows, entries, values))
            for rows, values in ((arguments, roots), (owners, along))
        )
        squares = [one.transposed().times(one.by_rows(len(terms.owners))) for one in (whole, radial)]
        return Triplets.join(squares[0], squares[1]._replace(values=-squares[1].values))


class Corrector:
    """Least-squares steps that bring a trial's binding rows back to what the linearisation promised."""

    def __init__(self, point: Point, step: Step, metric: np.ndarray) -> None:
        self.active = ActiveSet(point, step)
        self._factors = self.active.factorised(Triplets.diagonal(metric / metric.max()))

    def __call__(self, trial: Point, promised: np.ndarray) -> np.ndarray:
        active, none = self.active, np.zeros(self.active.size)
        rows, tips = active.point.program.row_values(promised) - trial.rows, promised - trial.entries
        misses = np.concatenate([none, rows[active.rows], tips[active.tips]])
        return none if self._factors is None else self._factors.solve(misses)[: active.size]


def accelerated(model: Model, step: Step, weights: Weights) -> Step:
    """The step with its curvature, and carried on to Newton's where the concave part holds it back."""
    convex, concave = model.curvatures(step.direction)
    step = replace(step, curvature=convex, is_straight=convex + concave < TUNING.linearity * step.gain)
    if not weights.is_local or concave <= TUNING.concave_share * step.gain or step.is_elastic:
        return step
    active, best, least = ActiveSet(model.point, step), step, _merit(model, step, convex - concave, weights)
    if (solution := _newton(model, active, weights)) is None:
        return step
    onward, multipliers = solution[: active.size], step.multipliers.copy()
    multipliers[active.rows] += solution[active.size :][: len(active.rows)]
    # Constraints that are not active yet may cut it short.
    for share in 1, 0.5, 0.2, 0.05:
        trial = model.subproblem.moved(step, step.direction + share * onward)
        trial = replace(trial, curvature=-np.diff(model.curvatures(trial.direction)).item())
        if (merit := _merit(model, trial, trial.curvature, weights)) < least:
            blended = step.multipliers + share * (multipliers - step.multipliers)
            signed = np.where(model.point.program.equalities, blended, np.maximum(blended, 0))
            best, least = replace(trial, multipliers=signed), merit
        elif best is not step:
            break
    return best


def _newton(model: Model, active: ActiveSet, weights: Weights) -> np.ndarray | None:
    """The further step and the change of multipliers. The Hessian is shifted until it is convex along the
    active set, as long as that is milder than dropping the concave part."""
    metric, hessian = model.metric, Triplets.join(model.hessian(), active.cone_curvature())
    # The convex step is stationary but for the concave part.
    pull = model.concave_times(active.step.direction)
    most = 0.5 * model.concave_trace / metric.sum()
    shift = weights.shift / 5 if weights.shift > 1e-3 * most else 0.0
    while shift < most:
        factors = active.factorised(
            Triplets.join(hessian, Triplets.diagonal((weights.proximal + shift) * metric))
        )
        if factors is not None and _is_minimum(factors, active.size):
            weights.shift = shift
            pull = (pull - shift * metric * active.step.direction) * ~active.step.pinned
            solution = factors.solve(np.concatenate([pull, np.zeros(active.count)]))
            return solution if np.abs(solution[: active.size]).max() < TUNING.longest_newton_step else None
        shift = max(5 * shift, 1e-3 * most)
    return None


def _is_minimum(factors: "SuperLU", decisions: int) -> bool:
    """One positive pivot for each decision, and the rest negative."""
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).sum() == decisions)


def _merit(model: Model, step: Step, curvature: float, weights: Weights) -> float:
    """As the whole quadratic model predicts it."""
    program, prices = model.point.program, np.abs(step.multipliers[1:])
    proximal = weights.proximal * step.direction**2 @ model.metric
    violation = (prices + 0.05 * prices.max(initial=0) + 1e-3) @ step.violations[1:]
    return float(program.row_values(step.entries)[0] + violation + (curvature + proximal) / 2)
