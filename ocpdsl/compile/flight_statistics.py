"""Means and quantiles in the objective and in limits.

A statistic is its nominal total plus a premium. Solvers see the rows with no premium, and sampling
supplies it.
"""

from dataclasses import dataclass

import casadi as ca

from ocpdsl.kernels import graph
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import Spec
from ocpdsl.model.symbols import Symbol


@dataclass(frozen=True, eq=False)
class Statistics:
    levels: tuple[float | None, ...]  # of each quantile; None for a mean
    totals: ca.Function  # of ends and integrals
    rows: ca.Function  # of ends, integrals and premiums: every boundary row


class StatisticCompiler:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._levels: list[float | None] = []
        self._totals: list[ca.SX] = []
        self._premiums = ca.SX(0, 1)
        self._rows: list[ca.SX] = []

    def premium(self, symbol: Symbol, total: ca.SX) -> ca.SX:
        if self._spec.uncertainty is None:
            raise ModelError(
                f"{symbol.name} is taken over noisy flights, but nothing is uncertain. "
                "Call `problem.uncertainty(...)`, or drop it.",
                symbol.where,
            )
        self._levels.append(symbol.level)
        self._totals.append(total)
        self._premiums = ca.vertcat(self._premiums, ca.SX.sym("premium"))
        return self._premiums[-1]

    def nominal(self, residual: ca.SX, equality: bool, where: str) -> tuple[ca.SX, bool]:
        """Note the next boundary row. Returns it without premiums, and whether it had any."""
        self._rows.append(residual)
        if not self._levels or not graph.depends(residual, self._premiums).any():
            return residual, False
        if equality:
            raise ModelError("a mean or a quantile is sampled, so it cannot be held equal. Use <=.", where)
        return ca.substitute(residual, self._premiums, ca.SX.zeros(len(self._levels))), True

    def finish(self, ends_and_integrals: ca.SX) -> Statistics | None:
        if not self._levels:
            return None
        return Statistics(
            tuple(self._levels),
            graph.function("totals", ends_and_integrals, ca.vertcat(*self._totals)),
            graph.function("rows", ca.vertcat(ends_and_integrals, self._premiums), ca.vertcat(*self._rows)),
        )
