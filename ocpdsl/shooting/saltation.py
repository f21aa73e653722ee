"""Jumps in a rate, and what crossing one does to the sensitivities.

A neighbouring path meets the surface g = 0 a little sooner or later, and so has the other rate for that
long. That adds (f+ - f-) dg / g' to its deviation, which is the saltation. Error control makes the step
that crosses a jump very short, so the saltation is applied at that step's end.
"""

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.graph import Instruction
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.kernels.smooth import Smooth

_COMPARISONS = {ca.OP_LT, ca.OP_LE}
_ROUNDINGS = {ca.OP_FLOOR: np.maximum, ca.OP_CEIL: np.minimum}  # and the level between two of their values
_COMPOUNDS = {ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER}
JUMPS = frozenset({*_COMPARISONS, *_ROUNDINGS, *_COMPOUNDS, ca.OP_SIGN})


class Switches:
    """Each switch has a mode, which is the value of a comparison, a sign or a rounding of its surface g."""

    def __init__(self, rate: Smooth, size: int) -> None:
        self._size, self._varying, self._row = size, rate.varying, rate.argument
        self._operations: list[int] = []
        self._surfaces: list[ca.SX] = []
        self._symbols: list[ca.SX] = []
        self._modes: list[ca.SX] = []
        steps = graph.instructions(rate.values.function)
        frozen = ca.vertcat(*graph.interpret(steps, self._row.nonzeros(), self._frozen))
        self.count = len(self._modes)
        if not self.count:
            return
        surfaces, both = ca.vertcat(*self._surfaces), ca.vertcat(self._row, *self._symbols)
        slopes = ca.jacobian(surfaces, ca.vertcat(self._row[: rate.varying], self._row[-1]))
        self.frozen = Smooth("frozen_rate", both, frozen, rate.varying)  # of a row and the modes
        self._slopes = Kernel(graph.function("surfaces", both, ca.horzcat(surfaces, slopes).T))
        # A mode may depend on earlier ones.
        modes, known = ca.SX(0, 1), both[self._row.numel() :]
        for mode in self._modes:
            modes = ca.vertcat(modes, ca.substitute(mode, known[: modes.numel(), 0], modes))
        self.modes = Kernel(graph.function("modes", self._row, modes))

    def add_saltations(self, starts: np.ndarray, ends: np.ndarray, jacobians: np.ndarray) -> None:
        """To the Jacobians of the steps between these rows, in place."""
        before, after = self.modes(starts), self.modes(ends)
        crossing = np.flatnonzero((before != after).any(1))
        starts, ends, modes, after = starts[crossing], ends[crossing], before[crossing], after[crossing]
        for switch in np.flatnonzero((modes != after).any(0)).tolist():
            own = np.flatnonzero(modes[:, switch] != after[:, switch])
            old, new = modes[own], modes[own].copy()
            new[:, switch] = modes[own, switch] = after[own, switch]
            jump, normal = self._crossed(switch, starts[own], ends[own], old, new)
            steps = jacobians[crossing[own]]
            moved = np.einsum("pi,pij->pj", normal[:, : self._size], steps)
            moved[:, self._size :] += normal[:, self._size :]
            jacobians[crossing[own]] = steps + jump[:, :, None] * moved[:, None]

    def _crossed(
        self, switch: int, starts: np.ndarray, ends: np.ndarray, old: np.ndarray, new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The jump of the rate at the surface, and the surface's gradient over the speed of crossing it."""

        def surface(rows: np.ndarray) -> np.ndarray:
            return self._slopes(np.hstack([rows, old])).reshape(len(rows), self.count, -1)[:, switch]

        between = _ROUNDINGS.get(self._operations[switch])
        level = between(old[:, switch], new[:, switch]) if between else 0.0
        first, last = surface(starts)[:, 0] - level, surface(ends)[:, 0] - level
        share = np.clip(first / np.where(first != last, first - last, 1), 0, 1)
        rows = starts + share[:, None] * (ends - starts)
        slopes, arriving = surface(rows), self.frozen.values(np.hstack([rows, old]))
        speed = np.sum(slopes[:, 1 : 1 + self._size] * arriving, 1) + slopes[:, -1]
        # A path that only grazes the surface has no derivative.
        normal = slopes[:, 1:-1] / np.where(speed != 0, speed, np.inf)[:, None]
        return np.nan_to_num(self.frozen.values(np.hstack([rows, new])) - arriving), np.nan_to_num(normal)

    def _frozen(self, step: Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
        """The step's results, with a symbol in place of each mode."""
        if step.operation not in JUMPS:
            return graph.applied(step, inputs)
        first, second = inputs[0], inputs[-1]
        if step.operation in _COMPARISONS:
            return [self._switch(step.operation, first - second, *graph.applied(step, inputs))]
        if step.operation == ca.OP_COPYSIGN:
            return [ca.fabs(first) * (1 - 2 * self._switch(ca.OP_LT, second, second < 0))]
        if step.operation in _COMPOUNDS:  # a less a whole number of b
            ratio = first / second
            if step.operation == ca.OP_REMAINDER:
                return [first - second * self._switch(ca.OP_FLOOR, ratio + 0.5, ca.floor(ratio + 0.5))]
            size = ca.fabs(ratio)
            return [first - second * ca.sign(ratio) * self._switch(ca.OP_FLOOR, size, ca.floor(size))]
        return [self._switch(step.operation, first, *graph.applied(step, inputs))]

    def _switch(self, operation: int, surface: ca.SX, mode: ca.SX) -> ca.SX:
        """A surface that no decision moves, such as a fixed time, has no saltation and needs no symbol."""
        if ca.jacobian(surface, self._row[: self._varying]).is_zero():
            return mode
        self._operations.append(operation)
        self._surfaces.append(surface)
        self._modes.append(mode)
        self._symbols.append(ca.SX.sym("mode"))
        return self._symbols[-1]
