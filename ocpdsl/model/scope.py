"""What problems and phases have in common, and the phase itself."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import casadi as ca
import numpy as np

from ocpdsl.model import values
from ocpdsl.model.conditions import Condition, Requirement, SetCondition
from ocpdsl.model.errors import ModelError, caller
from ocpdsl.model.symbols import Owner, Role, Symbol, keyed_by_symbol, owner_of, symbols_in
from ocpdsl.model.timing import FirstOrderHold, Hold, Timing, ZeroOrderHold
from ocpdsl.model.uncertainty import Uncertainty, checked_risk


@dataclass(frozen=True, eq=False)
class Rule:
    """A state's rate, or its value after a jump."""

    expression: ca.MX
    where: str


@dataclass(eq=False)
class PhaseSpec:
    name: str
    timing: Timing
    hold: Hold | dict[Symbol, Hold]
    where: str
    rates: dict[Symbol, Rule] = field(default_factory=dict)
    jumps: dict[Symbol, Rule] = field(default_factory=dict)
    stepped: set[Symbol] = field(default_factory=set)  # controls whose conditions no ramp can meet

    def hold_of(self, control: Symbol) -> Hold:
        default = ZeroOrderHold() if control in self.stepped else FirstOrderHold()
        return self.hold if isinstance(self.hold, Hold) else self.hold.get(control, default)


@dataclass(frozen=True, eq=False)
class Objective:
    expression: ca.MX
    sign: int  # -1 to maximise
    name: str
    unit: str | None
    where: str


@dataclass(eq=False)
class Spec(Owner):
    """Everything that the user has declared. This is what the compiler reads."""

    time_unit: str | None = None
    where: str = field(default_factory=caller)
    rates: dict[Symbol, Rule] = field(default_factory=dict)
    phases: list[PhaseSpec] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)
    objective: Objective | None = None
    uncertainty: Uncertainty | None = None
    revision: int = 0  # counts the changes that need a new compilation

    def checked(self, value: Any, what: str, size: int | None = None, *, repeat: bool = True) -> ca.MX:
        expression = values.expression(value, what, size, repeat=repeat)
        symbols_in(expression, self, what)
        return expression

    def instantaneous(self, value: Any, what: str, size: int | None = None, *, repeat: bool = True) -> ca.MX:
        """An expression of the present instant alone."""
        expression = values.expression(value, what, size, repeat=repeat)
        for symbol in symbols_in(expression, self, what):
            if symbol.operand is not None:
                raise ModelError(
                    f"{what} uses {symbol.name}, but can only depend on the present instant. Declare a "
                    "`variable`, require it to equal that value, and use it here."
                )
        return expression

    def own(self, entries: Any, role: Role, what: str) -> dict[Symbol, Any]:
        keyed = keyed_by_symbol(entries, role, what)
        for symbol in keyed:
            symbols_in(symbol.mx, self, what)
        return keyed


