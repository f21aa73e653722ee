"""Turn what users write (lists, tuples, arrays, symbols) into checked vectors."""

import textwrap
from numbers import Integral
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model.errors import ModelError


def is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(is_symbolic(entry) for entry in (value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, ca.MX | ca.SX)


def array(value: Any, what: str, *, infinite: bool = False) -> np.ndarray:
    """A copy as floats, in any shape."""
    if is_symbolic(value):
        raise ModelError(
            f"{what} must be numbers, but is symbolic. Give plain numbers here, and state whatever "
            "depends on "
            "a symbol as a comparison in `require`."
        )
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        numbers = np.array(value.full() if isinstance(value, ca.DM) else value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be real numbers, but is {_brief(value)}. Give a number or a list."
        ) from None
    if np.isnan(numbers).any() or (not infinite and np.isinf(numbers).any()):
        raise ModelError(f"{what} must be finite, but is {_brief(value)}. Check how it was computed.")
    return numbers


def vector(value: Any, size: int | None, what: str, *, infinite: bool = False) -> np.ndarray:
    """A flat vector from a row, a column or a scalar, which is repeated."""
    numbers = array(value, what, infinite=infinite)
    if sum(length != 1 for length in numbers.shape) > 1 or numbers.size == 0:
        raise ModelError(f"{what} must be a vector, but has shape {numbers.shape}. Give one row or column.")
    _check_size(numbers.size, size, what)
    return np.broadcast_to(numbers.ravel(), (size or numbers.size,)).copy()


def number(value: Any, what: str, *, infinite: bool = False) -> float:
    return float(vector(value, 1, what, infinite=infinite)[0])


def positive(value: Any, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise ModelError(f"{what} must be positive, but is {result:g}. Give a number above zero.")
    return result


def count(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"{what} must be a whole number of at least 1, but is {value!r}. Give an int.")
    return int(value)


def expression(value: Any, what: str, size: int | None = None, *, repeat: bool = True) -> ca.MX:
    """A dense column. With `repeat`, a scalar stands for every component."""
    if isinstance(value, ca.SX):
        raise ModelError(f"{what} is a CasADi SX expression. Build it from the problem's own symbols.")
    if isinstance(value, ca.MX):
        if min(value.shape) != 1:
            raise ModelError(
                f"{what} must be a vector, but has shape {value.shape}. Flatten it with `ca.vec`."
            )
        column = ca.densify(ca.vec(value))
    elif is_symbolic(value):
        entries = value.flat if isinstance(value, np.ndarray) else value
        column = ca.vertcat(*(expression(entry, what) for entry in entries))
    else:
        return ca.MX(ca.DM(vector(value, size, what)))
    if size is None or column.numel() == size:
        return column
    _check_size(column.numel(), size, what, repeat)
    return ca.repmat(column, size)


def numbers_or_expression(value: Any, size: int | None, what: str) -> np.ndarray | ca.MX:
    """A vector: numbers wherever it holds no symbol."""
    if not is_symbolic(value):
        return vector(value, size, what)
    column = expression(value, what, size)
    return column if ca.symvar(column) else vector(ca.evalf(column), size, what)


def matrix(value: Any, what: str) -> np.ndarray | ca.MX:
    """Numbers or an expression, from a matrix or a list of its rows."""
    if not is_symbolic(value):
        return array(value, what)
    if isinstance(value, ca.MX):
        return value if ca.symvar(value) else array(ca.evalf(value), what)
    rows = [expression(row, what).T for row in ([value] if isinstance(value, ca.SX) else value)]
    if len({row.numel() for row in rows}) > 1:
        raise ModelError(f"{what} has rows of different lengths. Give a matrix, or a list of its rows.")
    return ca.vertcat(*rows)


def is_pair(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape[:1] == (2,)
    return isinstance(value, list | tuple) and len(value) == 2


def entries(value: Any, size: int, what: str) -> list[Any]:
    """One entry for each component, where an entry may be None or symbolic."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple) and any(entry is None for entry in value):
        _check_size(len(value), size, what, repeat=False)
        return list(value)
    if value is None:
        return [None] * size
    if is_symbolic(value):
        return list(ca.vertsplit(expression(value, what, size)))
    return list(vector(value, size, what, infinite=True))


def _check_size(found: int, size: int | None, what: str, repeat: bool = True) -> None:
    if size is not None and found != size and not (repeat and found == 1):
        remedy = "Give a single value." if size == 1 else "Give one entry per component."
        raise ModelError(f"{what} has size {found}, but must have size {size}. {remedy}")


def _brief(value: Any) -> str:
    """One line, however large the value."""
    return textwrap.shorten(repr(value), 120, placeholder=" ...")
