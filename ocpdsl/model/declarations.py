"""Checks on the keywords of `state`, `control` and `variable`."""

import math
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model import values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Owner, symbols_in


def bounds(given: Any, size: int, what: str) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int, ca.MX]]]:
    """The numeric bounds, and (sign, component, expression) for each symbolic one."""
    given = (None, None) if given is None else given
    if not values.is_pair(given):
        raise ModelError(
            f"the bounds of {what} must be a pair (low, high), but are {given!r}. "
            "Each side is None, a number, "
            "or a list with one entry per component."
        )
    sides, symbolic = np.empty((2, size)), []
    for side, sign in enumerate((-1, 1)):
        for component, entry in enumerate(values.entries(given[side], size, f"a bound of {what}")):
            if isinstance(entry, ca.MX) and ca.symvar(entry):
                symbolic.append((sign, component, entry))
                entry = None
            elif isinstance(entry, ca.MX):
                entry = ca.evalf(entry)
            number = sign * math.inf if entry is None else entry
            sides[side, component] = values.number(number, f"a bound of {what}", infinite=True)
    low, high = sides
    if (low > high).any() or np.isposinf(low).any() or np.isneginf(high).any():
        raise ModelError(
            f"the bounds of {what} are crossed: low {low.tolist()} is above high {high.tolist()}. "
            "Give (low, high)."
        )
    return low, high, symbolic


def boundary(given: Any, size: int, what: str, owner: Owner) -> ca.MX:
    """An initial or final value, with NaN for each free entry."""
    column = ca.vertcat(
        *(
            ca.MX(math.nan) if entry is None else values.expression(entry, what, 1)
            for entry in values.entries(given, size, what)
        )
    )
    for symbol in symbols_in(column, owner, what):
        if symbol.role != "parameter":
            raise ModelError(
                f"{what} may hold numbers and parameters, but uses the {symbol.role} '{symbol.name}'. "
                "Leave it free and `require` a condition on `start` or `end`."
            )
    return column


def check_within(value: np.ndarray, low: np.ndarray, high: np.ndarray, what: str, where: str | None) -> None:
    slack = 1e-12 * np.abs(np.nan_to_num(value))
    if (value < low - slack).any() or (value > high + slack).any():
        raise ModelError(
            f"{what} is {value.tolist()}, outside its bounds {low.tolist()} to {high.tolist()}. "
            "Move the value or widen the bounds.",
            where,
        )


def guess(given: Any, size: int, what: str) -> Any:
    """None, a function of time, or the start and end of a line."""
    if given is None or callable(given):
        return given
    if values.is_symbolic(given):
        raise ModelError(f"{what} is symbolic. Give numbers, or a Python function such as `lambda t: 2 * t`.")
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if is_pair and (size != 2 or not all(np.ndim(end) == 0 for end in given)):
        return np.array([values.vector(end, size, what) for end in given])
    numbers = values.array(given, what)
    if numbers.size == 2 * size and len(numbers) == 2 or (size == 1 and numbers.size == 2):
        return numbers.reshape(2, size)
    return np.tile(values.vector(numbers, size, what), (2, 1))


def scale(given: Any, size: int, what: str) -> np.ndarray | None:
    if given is None:
        return None
    sizes = values.vector(given, size, what)
    if (sizes <= 0).any():
        raise ModelError(f"{what} must be positive, but is {sizes.tolist()}. Give a typical size.")
    return sizes


def labels(given: Any, size: int, what: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | np.ndarray) or not all(
        isinstance(name, str) and name.strip() for name in names
    ):
        raise ModelError(f"{what} must be a list of non-empty texts, but are {given!r}. Name each component.")
    if len(names) != size:
        raise ModelError(f"{what} are {len(names)}, but must be {size}. Give one for each component.")
    if len(set(names)) < size:
        raise ModelError(f"{what} repeat a name: {list(names)}. Give each component its own.")
    return tuple(map(str, names))
