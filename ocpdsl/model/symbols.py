"""What each CasADi symbol in a spec stands for, and which problem owns it."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import casadi as ca
import numpy as np

from ocpdsl.model import interop
from ocpdsl.model.errors import ModelError, caller

Role = Literal["time", "state", "control", "variable", "parameter", "start", "end", "integral", "statistic"]

interop.install()


@dataclass(frozen=True)
class TimeLimit:
    """A model that is defined only while `low <= expression <= high`."""

    expression: ca.MX
    low: float
    high: float
    what: str
    where: str


@dataclass(eq=False)
class Owner:
    """The symbols of one problem."""

    name: str
    symbols: list[Symbol] = field(default_factory=list)
    time_limits: list[TimeLimit] = field(default_factory=list)

    def having(self, *roles: Role) -> list[Symbol]:
        return [symbol for symbol in self.symbols if symbol.role in roles]


@dataclass(eq=False)
class Symbol:
    """A declared quantity, or a stand-in for a start value, an end value or an integral."""

    name: str
    role: Role
    size: int
    owner: Owner | None
    unit: str | None = None
    initial: ca.MX | None = None  # NaN marks a free entry
    final: ca.MX | None = None
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    guess: Any = None  # None, a (2, size) array of start and end, or a function of time
    scale: np.ndarray | None = None
    labels: tuple[str, ...] | None = None
    value: np.ndarray | None = None  # of a parameter
    operand: ca.MX | None = None  # of a stand-in
    scope: int | Literal["problem"] | None = None  # a phase's index; None takes the scope of its use
    level: float | None = None  # of a quantile
    where: str = field(default_factory=caller)

    def __post_init__(self) -> None:
        self.mx = ca.MX.sym(self.name, self.size)
        _BY_NODE[hash(self.mx)] = self
        (self.owner.symbols if self.owner else _OWNERLESS).append(self)

    def label(self, component: int) -> str:
        if self.labels is not None:
            return self.labels[component]
        return self.name if self.size == 1 else f"{self.name}[{component}]"


_BY_NODE: weakref.WeakValueDictionary[int, Symbol] = weakref.WeakValueDictionary()
_OWNERLESS: list[Symbol] = []  # integrals of constants, which name no problem


def lookup(node: ca.MX) -> Symbol | None:
    """The declaration of a bare symbol."""
    return _BY_NODE.get(hash(node))


def keyed_by_symbol(entries: Any, role: Role, what: str) -> dict[Symbol, Any]:
    """A user's dict, with each key replaced by its declaration."""
    if not isinstance(entries, Mapping):
        raise ModelError(
            f"{what} must be a dict with {role}s as keys, but is a {type(entries).__name__}. "
            f"Write {{{role}: value}}."
        )
    found = {}
    for key, entry in entries.items():
        symbol = lookup(key) if isinstance(key, ca.MX) else None
        if symbol is None or symbol.role != role:
            raise ModelError(
                f"the key {key!s} of {what} is not a {role}. "
                f"Use a whole symbol as `problem.{role}` returned it."
            )
        found[symbol] = entry
    return found


def symbols_in(expression: ca.MX, owner: Owner, what: str) -> list[Symbol]:
    """The symbols of an expression, all of which must belong to `owner`."""
    found = []
    for node in ca.symvar(expression):
        symbol = lookup(node)
        if symbol is None or symbol.owner not in (owner, None):
            origin = (
                f"problem '{symbol.owner.name}'" if symbol and symbol.owner else "another problem or CasADi"
            )
            raise ModelError(
                f"{what} uses the symbol '{node.name()}', which comes from {origin}. Every symbol must "
                f"belong to this problem, '{owner.name}': declare it with state, control, variable or "
                "parameter."
            )
        found.append(symbol)
    return found


def owner_of(expression: ca.MX) -> Owner | None:
    """The problem that the first known symbol of an expression belongs to."""
    known = (lookup(node) for node in ca.symvar(expression))
    return next((symbol.owner for symbol in known if symbol and symbol.owner), None)


def limit_time(expression: Any, low: float, high: float, what: str) -> None:
    """Have the compiler refuse a problem in which an expression of time leaves [low, high]."""
    if isinstance(expression, ca.MX) and (owner := owner_of(expression)):
        owner.time_limits.append(TimeLimit(expression, low, high, what, caller()))
