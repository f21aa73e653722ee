"""Checks on what the user passes in, and the units that may be named."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model.errors import ModelError

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "day": 86400.0}
_KILOMETRES = {"km": 1.0, "m": 1e-3}


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    """The entry of `allowed` that `value` spells, in any letter case."""
    for entry in allowed:
        if isinstance(value, str) and " ".join(value.lower().split()) == entry.lower():
            return entry
    raise ModelError(f"{name} {value!r} is not supported. Use one of: {', '.join(allowed)}.")


def seconds_in(time_unit: str) -> float:
    return _SECONDS[one_of("time_unit", time_unit, _SECONDS)]


def kilometres_in(length_unit: str) -> float:
    return _KILOMETRES[one_of("length_unit", length_unit, _KILOMETRES)]


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ModelError(f"{name} must be greater than zero, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ModelError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as an array of finite numbers."""
    try:
        array = np.array(np.nan if is_symbolic(value) else value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must consist of finite numbers, not {value!r}.")
    return array


def triple(name: str, value: Any) -> np.ndarray:
    array = numbers(name, value).ravel()
    if array.size != 3:
        raise ModelError(f"{name} must have 3 entries, but has {array.size}.")
    return array


def is_symbolic(value: Any) -> bool:
    return isinstance(value, ca.MX | ca.SX)


def column(name: str, value: Any, size: int) -> Any:
    """Numbers, symbols or a list of both as a CasADi column."""
    if isinstance(value, list | tuple) and any(map(is_symbolic, value)):
        value = ca.vertcat(*value)
    if not is_symbolic(value):
        try:
            value = ca.DM(np.asarray(value, dtype=float).ravel())
        except (TypeError, ValueError):
            raise ModelError(f"{name} must be numbers or a CasADi expression, not {value!r}.") from None
    if value.numel() != size:
        entries = "be a scalar" if size == 1 else f"have {size} entries"
        raise ModelError(f"{name} must {entries}, but has {value.numel()} entries.")
    return value if value.is_column() else value.T


def state(position: Any, velocity: Any) -> tuple[Any, Any]:
    return column("position", position, 3), column("velocity", velocity, 3)


def evaluate(function: ca.Function, *columns: Any) -> Any:
    """An expression if any argument is one, and otherwise a NumPy vector."""
    result = function(*columns)
    return result if is_symbolic(result) else result.full().ravel()
