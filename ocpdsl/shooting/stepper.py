"""The solvers' reading of the holds, and the rates that follow from it.

Everything is a function of one row:

    states, running integrals | controls, next first-order controls, variables, anchors A and B |
    data: start clock, end clock, the interval's two fractions, kick,
          controls that are on, roundings, parameters, and with free pulses: how much of the pulse's
          length each clock adds, and a selector of the variable that is that length |
    progress s along the piece, from 0 to 1

A clock (a, b, c) is the time a A + b B + c, so free times enter like any other decision.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.kernels.smooth import Smooth
from ocpdsl.shooting.runge_kutta import DORMAND_PRINCE, EXTRAPOLATED_EULER, RungeKutta, Tableau
from ocpdsl.shooting.saltation import JUMPS, Switches

START, END, FRACTIONS, KICK, ON = slice(0, 3), slice(3, 6), slice(6, 8), 8, 9  # columns of the data


class Frame:
    """The row for one pattern of holds."""

    def __init__(self, compiled: Compiled, holds: np.ndarray, timed: bool, free_pulses: bool) -> None:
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
        sizes += [ON, layout.controls, layout.controls, layout.parameters]
        selector = layout.variables * free_pulses
        first_share = sum(sizes[6:])
        self.pulse_shares = slice(first_share, first_share + 2 * free_pulses)  # columns of the data
        self.data_size = self.pulse_shares.stop + selector
        sizes += [2 * free_pulses, selector, 1]
        self.row = ca.SX.sym("row", sum(sizes))
        x, _, held, ahead, v, anchors, data, on, self.roundings, p, shares, chosen, s = ca.vertsplit(
            self.row, np.cumsum([0, *sizes]).tolist()
        )
        basis = ca.vertcat(anchors, 1)
        pulses = shares * ca.dot(chosen, v) if free_pulses else ca.SX(2, 1)
        start, end = data[START] + ca.vertcat(0, 0, pulses[0]), data[END] + ca.vertcat(0, 0, pulses[1])
        self.duration, self.kick = ca.dot(end - start, basis), data[KICK]
        clock = start + s * (end - start)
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

    def clocks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time at which each row's piece starts, and how long it lasts."""
        start, end = self.edges(
            rows[:, self.size : self.size + self.inputs], rows[:, self.size + self.inputs :]
        )
        return start, end - start

    def edges(self, inputs: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The start and the end of pieces with these inputs and data, as two rows."""
        clocks = data[:, : END.stop].reshape(-1, 2, 3)
        times = np.einsum("pci,pi->cp", clocks[..., :2], inputs[:, -2:]) + clocks[..., 2].T
        if chosen := self.data_size - self.pulse_shares.stop:
            lengths = np.sum(
                data[:, self.pulse_shares.stop : self.data_size] * inputs[:, -2 - chosen : -2], 1
            )
            times += data[:, self.pulse_shares].T * lengths
        return times

    def smooth(self, name: str, result: ca.SX) -> Smooth:
        return Smooth(name, self.row, result, self.varying)

    def flow(self, rates: ca.Function) -> ca.SX:
        return self.duration * rates(self._smooth_point, self.roundings)

    def impulse(self, rates: ca.Function) -> ca.SX:
        """The limit of ever shorter burns: what the impulse adds to the rates, over unit pseudo-time."""
        return self.kick * (rates(self.point, self.roundings) - rates(self._smooth_point, self.roundings))


@dataclass(frozen=True, eq=False)
class Stepper:
    """A rate that is given per unit of progress, with the method that steps it."""

    frame: Frame
    rate: Smooth
    is_drift: bool
    probed: bool  # error control covers the sensitivities too
    kinks: ca.Function | None  # of a point and roundings: how many roundings away it is from each kink
    intensity: ca.Function | None  # of a row: that of the process noise, per unit of progress
    tableau: Tableau = DORMAND_PRINCE

    @cached_property
    def method(self) -> RungeKutta:
        return RungeKutta(self.rate, self.frame.size, self.tableau)

    @cached_property
    def implicit(self) -> "Stepper":
        # A neighbouring path would start every step in a boundary layer.
        return replace(self, tableau=EXTRAPOLATED_EULER, probed=False)

    @cached_property
    def diffusion(self) -> Kernel:
        return self.method.diffusion(self.intensity)

    @cached_property
    def switches(self) -> Switches | None:
        if not graph.operations(self.rate.values.function) & JUMPS:
            return None
        found = Switches(self.rate, self.frame.size)
        return found if found.count else None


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
    free_pulses = stage.lengths is not None
    # A tied window's edges move over the mesh, as fixed ones do when its times are free.
    is_tied = any(condition.tied is not None for condition in compiled.conditions)
    timed = (
        bool((compiled.timeline.low < compiled.timeline.high)[stage.anchors].any()) or free_pulses or is_tied
    )
    return compiled.derived(
        ("frame", stage.holds.tobytes(), timed, free_pulses),
        lambda: Frame(compiled, stage.holds, timed, free_pulses),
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
        noise, intensity = compiled.stochastics, None
        if noise is not None and noise.process is not None:
            intensity = ca.Function("intensity", [frame.row], [frame.duration * noise.intensity(frame.point)])
        return Stepper(
            frame,
            frame.smooth("rate", scaled),
            drift is not None,
            noise is not None,
            distances if kinks else None,
            intensity,
        )

    return compiled.derived(("stepper", id(frame), kind, id(rate), id(stage.smooth_integrands)), build)
