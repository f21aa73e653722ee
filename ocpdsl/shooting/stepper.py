"""The solvers' reading of the holds, and one Dormand-Prince step.

Everything is a function of one row:

    states, running integrals | controls, next first-order controls, variables, anchors A and B |
    data: start clock, end clock, the interval's two fractions, kick,
          controls that are on, roundings, parameters |
    progress s along the piece, from 0 to 1

A clock (a, b, c) is the time a A + b B + c, so free times enter like any other decision.
"""

from functools import cached_property, partial

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, MatrixKernel
from ocpdsl.kernels.smooth import Smooth

# Dormand and Prince's 5(4) pair. The last row of COUPLING is the fifth-order solution.
NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
COUPLING = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
STAGES = 6
_SHORTEST_STEP = 1e-11  # is taken despite its error, to get across a jump in the rate

START, END, FRACTIONS, KICK, ON = slice(0, 3), slice(3, 6), slice(6, 8), 8, 9  # columns of the data


class Frame:
    """The row for one pattern of holds."""

    def __init__(self, compiled: Compiled, holds: np.ndarray, timed: bool) -> None:
        layout = self.layout = compiled.layout
        self.ramped = np.flatnonzero(holds == HoldKind.FIRST_ORDER)
        self.size = layout.states + len(compiled.boundary.integrating)
        self.inputs = layout.controls + len(self.ramped) + layout.variables + 2
        self.varying = self.size + self.inputs - (0 if timed else 2)
        self.timed = timed
        self.anchor_columns = range(self.size + self.inputs - 2, self.varying)  # none if times are fixed
        sizes = [
            layout.states,
            self.size - layout.states,
            layout.controls,
            len(self.ramped),
            layout.variables,
            2,
        ]
        sizes += [ON, layout.controls, layout.controls, layout.parameters, 1]
        self.row = ca.SX.sym("row", sum(sizes))
        x, _, held, ahead, v, anchors, data, on, self.roundings, p, s = ca.vertsplit(
            self.row, np.cumsum([0, *sizes]).tolist()
        )
        basis = ca.vertcat(anchors, 1)
        self.duration, self.kick = ca.dot(data[END] - data[START], basis), data[KICK]
        clock = data[START] + s * (data[END] - data[START])
        first, last = ca.vertsplit(data[FRACTIONS])
        elapsed = ca.dot(clock - ca.vertcat(1 - first, first, 0), basis)
        u = ca.SX(held)
        for slot, control in enumerate(self.ramped.tolist()):
            u[control] += (
                elapsed / ((last - first) * (anchors[1] - anchors[0])) * (ahead[slot] - held[control])
            )
        self.point = ca.vertcat(ca.dot(clock, basis), x, on * u, v, p)
        self._smooth_point = ca.vertcat(
            self.point[: layout.u.start], on * u * (holds != HoldKind.IMPULSE), v, p
        )

    def smooth(self, name: str, result: ca.SX) -> Smooth:
        return Smooth(name, self.row, result, self.varying)

    def flow(self, rates: ca.Function) -> ca.SX:
        return self.duration * rates(self._smooth_point, self.roundings)

    def impulse(self, rates: ca.Function) -> ca.SX:
        """The limit of ever shorter burns: what the impulse adds to the rates, over unit pseudo-time."""
        return self.kick * (rates(self.point, self.roundings) - rates(self._smooth_point, self.roundings))


