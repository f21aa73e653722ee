"""Compile the objective and the conditions on start values, end values and integrals."""

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ocpdsl.compile import comparisons, convex, units
from ocpdsl.compile.comparisons import Comparison
from ocpdsl.compile.compiled import Boundary, PointRow
from ocpdsl.compile.flight_statistics import StatisticCompiler
from ocpdsl.compile.placement import Placed
from ocpdsl.compile.translate import Translator
from ocpdsl.geometry.shapes import Kind
from ocpdsl.kernels import graph
from ocpdsl.model.conditions import Requirement, SetCondition
from ocpdsl.model.symbols import Symbol, symbols_in


@dataclass(frozen=True)
class Integrands:
    """What one phase integrates."""

    stated: ca.Function
    smooth: ca.Function
    convex: tuple[tuple[int, Kind, ca.Function], ...]


@dataclass(frozen=True)
class _Row:
    """A row for the solver: an outer part, plus the integrals times their weights."""

    source: int  # the stated row that it comes from
    outer: convex.Composite
    weights: ca.SX


def instant_of(symbol: Symbol, phases: int) -> tuple[int, int]:
    """The phase of a start or end value, and 0 or 1 for which."""
    side = int(symbol.role == "end")
    return (symbol.scope if isinstance(symbol.scope, int) else side * (phases - 1)), side


