"""One integrator step as CasADi graphs: its attempt under error control, and its exact derivatives.

Both methods have the form  Y_i = y + sum_j a_ij k_j,  k_i = P_i h f(Y_i, s + c_i h),  y+ = y + sum_i b_i k_i.
P_i is the identity in the explicit one, and (I - g_i h J)^-1 in the linearly implicit one. That one keeps
its order for any J, so derivatives take J as given.

The derivatives are written stage by stage, so that a kernel holds the rate's own derivatives once.
CasADi's differentiation of the whole step would inline them at every stage.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, MatrixKernel, called
from ocpdsl.kernels.smooth import Smooth

_SHORTEST_STEP = 1e-11  # is taken despite its error, to get across a jump in the rate


@dataclass(frozen=True)
class Tableau:
    nodes: Sequence[float]  # c
    coupling: Sequence[Sequence[float]]  # a; a row may stop short
    weights: Sequence[float]  # b; any further stages only serve the estimate
    errors: Sequence[float]  # b less the weights of a method of order four
    implicitness: Sequence[float]  # g


_FIFTH_ORDER = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
DORMAND_PRINCE = Tableau(
    nodes=(0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1),
    coupling=(
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        _FIFTH_ORDER,
    ),
    weights=_FIFTH_ORDER,
    errors=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    implicitness=(0,) * 7,
)


def _extrapolated_euler(order: int) -> Tableau:
    """Linearly implicit Euler in 1, 2, ... substeps, extrapolated to none. It damps stiff modes fully."""

    def weight(count: int, least: int) -> float:  # Lagrange's, among the counts from `least`
        others = (count / (count - other) for other in range(least, order + 1) if other != count)
        return math.prod(others) / count * (count >= least)

    stages = [(count, substep) for count in range(1, order + 1) for substep in range(count)]
    return Tableau(
        nodes=[(substep + 1) / count for count, substep in stages],
        coupling=[[(n == count and m < substep) / count for n, m in stages] for count, substep in stages],
        weights=[weight(count, 1) for count, _ in stages],
        errors=[weight(count, 1) - weight(count, 2) for count, _ in stages],
        implicitness=[1 / count for count, _ in stages],
    )


EXTRAPOLATED_EULER = _extrapolated_euler(5)


@dataclass(frozen=True)
class _Stage:
    row: ca.SX
    slope: ca.SX  # k
    damping: ca.SX  # h P


class RungeKutta:
    """Steps of a rate whose row starts with the `size` values, and ends with the progress s."""

    def __init__(self, rate: Smooth, size: int, tableau: Tableau) -> None:
        self.rate, self.size, self.tableau = rate, size, tableau
        self.is_implicit = any(tableau.implicitness)
        self._row, self._h = ca.SX.sym("row", rate.values.inputs), ca.SX.sym("h")
        self._attempts: dict[bool, Kernel] = {}

    @cached_property
    def step(self) -> Kernel:
        """From (row, length) to the values after the step, and the estimate of their errors."""
        slopes, tableau = [one.slope for one in self._stages], self.tableau
        result = ca.vertcat(
            _combined(self._row[: self.size], tableau.weights, slopes), _combined(0, tableau.errors, slopes)
        )
        return Kernel(graph.function("step", ca.vertcat(self._row, self._h), result, merged=False))

    def attempt(self, probed: bool) -> Kernel:
        if probed not in self._attempts:
            self._attempts[probed] = self._attempt(probed)
        return self._attempts[probed]

    def _attempt(self, probed: bool) -> Kernel:
        """One attempt at a step, to be repeated while its last output says so.

        From (value, progress, wanted length | the rest of the row, scales, tolerance, stops, until) to
        (the first three for the next attempt; the length taken, which is 0 after a rejection and NaN when
        stuck; whether to go on). No step passes `until` or a multiple of 1 / stops.
        """
        size, inputs = self.size, self.rate.values.inputs
        argument = ca.SX.sym("argument", inputs + size + 4)
        cuts = np.cumsum([0, size, 1, 1, inputs - size - 1, size, 1, 1, 1]).tolist()
        start, s, wanted, rest, scales, tolerance, stops, until = ca.vertsplit(argument, cuts)
        stop = ca.fmin(ca.floor(s * stops + 1 + 1e-12) / stops, until)
        lands = wanted > 0.95 * (stop - s)
        h = ca.if_else(lands, stop - s, wanted)

        # A covariance needs accurate sensitivities even where the path itself is trivial, as at an
        # equilibrium. A neighbouring path has the error of those.
        nearby, errors = 1e-3 * scales * np.cos(np.arange(size)), []
        for origin in [start + nearby, start] if probed else [start]:
            end, estimate = ca.vertsplit(called(self.step.function, ca.vertcat(origin, rest, s, h)), size)
            magnitude = scales + ca.fmax(ca.fabs(start), ca.fabs(end))
            errors.append(estimate / magnitude)
        if probed:
            errors[0] = 10 * (errors[0] - errors[1])
        error = ca.fmin(ca.norm_2(ca.vertcat(*errors)) / tolerance, 1e30)  # fmin drops NaN
        shortest = h <= _SHORTEST_STEP
        accepted = error <= ca.if_else(shortest, 1e6, 1)
        # After a step cut short to land, the length that was wanted still stands.
        following = ca.fmax(
            h * ca.fmin(ca.fmax(0.85 * (error + 1e-10) ** -0.2, 0.1), 8), wanted * lands * accepted
        )
        reached = ca.if_else(accepted, ca.if_else(lands, stop, s + h), s)
        result = ca.vertcat(
            ca.if_else(accepted, end, start),
            reached,
            ca.fmax(following, _SHORTEST_STEP),
            ca.if_else(accepted, h, ca.if_else(shortest, np.nan, 0)),
            ca.if_else(accepted, reached < until, 1 - shortest),
        )
        return Kernel(graph.function("attempt", argument, result, merged=False))

    @cached_property
    def jacobian(self) -> MatrixKernel:
        """From (row, length) to the derivative of the step's result by the row."""
        return MatrixKernel("step_jacobian", ca.vertcat(self._row, self._h), self._tangents[-1])

    @cached_property
    def hessian(self) -> MatrixKernel:
        """From (row, length, adjoint) to the Hessian of adjoint . result by the row."""
        adjoint, tableau, count = ca.SX.sym("adjoint", self.size), self.tableau, len(self._linearised)
        total, pulls = ca.SX(self.rate.varying, self.rate.varying), [ca.SX(self.size, 1)] * count
        for index, (stage, slopes) in reversed(list(enumerate(self._linearised))):
            later = [row[index] if index < len(row) else 0 for row in tableau.coupling[:count]]
            weights = stage.damping.T @ _combined(tableau.weights[index] * adjoint, later, pulls)
            pulls[index] = slopes[:, : self.size].T @ weights
            moves = self._lifted(self._tangents[index])
            total += ca.triu(moves.T @ (self.rate.curvature.symbolic(ca.vertcat(stage.row, weights)) @ moves))
        return MatrixKernel("step_hessian", ca.vertcat(self._row, self._h, adjoint), ca.triu2symm(total))

    def diffusion(self, intensity: ca.Function) -> Kernel:
        """From (row, length) to what W' = A W + W A' + Q gains from zero over the step, given Q of a row."""
        states = intensity.size1_out(0)
        none, gains, tableau = ca.SX(states, states), list[ca.SX](), self.tableau
        for (stage, slopes), row in zip(self._linearised, tableau.coupling, strict=False):
            grown = slopes[:states, :states] @ _combined(none, row, gains)
            rate, damping = grown + grown.T + intensity(stage.row), stage.damping[:states, :states]
            gains.append(damping @ rate @ damping.T / self._h if self.is_implicit else self._h * rate)
        argument = ca.vertcat(self._row, self._h)
        return Kernel(
            graph.function("step_diffusion", argument, _combined(none, tableau.weights, gains), merged=False)
        )

    @cached_property
    def _stages(self) -> list[_Stage]:
        row, h, size, tableau, stages = self._row, self._h, self.size, self.tableau, list[_Stage]()
        identity = ca.SX.eye(size)
        dampings = {0.0: h * identity}
        if self.is_implicit:
            slopes = h * self.rate.jacobians.symbolic(row)[:, :size]
            dampings = {one: h * ca.inv(identity - one * slopes) for one in set(tableau.implicitness)}
        for node, coupling, share in zip(tableau.nodes, tableau.coupling, tableau.implicitness, strict=True):
            value = _combined(row[:size], coupling, (one.slope for one in stages))
            own = ca.vertcat(value, row[size:-1], row[-1] + node * h)
            stages.append(
                _Stage(own, dampings[share] @ called(self.rate.values.function, own), dampings[share])
            )
        return stages

    @cached_property
    def _linearised(self) -> list[tuple[_Stage, ca.SX]]:
        """The stages that make the result, each with the rate's Jacobian there."""
        stages = self._stages[: len(self.tableau.weights)]
        return [(stage, self.rate.jacobians.symbolic(stage.row)) for stage in stages]

    @cached_property
    def _tangents(self) -> list[ca.SX]:
        """The derivative of each stage's value, and last of the result, by the row at the step's start."""
        start, tangents, changes = ca.SX.eye(self.rate.varying)[: self.size, :], [], list[ca.SX]()
        for (stage, slopes), coupling in zip(self._linearised, self.tableau.coupling, strict=False):
            tangents.append(_combined(start, coupling, changes))
            changes.append(stage.damping @ (slopes @ self._lifted(tangents[-1])))
        return [*tangents, _combined(start, self.tableau.weights, changes)]

    def _lifted(self, tangent: ca.SX) -> ca.SX:
        return ca.vertcat(tangent, ca.SX.eye(self.rate.varying)[self.size :, :])


def _combined(start: ca.SX, weights: Iterable[float], terms: Iterable[ca.SX]) -> ca.SX:
    """The small terms are summed first, so that they keep their digits."""
    parts = [weight * term for weight, term in zip(weights, terms, strict=False) if weight]
    return start + sum(parts[1:], parts[0]) if parts else start