class Scope:
    """A stretch of time: the whole problem, or one phase."""

    def __init__(self, spec: Spec, index: int | None) -> None:
        self._spec, self._index = spec, index

    def dynamics(self, rates: Mapping[ca.MX, Any]) -> None:
        """Give states their time derivatives. A phase's entries override the problem's."""
        known = self._spec.rates if self._index is None else self._spec.phases[self._index].rates
        self._add_rules(known, rates, "dynamics", "rate")

    def start(self, expr: Any) -> ca.MX:
        """The value at the first instant, before any impulse."""
        return _stand_in(self._spec, "start", expr, self._scope)

    def end(self, expr: Any) -> ca.MX:
        """The value at the last instant, after a final impulse and before any jump."""
        return _stand_in(self._spec, "end", expr, self._scope)

    def integral(self, expr: Any) -> ca.MX:
        """The integral over this scope."""
        return _stand_in(self._spec, "integral", expr, self._scope)

    def require(
        self,
        condition: Any,
        *,
        name: str | None = None,
        probability: float | None = None,
        risk: float | None = None,
        during: tuple[Any, Any] | None = None,
        tolerance: float | None = None,
    ) -> None:
        """Hold a condition at all times in this scope, or once if it is made of start and end values."""
        label = f"constraint {len(self._spec.requirements) + 1}" if name is None else checked_name(name)
        what = f"the condition '{label}'"
        parts = [self._checked_condition(part, what) for part in _flattened(condition, what)]
        if probability is not None:
            probability = values.number(probability, f"the probability of {what}")
            if not 0 < probability < 1:
                raise ModelError(
                    f"the probability of {what} must lie strictly between 0 and 1, but is {probability:g}. "
                    "Write 95% as 0.95, or leave it out to bind the nominal path."
                )
        if risk is not None:
            risk = checked_risk(risk, probability, label, self._spec)
            probability = 1 - risk
        if tolerance is not None:
            tolerance = values.positive(tolerance, f"the tolerance of {what}")
        window = _window(self._spec, during, what)
        comparisons = [part for part in parts if isinstance(part, ca.MX)]
        merged = [part for part in parts if isinstance(part, Condition)]
        for part in ([ca.vertcat(*comparisons)] if comparisons else []) + merged:
            self._spec.requirements.append(
                Requirement(part, self._index, label, probability, window, tolerance, caller(), risk)
            )
        self._spec.revision += 1

    @property
    def _scope(self) -> int | Literal["problem"]:
        return "problem" if self._index is None else self._index

    def _checked_condition(self, condition: Any, what: str) -> ca.MX | Condition:
        if isinstance(condition, Condition):
            self._spec.checked(condition.expressions(), what)
            for control, law in condition.fallback.items() if isinstance(condition, SetCondition) else ():
                self._spec.instantaneous(ca.vertcat(control.mx, law), f"the fallback of {what}")
            return condition
        if isinstance(condition, ca.MX):
            return self._spec.checked(ca.vec(condition), what)
        raise ModelError(
            f"{what} is a plain Python {type(condition).__name__} ({condition!r}), so it constrains nothing. "
            "Compare the problem's symbols, as in `x <= 1`, or use inside, outside or passively_safe."
        )

    def _add_rules(self, known: dict[Symbol, Rule], given: Any, call: str, noun: str) -> None:
        rules = {}
        for state, value in self._spec.own(given, "state", f"`{call}`").items():
            what = f"the {noun} of '{state.name}'"
            if state in known:
                raise ModelError(f"{what} was already given at {known[state].where}. Give it once.")
            rules[state] = Rule(self._spec.instantaneous(value, what, state.size, repeat=False), caller())
        known.update(rules)
        self._spec.revision += 1


class Phase(Scope):
    """One stretch of a problem, with its own nodes, holds, dynamics and conditions."""

    def __init__(self, spec: Spec, index: int) -> None:
        super().__init__(spec, index)
        self._phase = spec.phases[index]
        self.name = self._phase.name

    def jump(self, resets: Mapping[ca.MX, Any]) -> None:
        """Reset states at the phase's end. The others are continuous."""
        self._add_rules(self._phase.jumps, resets, "jump", "jump")

    def __repr__(self) -> str:
        return f"Phase({self.name!r})"


def integral(expr: Any) -> ca.MX:
    """The integral over the scope that uses it: the problem in an objective, a phase in its `require`."""
    operand = values.expression(expr, "an integrand")
    owner = owner_of(operand)
    if isinstance(owner, Spec):
        return _stand_in(owner, "integral", operand, None)
    return Symbol("integral(...)", "integral", operand.numel(), None, operand=operand).mx


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"a name must be non-empty text, but is {name!r}. Give the name first, in quotes.")
    return name


def _stand_in(spec: Spec, role: Role, expr: Any, scope: int | Literal["problem"] | None) -> ca.MX:
    operand = spec.instantaneous(expr, f"the argument of `{role}`")
    name = f"{role}({operand.name() if operand.is_symbolic() else '...'})"
    return Symbol(name, role, operand.numel(), spec, operand=operand, scope=scope).mx


def _flattened(condition: Any, what: str) -> list[Any]:
    if isinstance(condition, np.ndarray) and condition.dtype == object:
        condition = condition.flat
    if isinstance(condition, Iterator):
        condition = list(condition)
    if not isinstance(condition, list | tuple):
        return [condition]
    if not condition:
        raise ModelError(f"{what} is an empty list, so it constrains nothing. Give at least one condition.")
    return [part for entry in condition for part in _flattened(entry, what)]


def _window(spec: Spec, during: Any, what: str) -> tuple[float | ca.MX, float | ca.MX]:
    during = (None, None) if during is None else during
    during = np.ravel(during) if isinstance(during, np.ndarray | ca.DM) else during
    during = ca.vertsplit(ca.vec(during)) if isinstance(during, ca.MX) else during
    if not values.is_pair(during):
        raise ModelError(f"`during` of {what} must be a pair (from, to), but is {during!r}. None is open.")

    def edge(time: Any, side: float) -> float | ca.MX:
        if values.is_symbolic(time):
            return spec.checked(time, f"`during` of {what}", 1)
        return side if time is None else values.number(time, f"`during` of {what}", infinite=True)

    first, last = edge(during[0], -math.inf), edge(during[1], math.inf)
    if isinstance(first, float) and isinstance(last, float) and first > last:
        raise ModelError(
            f"`during` of {what} ends at {last:g}, before it starts at {first:g}. Give (from, to)."
        )
    return first, last
