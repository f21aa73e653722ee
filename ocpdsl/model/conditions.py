"""Conditions on sets, and the record of a `require` call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.sets import ConvexSet
from ocpdsl.model.symbols import Symbol, keyed_by_symbol, lookup


class Condition:
    """What `require` takes besides comparisons."""

    def expressions(self) -> ca.MX:
        """All that it constrains or depends on, as one column."""
        raise NotImplementedError

    def __bool__(self) -> bool:
        raise ModelError("a condition has no truth value, so `and`, `or` and `not` fail. Require each alone.")


@dataclass(frozen=True, eq=False)
class SetCondition(Condition):
    """`expression` is inside one set or outside several; with a horizon, along every drift too."""

    expression: ca.MX
    sets: tuple[ConvexSet, ...]
    inside: bool
    horizon: float | None = None
    fallback: dict[Symbol, ca.MX] = field(default_factory=dict)

    def expressions(self) -> ca.MX:
        return ca.vertcat(self.expression, *(one.expressions() for one in self.sets))


@dataclass(frozen=True, eq=False)
class OffOrAtLeast(Condition):
    expression: ca.MX  # of controls
    size: ca.MX  # of parameters

    def expressions(self) -> ca.MX:
        return ca.vertcat(self.expression, self.size)


@dataclass(frozen=True, eq=False)
class Requirement:
    condition: ca.MX | Condition
    phase: int | None  # None is the whole problem
    name: str
    probability: float | None
    during: tuple[float | ca.MX, float | ca.MX]
    tolerance: float | None
    where: str
    risk: float | None = None  # then `probability` is 1 - risk


def inside(expr: Any, set: ConvexSet) -> SetCondition:
    """The condition that `expr` lies in a set."""
    if isinstance(set, list | tuple):
        raise ModelError("`inside` takes one set. For an intersection, require each set alone.")
    return SetCondition(*_matched(expr, set, "inside"), inside=True)


def outside(expr: Any, set: ConvexSet | list[ConvexSet]) -> SetCondition:
    """The condition that `expr` stays out of a set, or out of each set in a list."""
    return SetCondition(*_matched(expr, set, "outside"), inside=False)


def passively_safe(
    expr: Any,
    *,
    avoid: ConvexSet | list[ConvexSet],
    horizon: float,
    fallback: Mapping[ca.MX, Any] | None = None,
) -> SetCondition:
    """If control is lost at any instant, `expr` stays out of `avoid` for `horizon`.

    Lost controls are zero, unless `fallback` gives a law for them.
    """
    laws = {
        control: values.expression(law, f"the fallback of '{control.name}'", control.size)
        for control, law in keyed_by_symbol(fallback or {}, "control", "fallback").items()
    }
    length = values.positive(horizon, "the horizon of passive safety")
    return SetCondition(*_matched(expr, avoid, "passively_safe"), False, length, laws)


def off_or_at_least(control: Any, size: Any) -> OffOrAtLeast:
    """The condition that in each interval the control's norm is either zero or at least `size`."""
    vector = values.expression(control, "the control of `off_or_at_least`")
    least = values.numbers_or_expression(size, 1, "the size of `off_or_at_least`")
    if not isinstance(least, ca.MX):
        least = ca.MX(values.positive(least, "the size of `off_or_at_least`"))
    if _roles(vector) != {"control"}:
        raise ModelError("`off_or_at_least` needs a control, or some of its components. Give that first.")
    if _roles(least) - {"parameter"}:
        raise ModelError("the size of `off_or_at_least` may hold numbers and parameters. Give a constant.")
    return OffOrAtLeast(vector, least)


def _roles(expression: ca.MX) -> set[str]:
    return {symbol.role for symbol in map(lookup, ca.symvar(expression)) if symbol is not None}


def _matched(expr: Any, given: Any, caller: str) -> tuple[ca.MX, tuple[ConvexSet, ...]]:
    if isinstance(expr, ConvexSet):
        raise ModelError(f"`{caller}` got a set in place of its expression. Give the expression first.")
    point = values.expression(expr, f"the expression of `{caller}`")
    sets = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not sets or not all(isinstance(one, ConvexSet) for one in sets):
        raise ModelError(
            f"`{caller}` needs a Box, Ball, Ellipsoid, Polytope or Cone, but got {given!r}. "
            "Build one, as in `ocp.Ball(1)`."
        )
    for one in sets:
        if one.dimension not in (None, point.numel()):
            raise ModelError(
                f"`{caller}` has an expression of size {point.numel()} and a {type(one).__name__} of size "
                f"{one.dimension}. They must agree: slice the expression, or resize the set."
            )
    if caller != "inside":
        limits.refuse_above(point.numel(), limits.AVOID_DIMENSION, "dimensions of a set to avoid")
    return point, sets
