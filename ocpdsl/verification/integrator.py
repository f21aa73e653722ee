"""CVODES on the model's rates, with outputs at Chebyshev points."""

import contextlib
import io
import itertools
import time

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.verification import chebyshev

_ADAMS = {
    "linear_multistep_method": "adams",
    "nonlinear_solver_iteration": "functional",
    "max_num_steps": 3000,
}
_STIFF = {"linear_multistep_method": "bdf", "max_num_steps": 3000}
_GROUP = 16
_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False, "regularity_check": False}


class Integrator:
    """Integrates the states, then any integrals, then if `spread` the matrices L and W.

    L' = A L + B C carries errors in the initial state and the controls, and W' = A W + W A' + Q is the
    covariance from process noise. The controls run in a line between two values. An impulse is flown in
    pseudo-time at one instant: its rate is that with the first controls, less that with the second.
    """

    def __init__(
        self,
        compiled: Compiled,
        rate: ca.Function,
        integrands: ca.Function | None,
        impulse: bool,
        spread: bool,
    ) -> None:
        layout, self.layout, self.has_spread = compiled.layout, compiled.layout, spread
        process = compiled.stochastics.process if compiled.stochastics and spread else None
        states = layout.states
        columns = states + layout.controls if spread else 0
        totals = integrands.nnz_out(0) if integrands else 0
        width = 0 if process is None else states
        edges = np.cumsum([states, totals, states * columns, width**2]).tolist()
        self.size = edges[-1]
        self.states, self.integrals, self.spread, self.diffusion = (
            slice(start, stop) for start, stop in itertools.pairwise([0, *edges])
        )
        sizes = [
            self.size,
            1,
            1,
            1,
            layout.controls,
            layout.controls,
            layout.size - layout.u.stop,
            layout.controls * columns,
            self.size,
        ]
        row = ca.SX.sym("row", sum(sizes))
        scaled, s, start, length, first, second, constants, corrections, scales = ca.vertsplit(
            row, np.cumsum([0, *sizes]).tolist()
        )
        x, u = ca.SX.sym("x", states), ca.SX.sym("u", layout.controls)
        t = start if impulse else start + s * length

        differentiable = compiled.smooth(rate).values.function if spread else rate

        def rates(controls: ca.SX) -> ca.SX:
            point = ca.vertcat(t, x, controls, constants)
            return ca.vertcat(differentiable(point), integrands(point) if integrands else ca.SX(0, 1))

        change = rates(u) - rates(second) if impulse else rates(u)
        values = ca.vertsplit(scaled * scales, [0, *edges])
        parts = [change]
        if spread:
            A, B = ca.jacobian(change[:states], x), ca.jacobian(change[:states], u)
            carried = (
                A @ ca.reshape(values[2], columns, states).T
                + B @ ca.reshape(corrections, columns, layout.controls).T
            )
            parts.append(ca.vec(carried.T))
            if process is not None:
                grown = A @ ca.reshape(values[3], states, states)
                parts.append(
                    ca.vec(grown + grown.T + (0 if impulse else _table(process.times, process.matrices, t)))
                )
        held = first if impulse else first + s * (second - first)
        whole = ca.Function("whole", [row, x, u], [length * ca.vertcat(*parts) / scales])
        self.rate = Kernel(graph.function("flown_rate", row, whole(row, values[0], held)))
        self._solvers: dict[tuple[int, float, bool, int, int], Kernel] = {}

    def __call__(
        self,
        starts: np.ndarray,
        times: np.ndarray,
        controls: np.ndarray,
        constants: np.ndarray,
        scales: np.ndarray,
        tolerance: float,
        points: int = chebyshev.POINTS,
    ) -> np.ndarray:
        """(paths, points, values), NaN where a path cannot be flown.

        `times` holds each start and length. `controls` holds the two values and then the rows of C.
        """
        count, split = len(starts), 2 * self.layout.controls
        rows = np.empty((count, self.rate.inputs - 1))
        at = np.cumsum([self.size, 2, split, len(constants)])
        rows[:, : at[0]], rows[:, at[0] : at[1]], rows[:, at[1] : at[2]] = (
            starts / scales,
            times,
            controls[..., :split],
        )
        rows[:, at[2] : at[3]], rows[:, at[3] : -self.size], rows[:, -self.size :] = (
            constants,
            controls[..., split:],
            scales,
        )
        began, results = time.perf_counter(), np.full((count, points, self.size), np.nan)
        alive = np.isfinite(rows).all(1)
        results[alive, 1:] = self._solve(rows[alive], tolerance, points) * scales
        results[:, 0] = starts
        self.rate.used_for((time.perf_counter() - began) / 2)
        return results

    def value_scales(self, states: np.ndarray, integrals: np.ndarray) -> np.ndarray:
        """Scales for the values, from those of the states and integrals. Spreads need fewer digits."""
        columns = (self.spread.stop - self.spread.start) // len(states)
        diffusion = np.outer(states, states).ravel()[: self.diffusion.stop - self.diffusion.start]
        return np.concatenate([states, integrals, 30 * np.repeat(states, columns), 0.01 * diffusion])

    def _solve(self, rows: np.ndarray, tolerance: float, points: int) -> np.ndarray:
        """Paths are integrated in groups, as one system each, which shares CVODES' overhead. A failed batch
        is halved until the path at fault is alone. That one may be stiff, or have a jump in its rate."""
        count, group = len(rows), _GROUP if len(rows) >= 2 * _GROUP else 1
        padded = rows[np.minimum(np.arange(-(-count // group) * group), count - 1)].reshape(
            -1, group * rows.shape[1]
        )
        attempts = [(tolerance, False), (10 * tolerance, True), (max(tolerance, 1e-9), False)]
        for accuracy, stiff in attempts if count == 1 else attempts[:1]:
            solver = self._solver(accuracy, stiff, points, group)
            with (
                contextlib.suppress(RuntimeError),
                contextlib.redirect_stderr(io.StringIO()),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                return (
                    solver(padded)
                    .reshape(-1, points - 1, group, self.size)
                    .swapaxes(1, 2)
                    .reshape(-1, points - 1, self.size)[:count]
                )
        if count == 1:
            return np.full((1, points - 1, self.size), np.nan)
        return np.concatenate([self._solve(half, tolerance, points) for half in np.array_split(rows, 2)])

    def _solver(self, tolerance: float, stiff: bool, points: int, group: int) -> Kernel:
        rate = self.rate.function if stiff else self.rate.current  # native code has no exact Jacobian
        key = (id(rate), tolerance, stiff, points, group)
        if key not in self._solvers:
            x, s = ca.MX.sym("x", self.size * group), ca.MX.sym("s")
            p = ca.MX.sym("p", (self.rate.inputs - self.size - 1) * group)
            inputs = ca.vertcat(ca.reshape(x, -1, group), ca.repmat(s, 1, group), ca.reshape(p, -1, group))
            problem = {"x": x, "t": s, "p": p, "ode": ca.vec(rate.map(group)(inputs))}
            accuracy = tolerance / group**0.5  # CVODES bounds the root mean square error
            options = _QUIET | (_STIFF if stiff else _ADAMS) | {"abstol": accuracy, "reltol": accuracy}
            solver = ca.integrator(
                "flight", "cvodes", problem, 0, chebyshev.nodes(points)[1:].tolist(), options
            )
            row = ca.MX.sym("row", (self.rate.inputs - 1) * group)
            paths = ca.reshape(row, -1, group)
            result = ca.vec(solver(x0=ca.vec(paths[: self.size, :]), p=ca.vec(paths[self.size :, :]))["xf"])
            self._solvers[key] = Kernel(ca.Function("flight", [row], [result]), native=False)
        return self._solvers[key]


def integrator_of(
    compiled: Compiled, rate: ca.Function, integrands: ca.Function | None, impulse: bool, spread: bool
) -> Integrator:
    key = ("integrator", id(rate), id(integrands), impulse, spread)
    return compiled.derived(key, lambda: Integrator(compiled, rate, integrands, impulse, spread))


def _table(times: np.ndarray, matrices: np.ndarray, t: ca.SX) -> ca.SX:
    value = ca.SX(ca.sparsify(ca.DM(matrices[0])))
    for start, width, change in zip(times, np.diff(times), np.diff(matrices, axis=0), strict=False):
        value = value + ca.sparsify(ca.DM(change)) * ca.fmin(ca.fmax((t - start) / width, 0), 1)
    return value
