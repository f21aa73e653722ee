"""Points of a flight with their spread, and the margins of conditions on them."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, Condition, Form
from ocpdsl.compile.noise import quick_factor
from ocpdsl.geometry.shapes import violation
from ocpdsl.kernels import graph
from ocpdsl.verification import chebyshev
from ocpdsl.verification.flight import Flight

_AFFINE = {
    ca.OP_INPUT,
    ca.OP_OUTPUT,
    ca.OP_CONST,
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_NEG,
    ca.OP_TWICE,
    ca.OP_MUL,
    ca.OP_DIV,
}


@dataclass(frozen=True)
class Track:
    """Whole points in rows. Their covariance is spread spread', plus `diffusion` on the states."""

    compiled: Compiled
    points: np.ndarray
    spread: np.ndarray | None = None  # (points, states and perhaps controls, columns)
    diffusion: np.ndarray | None = None

    def values(self, function: ca.Function) -> np.ndarray:
        if (affine := _affine(self.compiled, function)) is not None:
            return self.points @ affine[1].T + affine[0]
        return self.compiled.kernel(function)(self.points)

    def slopes(self, function: ca.Function) -> np.ndarray:
        """Jacobians, of which there is only one if it is constant."""
        if (affine := _affine(self.compiled, function)) is not None:
            return affine[1][None]
        return self.compiled.smooth(function).jacobians(self.points)

    def covariances(self, function: ca.Function) -> np.ndarray | None:
        """Of a function of the point, to first order."""
        if self.spread is None:
            return None
        slopes = self.slopes(function)
        factor = slopes[:, :, 1 : 1 + self.spread.shape[1]] @ self.spread
        covariances = factor @ factor.swapaxes(1, 2)
        if self.diffusion is not None:
            slopes = slopes[:, :, self.compiled.layout.x]
            covariances += slopes @ self.diffusion @ slopes.swapaxes(1, 2)
        return covariances

    def form_margins(self, form: Form, quantile: float = 0.0) -> np.ndarray:
        inner, spread = self.values(form.inner), None
        if quantile and self.spread is not None:
            spread = self.slopes(form.inner)[:, :, 1 : 1 + self.spread.shape[1]] @ self.spread
            if self.diffusion is not None:
                spread = quick_factor(np.asarray(self.covariances(form.inner)))
            spread = quantile * spread
        return -violation(form.shape.plane(np.nan_to_num(inner), spread), inner, spread)

    def margins(self, condition: Condition) -> np.ndarray:
        """After any chance margin, as the checks count it."""
        forms = condition.parts if condition.quantile else (condition.stated,)
        return np.min([self.form_margins(form, condition.quantile) for form in forms], axis=0)


def _affine(compiled: Compiled, function: ca.Function) -> tuple[np.ndarray, np.ndarray] | None:
    """Its offset and matrix. Most are affine, and one product costs far less than the interpreter."""

    def build() -> tuple[np.ndarray, np.ndarray] | None:
        point = ca.SX.sym("point", compiled.layout.size)
        value = function(point)
        # A step has a constant slope too.
        if (
            not graph.operations(function) <= _AFFINE
            or not (slopes := ca.jacobian(value, point)).is_constant()
        ):
            return None
        return function(np.zeros(point.numel())).full().ravel(), ca.DM(slopes).full()

    return compiled.derived(("affine", id(function)), build)


class PhaseFlight:
    """One phase of the nominal flight. A place on it is the number of a segment and a share of that."""

    def __init__(self, flight: Flight, phase: int) -> None:
        self.flight, self.nodes = flight, flight.plan.times[phase]
        self.name = flight.compiled.stages[phase].name
        self.segments = [one for one in flight.segments if one.phase == phase]
        self.points = np.array([one.points[0] for one in self.segments])
        self.impulse = np.array([one.stretch.impulse for one in self.segments])
        self.on = np.array([one.stretch.on for one in self.segments])
        self.slack = 1e-12 * np.abs(self.nodes).max()

    def window(self, condition: Condition) -> tuple[float, float]:
        compiled, plan = self.flight.compiled, self.flight.plan
        if condition.tied is None:
            return condition.window
        return compiled.window(condition, guess.anchors(compiled, plan), plan.parameters)

    def within(self, condition: Condition, times: np.ndarray) -> np.ndarray:
        first, last = self.window(condition)
        return (first - self.slack <= times) & (times <= last + self.slack)

    def places(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At a node, the place after its impulse."""
        flowing = np.flatnonzero(~self.impulse)
        starts, ends = self.points[flowing, 0, 0], self.points[flowing, -1, 0]
        which = np.maximum(np.searchsorted(starts, times + self.slack, side="right") - 1, 0)
        return flowing[which], np.clip((times - starts[which]) / (ends - starts)[which], 0, 1)

    def instant(self, condition: Condition) -> tuple[np.ndarray, np.ndarray]:
        is_end = condition.instant == "end"
        return np.array([is_end * (len(self.segments) - 1)]), np.array([float(is_end)])

    def times(self, which: np.ndarray, shares: np.ndarray) -> np.ndarray:
        starts = self.points[which, 0, 0]
        return starts + shares * (self.points[which, -1, 0] - starts)

    def track(self, which: np.ndarray, shares: np.ndarray) -> Track:
        """The places must be in order."""
        weights = chebyshev.weights(shares)
        points = (weights[:, None] @ self.points[which])[:, 0]
        points[:, 0] = self.times(which, shares)
        spreads = (self._interpolated(name, which, weights) for name in ("spread", "diffusion"))
        return Track(self.flight.compiled, self.flight.full(points), *spreads)

    def _interpolated(self, name: str, which: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        nodal = [getattr(one, name) for one in self.segments]
        if nodal[0] is None:
            return None
        edges = np.searchsorted(which, np.arange(len(nodal) + 1))
        rows = [weights[edges[n] : edges[n + 1]] @ one.reshape(len(one), -1) for n, one in enumerate(nodal)]
        return np.concatenate(rows).reshape(len(which), *nodal[0].shape[1:])


def in_order(*places: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Places joined and sorted, each once."""
    keys = np.unique(np.concatenate([which + 1j * shares for which, shares in places]))
    return keys.real.astype(int), keys.imag


def grid(which: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same shares of several segments."""
    return np.repeat(which, len(shares)), np.tile(shares, len(which))


def at_times(flight: Flight, times: np.ndarray, samples: int = 1) -> np.ndarray:
    """(samples, times, time + states + controls). At a node: after any jump, before its impulse."""
    flowing = [segment for segment in flight.segments if not segment.stretch.impulse]
    starts, ends = np.array([segment.points[0, [0, -1], 0] for segment in flowing]).T
    slack = 1e-12 * max(abs(starts[0]), abs(ends[-1]))
    which = np.clip(np.searchsorted(starts, times + slack, side="right") - 1, 0, len(starts) - 1)
    weights = chebyshev.weights(np.clip((times - starts[which]) / (ends - starts)[which], 0, 1))
    points = np.einsum(
        "tn,tsnd->std", weights, np.array([segment.points[:samples] for segment in flowing])[which]
    )
    for segment in reversed(flight.segments):
        if segment.stretch.impulse:
            is_last = segment is flight.segments[-1]
            if is_last or abs(segment.stretch.start - ends[-1]) > slack:
                points[:, np.abs(times - segment.stretch.start) <= slack] = segment.points[
                    :samples, [-is_last]
                ]
    return points