class PointCompiler:
    def __init__(self, translate: Translator) -> None:
        self.translate, self.spec, layout = translate, translate.spec, translate.layout
        self.phases = len(self.spec.phases)
        self.instants = ca.SX.sym("end", layout.u.stop, 2 * self.phases)
        self.constants = translate.point[layout.u.stop :, 0]
        self.ends = ca.vertcat(ca.vec(self.instants), self.constants)
        self.decisions = self.ends[: self.ends.numel() - layout.parameters]
        self.rows: list[PointRow] = []
        self.comparisons: list[Comparison] = []
        self._integrals: dict[tuple[Symbol, int | None], ca.SX] = {}
        self._statistics = StatisticCompiler(self.spec)
        own = [
            translate.units.get(entry.element_hash()) for entry in translate.point[: layout.u.stop].nonzeros()
        ]
        hashes = [entry.element_hash() for entry in self.instants.nonzeros()]
        self._units = translate.units | dict(zip(hashes, own * 2 * self.phases, strict=True))
        objective = self.spec.objective
        if objective is None:
            self._append("cost", self.spec.where, None, [], [Comparison(ca.SX(0), False)])
        else:
            symbols = symbols_in(objective.expression, self.spec, "the objective")
            cost = objective.sign * translate(objective.expression, self._stand_ins(symbols, None))
            self._append(objective.name, objective.where, None, symbols, [Comparison(cost, False)])

    def add(self, requirement: Requirement, symbols: list[Symbol]) -> None:
        stated, stand_ins = requirement.condition, self._stand_ins(symbols, requirement.phase)
        if isinstance(stated, SetCondition):
            scalar = partial(self.translate, stand_ins=stand_ins)
            found = [
                Placed(
                    stated.sets[0], scalar(stated.expression), scalar, self.translate, np.zeros(1)
                ).inside()
            ]
        else:
            found = comparisons.read(self.translate(stated, stand_ins), requirement)
        self._append(
            requirement.name, requirement.where, requirement.tolerance, symbols, found, requirement.phase
        )

    def fit_pulses(self, phase: int, lengths: np.ndarray) -> None:
        """Keep pulses of free length within the even intervals of a phase of free duration."""
        width = (self.instants[0, 2 * phase + 1] - self.instants[0, 2 * phase]) / len(lengths)
        found = [Comparison(self.constants[index] - width, False) for index in lengths.tolist()]
        self._append("burn length", self.spec.phases[phase].where, None, [], found, phase)

    @property
    def integrals(self) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *self._integrals.values())

    def nonlinear_integrals(self) -> np.ndarray:
        """The integrals that appear other than times a constant. Each needs a variable of its own."""
        integrals = self.integrals
        slopes = ca.jacobian(ca.vertcat(*(one.residual for one in self.comparisons)), integrals)
        varying = ca.vertcat(ca.vec(self.instants), integrals)
        return np.flatnonzero([graph.depends(slopes[:, n], varying).any() for n in range(integrals.numel())])

    def finish(self) -> tuple[Boundary, list[Integrands]]:
        layout, lifted = self.translate.layout, self.nonlinear_integrals()
        holders = self.constants[layout.variables - len(lifted) : layout.variables, 0]
        rows = self._solver_rows(lifted, holders)
        rows += self._link_holders(lifted, holders)
        integrating = {number: row for number, row in enumerate(rows) if not row.weights.is_zero()}
        boundary = self._boundary(rows, list(integrating), lifted)
        scopes = {scope for _, scope in self._integrals}
        shared = self._integrands(None, integrating)
        return boundary, [
            self._integrands(phase, integrating) if phase in scopes else shared
            for phase in range(self.phases)
        ]

    def _solver_rows(self, lifted: np.ndarray, holders: ca.SX) -> list[_Row]:
        """The stated rows, with a variable holding the place of each lifted integral."""
        integrals = self.integrals
        linear = np.setdiff1d(np.arange(integrals.numel()), lifted).tolist()
        rows = []
        for source, comparison in enumerate(self.comparisons):
            residual = ca.substitute(comparison.residual, integrals[lifted.tolist(), 0], holders)
            weights = ca.densify(ca.jacobian(residual, integrals))
            outer = ca.substitute(residual, integrals[linear, 0], ca.SX.zeros(len(linear)))
            if comparison.equality:
                rows.append(_Row(source, convex.Composite(outer), weights))
            else:
                is_objective = source == 0
                split = convex.alternatives(outer) if not is_objective and weights.is_zero() else [outer]
                rows += [_Row(source, convex.decompose(one), weights) for one in split]
        return rows

    def _link_holders(self, lifted: np.ndarray, holders: ca.SX) -> list[_Row]:
        """State that each holder equals its integral, and return those rows."""
        integrals, rows = self.integrals, []
        for holder, index in zip(holders.nonzeros(), lifted, strict=True):
            link = Comparison(holder - integrals[int(index)], True)
            self._append("integral", self.spec.where, None, [], [link])
            rows.append(
                _Row(len(self.rows) - 1, convex.Composite(holder), ca.jacobian(link.residual, integrals))
            )
        return rows

    def _boundary(self, rows: list[_Row], integrating: list[int], lifted: np.ndarray) -> Boundary:
        terms = [
            (number, kind, arguments)
            for number, row in enumerate(rows)
            for kind, arguments in row.outer.terms
        ]
        smooth = ca.vertcat(*(row.outer.smooth for row in rows), *(arguments for _, _, arguments in terms))
        references = [
            comparisons.own_size(one.residual, self.decisions, self.integrals)
            if one.size is None
            else ca.SX(one.size)
            for one in self.comparisons
        ]
        stated = ca.vertcat(*(one.residual for one in self.comparisons))
        return Boundary(
            tuple(self.rows),
            graph.function("stated", ca.vertcat(self.ends, self.integrals), stated),
            self.translate.of_parameters("reference", ca.vertcat(*references)),
            np.array([row.source for row in rows]),
            graph.function("boundary", self.ends, smooth),
            tuple((number, kind, arguments.numel()) for number, kind, arguments in terms),
            np.array(integrating, dtype=int),
            lifted,
            self._statistics.finish(ca.vertcat(self.ends, self.integrals)),
        )

    def _integrands(self, phase: int | None, integrating: dict[int, _Row]) -> Integrands:
        translate = self.translate
        stated = ca.vertcat(
            ca.SX(0, 1),
            *(
                translate(symbol.operand) if scope in (None, phase) else ca.SX.zeros(symbol.size)
                for symbol, scope in self._integrals
            ),
        )
        smooth, terms = [], []
        for number, row in integrating.items():
            integrand = ca.densify(ca.mtimes(row.weights, stated))
            equality = self.rows[row.source].equality
            composite = convex.Composite(integrand) if equality else convex.decompose(integrand)
            smooth.append(composite.smooth)
            terms += [
                (number, kind, translate.function("term", arguments)) for kind, arguments in composite.terms
            ]
        smooth_part = translate.function("smooth", ca.vertcat(ca.SX(0, 1), *smooth))
        return Integrands(translate.function("integrands", stated), smooth_part, tuple(terms))

    def _stand_ins(self, symbols: list[Symbol], phase: int | None) -> dict[Symbol, ca.SX]:
        values = {}
        for symbol in symbols:
            if symbol.role == "integral":
                scope = None if symbol.scope == "problem" else phase if symbol.scope is None else symbol.scope
                values[symbol] = self._integrals.setdefault(
                    (symbol, scope), ca.SX.sym("integral", symbol.size)
                )
            elif symbol.role in ("start", "end"):
                index, side = instant_of(symbol, self.phases)
                operand = self.translate.function("operand", self.translate(symbol.operand))
                values[symbol] = operand(ca.vertcat(self.instants[:, 2 * index + side], self.constants))
        for symbol in [one for one in symbols if one.role == "statistic"]:
            inside = self._stand_ins(symbols_in(symbol.operand, self.spec, symbol.name), phase)
            values[symbol] = self._statistics.premium(symbol, self.translate(symbol.operand, inside))
        return values

    def _append(
        self,
        name: str,
        where: str,
        tolerance: float | None,
        symbols: list[Symbol],
        found: list[Comparison],
        phase: int | None = None,
    ) -> None:
        instants = [instant_of(symbol, self.phases) for symbol in symbols if symbol.role in ("start", "end")]
        if phase is None and len({index for index, _ in instants}) == 1:
            phase = instants[0][0]
        instant = max(instants, default=None)
        for stated in found:
            residual, statistical = self._statistics.nominal(stated.residual, stated.equality, where)
            one = stated._replace(residual=residual)
            affine = graph.is_affine(
                one.residual if one.equality else convex.decompose(one.residual).stacked(),
                ca.vertcat(self.decisions, self.integrals),
            )
            unit = units.of(one.residual, self._units)
            self.rows.append(
                PointRow(name, where, phase, instant, one.equality, tolerance, affine, statistical, unit)
            )
            self.comparisons.append(one)
