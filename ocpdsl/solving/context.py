"""What a solution needs from its problem to fly again: values, verification and samples."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.compile.points import instant_of
from ocpdsl.compile.sizes import Scales
from ocpdsl.compile.translate import Translator
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.model import values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol, symbols_in
from ocpdsl.records import Plan
from ocpdsl.scaling import scales
from ocpdsl.verification import chebyshev, readings
from ocpdsl.verification.flight import Flight, careful_flight
from ocpdsl.verification.verify import Inspection, inspect

_PANELS = 16  # of Gauss quadrature in each segment, for an integral that the problem did not carry


class Context:
    def __init__(self, compiled: Compiled, translate: Translator, plan: Plan, restarted: bool) -> None:
        self.compiled, self.translate, self.plan, self._restarted = compiled, translate, plan, restarted

    @cached_property
    def scales(self) -> Scales:
        expectation = scales.expected(self.compiled, guess.first(self.compiled, self.plan.parameters))
        return scales.measure(self.compiled, self.plan, expectation)

    def inspect(self) -> Inspection:
        return inspect(self.compiled, self.plan, self.scales)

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
        times = values.array(first if t is None else t, "the times").ravel()
        outside = np.abs(times - (first + last) / 2) > (last - first) * (0.5 + 1e-9)
        if outside.any():
            raise ModelError(
                f"time {times[outside][0]:g} is outside the plan, which runs from {first:g} to {last:g}."
            )
        stand_ins = {
            symbol: ca.SX(self._stand_in(symbol)) for symbol in symbols if symbol.operand is not None
        }
        return self._kernel(expression, stand_ins)(self.flight.full(readings.at_times(self.flight, times)))

    def _kernel(self, expression: ca.MX, stand_ins: dict[Symbol, ca.SX] | None = None) -> Kernel:
        return Kernel(self.translate.function("value", self.translate(expression, stand_ins)), native=False)

    def _stand_in(self, symbol: Symbol) -> np.ndarray:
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
