"""Conditions on sets, and the record of a `require` call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.sets import ConvexSet
from ocpdsl.model.symbols import Symbol, keyed_by_symbol


@dataclass(frozen=True, eq=False)
class SetCondition:
    """`expression` is inside one set or outside several; with a horizon, along every drift too."""

    expression: ca.MX
    sets: tuple[ConvexSet, ...]
    inside: bool
    horizon: float | None = None
    fallback: dict[Symbol, ca.MX] = field(default_factory=dict)

    def __bool__(self) -> bool:
        raise ModelError("a condition has no truth value, so `and`, `or` and `not` fail. Require each alone.")


@dataclass(frozen=True, eq=False)
class Requirement:
    condition: ca.MX | SetCondition
    phase: int | None  # None is the whole problem
    name: str
    probability: float | None
    during: tuple[float, float]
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
