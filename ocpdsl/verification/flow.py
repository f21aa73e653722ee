"""A rate made ready for verification: its switches held, with its slopes and its enclosure."""

from functools import cached_property

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, MatrixKernel
from ocpdsl.verification import alignment
from ocpdsl.verification.enclosure import Enclosure
from ocpdsl.verification.lookup_tables import Unboundable
from ocpdsl.verification.switches import Switches

OVERSHOOT = 1e-11  # of the scales
_ROUNDING = 2e-15


class Flow:
    """Kernels take a row: time, states and controls, then constants and modes, which are steady in a step.

    `rates` gives those of the states, then of any integrals. An impulse is flown in pseudo-time at one
    instant: its rate is the one with all controls, less the one without those that are `impulsive`.
    """

    def __init__(
        self,
        compiled: Compiled,
        rate: ca.Function,
        integrands: ca.Function | None,
        impulsive: np.ndarray | None,
        spread: bool,
    ) -> None:
        layout = self.layout = compiled.layout
        point, self.width = ca.SX.sym("point", layout.size), layout.u.stop

        def whole(at: ca.SX) -> ca.SX:
            return ca.vertcat(rate(at), integrands(at) if integrands else ca.SX(0, 1))

        change, noise, stochastics = whole(point), ca.SX(0, 1), compiled.stochastics
        if impulsive is not None:
            kept = np.ones(layout.size)
            kept[layout.u] = ~impulsive
            change = ca.cse(change - whole(point * kept))  # nearly all of it cancels
        self.is_noisy = spread and stochastics is not None and stochastics.process is not None
        if stochastics is not None and self.is_noisy:
            noise = ca.densify(ca.vec(stochastics.intensity(point))) * (impulsive is None)
        self.has_spread, self.totals = spread, change.numel() - layout.states
        self.switches = Switches(point, ca.vertcat(change, noise), self.width)
        self._row, self._moving = ca.vertcat(point, self.switches.modes), point[: self.width]
        self._change, self._noise = (
            self.switches.held[: change.numel(), 0],
            self.switches.held[change.numel() :, 0],
        )
        self._opaque: str | None = None
        self.guard_count = self.switches.guards.numel()
        self.rates = Kernel(graph.function("held_rate", self._row, self._change))

    @cached_property
    def slopes(self) -> MatrixKernel:
        """Of the states' rates, by the states and controls."""
        return MatrixKernel("held_slopes", self._row, ca.jacobian(self._smooth, self._moving[1:]))

    @cached_property
    def intensity(self) -> Kernel:
        return Kernel(graph.function("intensity", self._row, self._noise))

    @cached_property
    def guard_slopes(self) -> MatrixKernel:
        return MatrixKernel("guard_slopes", self._row, self._guard_slopes)

    def steady_at(self, points: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """The constants, and the modes that each point is in."""
        whole = rows_of(points, constants[None])
        steady = whole[:, self.width :]
        return np.hstack([steady, self.switches.modes_at(whole)]) if self.guard_count else steady

    def guards_at(
        self, points: np.ndarray, steady: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The guards, and how far below zero a step should take each, so that the next starts beyond it."""
        found = self._guards(rows_of(points, np.hstack([steady, scales]))).reshape(*points.shape[:-1], 2, -1)
        return found[..., 0, :], found[..., 1, :]

    @cached_property
    def _guards(self) -> Kernel:
        scales = ca.SX.sym("scales", self.width)
        overshoots = ca.fabs(self._guard_slopes) @ (OVERSHOOT * scales + _ROUNDING * ca.fabs(self._moving))
        both = ca.vertcat(self.switches.guards, ca.if_else(overshoots < ca.inf, overshoots, 0))
        return Kernel(graph.function("guards", ca.vertcat(self._row, scales), both))

    @cached_property
    def _guard_slopes(self) -> ca.SX:
        return ca.jacobian(graph.guarded(self._row, self.switches.guards), self._moving)

    @cached_property
    def watched(self) -> Kernel:
        """All that must not hide a feature between nodes: the rates; for a spread, their slope along the
        scales, which follow the row, and the noise's variances; and the guards."""
        direction, parts = ca.SX.sym("scales", self.width), [self._change]
        if self.has_spread:
            parts.append(ca.jtimes(self._smooth, self._moving[1:], direction[1:]))
        if self.is_noisy:
            parts.append(self._noise[:: self.layout.states + 1])
        watched = ca.vertcat(*parts, self.switches.guards)
        return Kernel(graph.function("watched", ca.vertcat(self._row, direction), watched))

    @cached_property
    def curved(self) -> np.ndarray:
        """Which of `watched` are not affine in the moving inputs. The others are their own polynomials."""
        row = ca.SX.sym("row", self.watched.inputs)
        watched, moving = self.watched.function(row), row[: self.width]
        if ca.OP_CALL in graph.operations(self.watched.function):  # which may give no true slope
            return np.array([graph.depends(one, moving).any() for one in watched.nonzeros()])
        return np.array(ca.which_depends(watched, moving, 2, True), dtype=bool)

    @cached_property
    def enclosure(self) -> Enclosure | None:
        """None if there is nothing to bound, or if that cannot be done."""
        try:
            return Enclosure(self.watched.function, self.width) if self.curved.any() else None
        except Unboundable as error:
            self._opaque = str(error)
            return None

    @property
    def opaque(self) -> str | None:
        """The name of a call that cannot be bounded, if there is one."""
        return None if self.enclosure else self._opaque

    @cached_property
    def landmarks(self) -> Kernel:
        found = alignment.landmarks(self._row, self._change[: self.layout.states], self.width)
        return Kernel(graph.function("landmarks", self._row, found))

    @cached_property
    def _smooth(self) -> ca.SX:
        return graph.guarded(self._row, self._change[: self.layout.states])


def flow_of(
    compiled: Compiled,
    rate: ca.Function,
    integrands: ca.Function | None = None,
    impulsive: np.ndarray | None = None,
    spread: bool = False,
) -> Flow:
    """Phases with the same rates share one, and so are flown together."""
    text = integrands and compiled.derived(("serial", id(integrands)), integrands.serialize)
    key = ("held flow", id(rate), text, None if impulsive is None else impulsive.tobytes(), spread)
    return compiled.derived(key, lambda: Flow(compiled, rate, integrands, impulsive, spread))


def rows_of(points: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Flat rows for a kernel, from points of any shape and what is steady for each entry of their first
    axis."""
    rows = np.empty((*points.shape[:-1], points.shape[-1] + steady.shape[-1]))
    rows[..., : points.shape[-1]] = points
    rows[..., points.shape[-1] :] = steady.reshape(len(steady), *[1] * (points.ndim - 2), -1)
    return rows.reshape(-1, rows.shape[-1])
