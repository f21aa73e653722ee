"""What a solution needs from its problem to fly again: values, verification and samples."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile import guess, shift
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.compile.points import instant_of
from ocpdsl.compile.sizes import Scales
from ocpdsl.compile.translate import Translator
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.model import values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol, symbols_in
from ocpdsl.records import Plan, Verification
from ocpdsl.scaling import origins, scales
from ocpdsl.solving import coordinates
from ocpdsl.verification import chebyshev, readings
from ocpdsl.verification.flight import Flight, careful_flight
from ocpdsl.verification.verify import inspect

_PANELS = 16  # of Gauss quadrature in each segment, for an integral that the problem did not carry


class Context:
    """It is given the user's coordinates. `compiled`, `plan` and `flight` are about the solver's origin."""

    def __init__(self, compiled: Compiled, translate: Translator, plan: Plan, restarted: bool) -> None:
        self._stated, self.translate, self._restarted = (compiled, plan), translate, restarted

    @cached_property
    def compiled(self) -> Compiled:
        return origins.recentred(*self._stated)

    @cached_property
    def plan(self) -> Plan:
        return shift.moved(self.compiled, self._stated[1], -self.compiled.origin)

    @cached_property
    def scales(self) -> Scales:
        expectation = scales.expected(self.compiled, guess.first(self.compiled, self.plan.parameters))
        return scales.measure(self.compiled, self.plan, expectation)

    def verify(self) -> Verification:
        return coordinates.restored(
            self.compiled, inspect(self.compiled, self.plan, self.scales).verification
        )

    @cached_property
    def flight(self) -> Flight:
        with np.errstate(all="ignore"):
            return careful_flight(self.compiled, self.plan, self.scales.points, self._restarted)

    def value(self, expr: Any, t: Any) -> np.ndarray:
        """(times, components)."""
        if isinstance(expr, str):
            named = {symbol.name: symbol.mx for symbol in self.translate.scalars if symbol.role != "time"}
            if expr not in named:
                raise ModelError(f"there is no {expr!r} in this problem; it has {list(named)}.")
            expr = named[expr]
        expression = self.translate.spec.checked(expr, "the expression")
        symbols = symbols_in(expression, self.translate.spec, "the expression")
        first, last = self.plan.times[0][0], self.plan.times[-1][-1]
        if t is None and any(symbol.role in ("time", "state", "control") for symbol in symbols):
            raise ModelError("the expression changes with time, so `value` needs the times: value(expr, t).")
        epoch, text = self.compiled.origin[0], self.compiled.time_text
        rounding = 4 * np.spacing(abs(epoch))
        times = np.array([first]) if t is None else values.array(t, "the times").ravel() - epoch
        outside = np.abs(times - (first + last) / 2) > (last - first) * (0.5 + 1e-9) + rounding
        if outside.any():
            raise ModelError(
                f"time {text(times[outside][0])} is outside the plan, "
                f"which runs from {text(first)} to {text(last)}."
            )
        if epoch:  # a node's time, as the user has it, is rounded
            nodes = np.concatenate(self.plan.times)
            nearest = nodes[np.minimum(np.searchsorted(nodes, times - rounding), len(nodes) - 1)]
            times = np.where(np.abs(nearest - times) <= rounding, nearest, times)
        stand_ins = {
            symbol: ca.SX(self._stand_in(symbol)) for symbol in symbols if symbol.operand is not None
        }
        return self._kernel(expression, stand_ins)(self.flight.full(readings.at_times(self.flight, times)))

    def _kernel(self, expression: ca.MX, stand_ins: dict[Symbol, ca.SX] | None = None) -> Kernel:
        function = self.translate.function("value", self.translate(expression, stand_ins))
        return Kernel(shift.about_origin(self.compiled, function), native=False)

    def _stand_in(self, symbol: Symbol) -> np.ndarray:
        if symbol.role == "statistic":
            raise ModelError(
                "`value` flies the nominal plan, so it cannot give a mean or a quantile. Use monte_carlo()."
            )
        flight, operand = self.flight, self._kernel(symbol.operand)
        if symbol.role != "integral":
            phase, side = instant_of(symbol, len(self.compiled.stages))
            return operand(
                flight.full(
                    flight.ends[0, : -len(flight.constants) or None].reshape(-1, flight.layout.u.stop)[
                        2 * phase + side
                    ]
                )
            )[0]
        nodes, weights = np.polynomial.legendre.leggauss(8)
        basis = chebyshev.weights(((nodes + 1) / 2 + np.arange(_PANELS)[:, None]).ravel() / _PANELS)
        total, shares = np.zeros(symbol.size), np.tile(weights, _PANELS) / (2 * _PANELS)
        for segment in flight.segments:
            if isinstance(symbol.scope, int) and symbol.scope != segment.phase:
                continue
            points = flight.full(basis @ segment.points[0])
            total += shares @ operand(points) * segment.length
            if segment.stretch.impulse:
                points[:, flight.layout.u] *= self.compiled.stages[segment.phase].holds != HoldKind.IMPULSE
                total -= shares @ operand(points) * segment.length
        return total
