"""The calls that state a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model import declarations, limits, values
from ocpdsl.model.errors import ModelError, caller
from ocpdsl.model.scope import Objective, Phase, PhaseSpec, Scope, Spec, checked_name
from ocpdsl.model.symbols import Role, Symbol, symbols_in
from ocpdsl.model.timing import Free, Hold, timing
from ocpdsl.model.uncertainty import Gates, Gaussian, Kalman, declared


class Statement(Scope):
    """A problem without the means to solve it."""

    def __init__(self, name: str = "problem", time_unit: str | None = None) -> None:
        super().__init__(Spec(checked_name(name), time_unit=_unit(time_unit)), None)
        self.name, self.time_unit = name, time_unit
        self.time: ca.MX = Symbol("t", "time", 1, self._spec, unit=time_unit).mx

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The default value of each parameter."""
        return {symbol.name: np.array(symbol.value) for symbol in self._spec.having("parameter")}

    @property
    def uncertain(self) -> bool:
        return self._spec.uncertainty is not None

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        unit: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> ca.MX:
        """Declare a state. None, whole or as an entry, leaves a value free."""
        ends = {"initial": initial, "final": final}
        return self._declare("state", name, size, bounds, guess, scale, unit, labels, **ends)

    def control(
        self,
        name: str,
        size: int = 1,
        *,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        unit: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> ca.MX:
        """Declare a control. Its bounds apply to its decision values."""
        return self._declare("control", name, size, bounds, guess, scale, unit, labels)

    def variable(
        self,
        name: str,
        size: int = 1,
        *,
        bounds: Any = None,
        guess: Any = None,
        scale: Any = None,
        unit: str | None = None,
        labels: Sequence[str] | None = None,
    ) -> ca.MX:
        """Declare a constant that the solver chooses."""
        return self._declare("variable", name, size, bounds, guess, scale, unit, labels)

    def parameter(self, name: str, value: Any, *, unit: str | None = None) -> ca.MX:
        """Declare a constant that `solve(parameters=...)` can change with no recompilation."""
        self._check_new(name)
        default = values.vector(value, None, f"the value of parameter '{name}'")
        limits.refuse_above(default.size, limits.PARAMETER_SIZE, f"components of parameter '{name}'")
        self._spec.revision += 1
        return Symbol(name, "parameter", default.size, self._spec, unit=_unit(unit), value=default).mx

    def phase(
        self,
        name: str,
        *,
        duration: Any = None,
        times: Any = None,
        intervals: int | None = None,
        hold: Hold | Mapping[ca.MX, Hold] | None = None,
        spacing: float | None = None,
    ) -> Phase:
        """Add the next phase. `spacing` is the least gap beside a Free entry of `times`."""
        spec, what = self._spec, f"phase '{checked_name(name)}'"
        for earlier in spec.phases:
            if earlier.name == name:
                raise ModelError(f"{what} is a duplicate of the one at {earlier.where}. Rename one.")
        limits.refuse_above(len(spec.phases) + 1, limits.PHASES, "phases")
        holds: Any = spec.own(hold, "control", "`hold`") if isinstance(hold, Mapping) else hold
        for one in holds.values() if isinstance(holds, dict) else [] if holds is None else [holds]:
            if not isinstance(one, Hold):
                raise ModelError(
                    f"the hold of {what} is {one!r}. Use ZeroOrderHold(), FirstOrderHold(), Pulse(duration) "
                    "or Impulse(), with the parentheses."
                )
        length = self._symbolic_duration(duration, what) if values.is_symbolic(duration) else duration
        when = timing(what, length, times, intervals, spacing)
        spec.phases.append(PhaseSpec(name, when, holds or {}, caller()))
        spec.revision += 1
        phase = Phase(spec, len(spec.phases) - 1)
        if values.is_symbolic(duration):
            phase.require(phase.end(self.time) - phase.start(self.time) == duration, name="duration")
        return phase

    def uncertainty(
        self,
        *,
        initial: Mapping[ca.MX, Gaussian] | None = None,
        actuation: Mapping[ca.MX, Gaussian | Gates] | None = None,
        measurement: Mapping[Any, Gaussian | tuple[Any, Gaussian]] | None = None,
        process: Mapping[ca.MX, Gaussian] | None = None,
        feedback: Any = None,
        estimator: Kalman | None = None,
        margin: str | None = None,
        covariance: str = "exact",
        distance: str = "covariance",
    ) -> None:
        """Declare the noise, the navigation and the feedback that risks and probabilities account for."""
        self._spec.uncertainty = declared(
            self._spec,
            initial=initial,
            actuation=actuation,
            measurement=measurement,
            process=process,
            feedback=feedback,
            estimator=estimator,
            margin=margin,
            covariance=covariance,
            distance=distance,
        )
        self._spec.revision += 1

    def minimize(self, expr: Any, *, name: str = "cost", unit: str | None = None) -> None:
        """Minimise a function of integrals, start and end values, and variables."""
        self._aim(expr, 1, name, unit)

    def maximize(self, expr: Any, *, name: str = "objective", unit: str | None = None) -> None:
        """Maximise a function of integrals, start and end values, and variables."""
        self._aim(expr, -1, name, unit)

    def _aim(self, expr: Any, sign: int, name: str, unit: str | None) -> None:
        spec = self._spec
        if spec.objective is not None:
            raise ModelError(f"an objective was already given at {spec.objective.where}. Add them into one.")
        expression = spec.checked(expr, "the objective")
        if expression.numel() != 1:
            raise ModelError(
                f"the objective must be one number, but has size {expression.numel()}. "
                "Reduce the vector with "
                "`ca.sumsqr`, `ca.norm_2` or `ca.sum1`."
            )
        for symbol in symbols_in(expression, spec, "the objective"):
            if symbol.role in ("time", "state", "control"):
                raise ModelError(
                    f"the objective must be one number, but '{symbol.name}' changes with time. Wrap it in "
                    "`ocp.integral(...)` or `problem.end(...)`."
                )
        spec.objective = Objective(expression, sign, checked_name(name), _unit(unit), caller())
        spec.revision += 1

    def _declare(
        self,
        role: Role,
        name: str,
        size: int,
        bounds: Any,
        guess: Any,
        scale: Any,
        unit: Any,
        labels: Any,
        **ends: Any,
    ) -> ca.MX:
        self._check_new(name)
        spec, what = self._spec, f"{role} '{name}'"
        size = values.count(size, f"the size of {what}")
        total = size + sum(symbol.size for symbol in spec.having(role))
        limits.refuse_above(total, limits.SIZE, f"components of {role}s, with '{name}',")
        low, high, symbolic_bounds = declarations.bounds(bounds, size, what)
        for _, _, bound in symbolic_bounds:
            symbols_in(bound, spec, f"a bound of {what}")
        given = {}
        for end, value in ends.items():
            given[end] = declarations.boundary(value, size, f"the {end} value of {what}", spec)
            if not ca.symvar(given[end]):
                numbers = ca.evalf(given[end]).full().ravel()
                declarations.check_within(numbers, low, high, f"the {end} value of {what}", None)
        symbol = Symbol(
            name,
            role,
            size,
            spec,
            unit=_unit(unit),
            initial=given.get("initial"),
            final=given.get("final"),
            low=low,
            high=high,
            guess=declarations.guess(guess, size, f"the guess of {what}"),
            scale=declarations.scale(scale, size, f"the scale of {what}"),
            labels=declarations.labels(labels, size, f"the labels of {what}"),
        )
        for sign, component, bound in symbolic_bounds:
            entry = symbol.mx[component]
            self.require(entry <= bound if sign > 0 else entry >= bound, name=f"bounds of {name}")
        spec.revision += 1
        return symbol.mx

    def _check_new(self, name: str) -> None:
        checked_name(name)
        for symbol in self._spec.having("state", "control", "variable", "parameter"):
            if symbol.name == name:
                raise ModelError(
                    f"the name '{name}' is a duplicate of the {symbol.role} at {symbol.where}. Rename one."
                )

    def _symbolic_duration(self, duration: Any, what: str) -> Free:
        """A free duration to tie to an expression, starting from that expression's default."""
        length = self._spec.checked(duration, f"the duration of {what}", 1)
        for symbol in symbols_in(length, self._spec, what):
            if symbol.role != "parameter":
                raise ModelError(
                    f"the duration of {what} may be a number, a parameter or Free, but uses '{symbol.name}'. "
                    "Make it Free and `require` a condition on `phase.end(problem.time)`."
                )
            length = ca.substitute(length, symbol.mx, ca.DM(symbol.value))
        return Free(0, None, guess=values.positive(ca.evalf(length), f"the duration of {what}"))


def _unit(unit: Any) -> str | None:
    if unit is not None and not isinstance(unit, str):
        raise ModelError(f"a unit is a label, so it must be text, but is {unit!r}.")
    return unit