class Stepper:
    """Steps a rate that is given per unit of progress."""

    def __init__(
        self, frame: Frame, rate: ca.SX, probed: bool, is_drift: bool, kinks: ca.Function | None
    ) -> None:
        self.frame, self._probed, self.is_drift = frame, probed, is_drift
        self.rate = frame.smooth("rate", rate)
        # The columns of what `step` returns, after the value.
        self.reached, self.wanted, self.taken = range(frame.size, frame.size + 3)
        self.stages = slice(frame.size + 3, None)
        self.kinks = kinks  # of a point and roundings: how many roundings away it is from each kink

    @cached_property
    def step(self) -> Kernel:
        """One attempt at a step, with its own error control.

        From (row, wanted length, scales, tolerance, stops) to (value, progress and wanted length for the
        next attempt; the length taken, which is 0 after a rejection and NaN when stuck; the inner stages).
        No step passes a multiple of 1 / stops. With an infinite tolerance, the wanted step is simply taken.
        """
        size, rate = self.frame.size, self.rate.values.function
        argument = ca.SX.sym("argument", rate.nnz_in(0) + size + 3)
        cuts = np.cumsum([0, size, rate.nnz_in(0) - size - 1, 1, 1, size, 1, 1]).tolist()
        start, rest, s, wanted, scales, tolerance, stops = ca.vertsplit(argument, cuts)
        stop = ca.floor(s * stops + 1 + 1e-12) / stops
        lands = ca.logic_and(wanted > 0.95 * (stop - s), tolerance < np.inf)
        h = ca.if_else(lands, stop - s, wanted)
        # A covariance needs accurate sensitivities even where the path itself is trivial, as at an
        # equilibrium. A neighbouring path has the error of those.
        nearby, errors = 1e-3 * scales * np.cos(np.arange(size)), []
        for origin in [start + nearby, start] if self._probed else [start]:
            stages, slopes = _stages(rate, origin, rest, s, h)
            magnitude = scales + ca.fmax(ca.fabs(start), ca.fabs(stages[-1]))
            errors.append(h * ca.mtimes(slopes, _ERROR) / magnitude)
        if self._probed:
            errors[0] = 10 * (errors[0] - errors[1])
        error = ca.fmin(ca.norm_2(ca.vertcat(*errors)) / tolerance, 1e30)  # fmin drops NaN
        shortest = h <= _SHORTEST_STEP
        accepted = ca.logic_or(error <= ca.if_else(shortest, 1e6, 1), tolerance == np.inf)
        # After a step cut short to land, the length that was wanted still stands.
        following = ca.fmax(
            h * ca.fmin(ca.fmax(0.85 * (error + 1e-10) ** -0.2, 0.1), 8), wanted * lands * accepted
        )
        result = ca.vertcat(
            ca.if_else(accepted, stages[-1], start),
            ca.if_else(accepted, ca.if_else(lands, stop, s + h), s),
            ca.fmax(following, _SHORTEST_STEP),
            ca.if_else(accepted, h, ca.if_else(shortest, np.nan, 0)),
            *stages[1:-1],
        )
        return Kernel(graph.function("step", argument, result))

    @cached_property
    def jacobian(self) -> MatrixKernel:
        """From (row, step length, inner stages) to the derivative of the next value by the row.

        That is the same step, applied to the variational equations.
        """
        size, varying, rate = self.frame.size, self.frame.varying, self.rate.jacobians
        row, h = ca.SX.sym("row", self.frame.row.numel()), ca.SX.sym("h")
        inner = ca.SX.sym("inner", size, STAGES - 1)
        pattern = ca.Sparsity.triplet(size, varying, rate.rows.tolist(), rate.columns.tolist())
        identity, slopes = ca.SX.eye(varying), list[ca.SX]()

        def tangent(weights: np.ndarray) -> ca.SX:
            return sum(
                (weight * slope for weight, slope in zip(weights, slopes, strict=False) if weight),
                identity[:size, :],
            )

        for node, weights, stage in zip(NODES, COUPLING, [row[:size], *ca.horzsplit(inner)], strict=False):
            entries = _called(rate.entries.function, ca.vertcat(stage, row[size:-1], row[-1] + node * h))
            slopes.append(ca.SX(pattern, h * entries) @ ca.vertcat(tangent(weights), identity[size:, :]))
        return MatrixKernel("step_jacobian", ca.vertcat(row, h, ca.vec(inner)), tangent(COUPLING[-1]))


def _stages(rate: ca.Function, origin: ca.SX, rest: ca.SX, s: ca.SX, h: ca.SX) -> tuple[list[ca.SX], ca.SX]:
    """The value at each stage of a step, of which the last is its result, and the rates there as columns."""
    stages, slopes = list[ca.SX](), list[ca.SX]()
    for node, weights in zip(NODES, COUPLING, strict=True):
        stage = origin + h * ca.mtimes(ca.horzcat(*slopes), weights[: len(slopes)]) if slopes else origin
        stages.append(stage)
        slopes.append(_called(rate, ca.vertcat(stage, rest, s + node * h)))
    return stages, ca.horzcat(*slopes)


def _called(function: ca.Function, argument: ca.SX) -> ca.SX:
    """A large function stays a call, so that generated C holds it once."""
    return function.call([argument], False, function.n_instructions() > 150)[0]


def _rounded(controls: ca.SX, roundings: ca.SX, kinks: list[ca.SX], node: ca.SX) -> ca.SX | None:
    """A norm of controls, as in a fuel flow, has its kink just where plans like to be. This rounds it off."""
    vector = convex.norm_argument(node)
    if (
        vector is None
        or not graph.depends(vector, controls).any()
        or any(entry.is_constant() and not entry.is_zero() for entry in vector.nonzeros())
    ):
        return None
    width = ca.sumsqr(ca.jacobian(vector, controls) @ ca.diag(roundings)) + 1e-40
    kinks.append(ca.sqrt(ca.sumsqr(vector) / width))
    return ca.sqrt(ca.sumsqr(vector) + width) - ca.sqrt(width)


def frame_of(compiled: Compiled, stage: Stage) -> Frame:
    timed = bool((compiled.timeline.low < compiled.timeline.high)[stage.anchors].any())
    return compiled.derived(
        ("frame", stage.holds.tobytes(), timed), lambda: Frame(compiled, stage.holds, timed)
    )


def stepper_of(compiled: Compiled, stage: Stage, kind: str, drift: ca.Function | None = None) -> Stepper:
    """The stepper for a "flow", an "impulse" or a "drift". Phases that are alike share it."""
    frame, rate = frame_of(compiled, stage), drift or stage.rate

    def build() -> Stepper:
        point = ca.SX.sym("point", compiled.layout.size)
        roundings = ca.SX.sym("roundings", compiled.layout.controls)
        stated = ca.vertcat(rate(point), stage.smooth_integrands(point) * (drift is None))
        kinks: list[ca.SX] = []
        rounded = graph.guarded(
            point, stated, partial(_rounded, point[compiled.layout.u, 0], roundings, kinks)
        )
        rates = ca.Function("rates", [point, roundings], [rounded])
        distances = ca.Function("kinks", [point, roundings], [ca.vertcat(ca.SX(0, 1), *kinks)])
        scaled = frame.impulse(rates) if kind == "impulse" else frame.flow(rates)
        return Stepper(
            frame,
            scaled,
            probed=compiled.stochastics is not None,
            is_drift=drift is not None,
            kinks=distances if kinks else None,
        )

    return compiled.derived(("stepper", id(frame), kind, id(rate), id(stage.smooth_integrands)), build)
