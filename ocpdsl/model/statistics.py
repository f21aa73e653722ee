"""Statistics of a total over the closed-loop flights."""

from typing import Any

import casadi as ca

from ocpdsl.model import values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol, owner_of, symbols_in

_RAREST = 1e-4  # a quantile further out than this needs more flights than verification samples


def mean(expr: Any) -> ca.MX:
    """The mean of a total over the closed-loop flights, for an objective or a limit."""
    return _statistic("mean", expr, None)


def quantile(expr: Any, probability: float) -> ca.MX:
    """The value that a total stays below in this share of the closed-loop flights."""
    level = values.number(probability, "the probability of `quantile`")
    if not min(level, 1 - level) > _RAREST * 0.999:
        raise ModelError(
            f"the probability of `quantile` must lie between {_RAREST:g} and {1 - _RAREST:g}, but is "
            f"{level:g}. Write 99% as 0.99."
        )
    return _statistic("quantile", expr, level)


def _statistic(name: str, expr: Any, level: float | None) -> ca.MX:
    """The nominal total, plus a stand-in for what the statistic adds to it."""
    what = f"the argument of `{name}`"
    total = values.expression(expr, what)
    if total.numel() != 1:
        raise ModelError(f"{what} must be one number, but has size {total.numel()}. Take each entry alone.")
    if (owner := owner_of(total)) is None:
        return total
    for symbol in symbols_in(total, owner, what):
        if symbol.role in ("time", "state", "control"):
            raise ModelError(
                f"{what} must be a total, but '{symbol.name}' changes with time. Wrap it in "
                "`ocp.integral(...)` or `problem.end(...)`."
            )
        if symbol.role == "statistic":
            raise ModelError(f"{what} holds {symbol.name}, which is the same in every flight. Take it out.")
    return total + Symbol(f"{name}(...)", "statistic", 1, owner, operand=total, level=level).mx
