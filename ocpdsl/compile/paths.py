"""Compile the conditions that hold along a phase, or on a set or a probability at one of its ends."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile import comparisons, margins, units
from ocpdsl.compile.comparisons import Comparison
from ocpdsl.compile.compiled import Condition, Drift, Form, Region
from ocpdsl.compile.translate import Translator
from ocpdsl.geometry import shapes
from ocpdsl.kernels import graph
from ocpdsl.model import sets
from ocpdsl.model.conditions import Requirement, SetCondition
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol


class PathCompiler:
    def __init__(self, translate: Translator, rates: list[ca.Function]) -> None:
        self.translate, self.layout, self.rates = translate, translate.layout, rates
        self.conditions: list[Condition] = []
        self.regions: list[Region] = []
        self._drift_rates: dict[Any, ca.Function] = {}

    def add(
        self, requirement: Requirement, phases: list[int], instant: Any, stand_ins: dict[Symbol, ca.SX]
    ) -> None:
        stated = requirement.condition
        if isinstance(stated, SetCondition):
            position = self.translate(stated.expression, stand_ins)
            centers = [self.translate(one.center, stand_ins) for one in stated.sets]
            pairs = zip(stated.sets, centers, strict=True)
            templates = [self._of_set(one, position - center, stated.inside) for one, center in pairs]
        else:
            read = comparisons.read(self.translate(stated, stand_ins), requirement)
            templates = [self._of_comparison(comparison) for comparison in read]
        self._check(requirement, templates)
        for phase in phases if templates else ():
            group = [
                replace(
                    template,
                    name=requirement.name,
                    where=requirement.where,
                    phase=phase,
                    window=requirement.during,
                    instant=instant,
                    tolerance=requirement.tolerance,
                    probability=requirement.probability,
                    risk=requirement.risk,
                    statement=self.translate.spec.requirements.index(requirement),
                    drift=self._drift(requirement, phase),
                )
                for template in templates
            ]
            if isinstance(stated, SetCondition):
                for offset, one in enumerate(stated.sets):
                    index = len(self.conditions) + offset
                    self.regions.append(self._region(index, stated, one, position, centers[offset]))
            self.conditions += self._with_quantiles(group)

    def add_bounds(self, symbol: Symbol) -> None:
        """Bounds are conditions too: a state can leave them between nodes."""
        assert symbol.low is not None and symbol.high is not None
        for entry, low, high in zip(
            self.translate.scalars[symbol].nonzeros(), symbol.low, symbol.high, strict=True
        ):
            sides = (high, entry - high), (low, low - entry)
            for residual in [residual for bound, residual in sides if np.isfinite(bound)]:
                template = self._of_comparison(Comparison(residual, False))
                self.conditions += [
                    replace(
                        template,
                        name=f"bounds of {symbol.name}",
                        where=symbol.where,
                        phase=phase,
                        is_bound=True,
                    )
                    for phase in range(len(self.rates))
                ]

    def _of_comparison(self, comparison: Comparison) -> Condition:
        translate, residual = self.translate, comparison.residual
        plain = Form(translate.function("stated", residual), shapes.Sum())
        if comparison.size is None:
            stated, reference = plain, comparisons.own_size(residual, translate.point[: self.layout.v.stop])
        else:
            stated, reference = comparisons.convex_form(residual, translate), ca.SX(comparison.size)
        if comparison.equality:
            both_ways = Form(
                translate.function("stated", ca.vertcat(0, residual)), shapes.Sum(((shapes.Kind.NORM, 1),))
            )
            return self._template(both_ways, [plain], reference, residual, equality=True)
        return self._template(stated, comparisons.parts(residual, translate), reference, residual)

    def _of_set(self, one: sets.ConvexSet, offset: ca.SX, inside: bool) -> Condition:
        if inside:
            return self._of_comparison(comparisons.membership(one, offset))
        form = Form(
            self.translate.function("inner", ca.vertcat(0, offset)), comparisons.obstacle(one, offset.numel())
        )
        return self._template(form, [form], ca.SX(comparisons.size_of(one)), offset)

    def _template(
        self, stated: Form, parts: list[Form], reference: ca.SX, expression: ca.SX, equality: bool = False
    ) -> Condition:
        point = self.translate.point
        inner = ca.vertcat(*(part.inner(point) for part in parts))
        affine = graph.is_affine(inner, point[: self.layout.v.stop])
        size, uses = self.translate.of_parameters("reference", reference), self.translate.uses(expression)
        unit = units.of(expression, self.translate.units)
        return Condition("", "", 0, stated, tuple(parts), size, uses, affine, equality, unit=unit)

    def _check(self, requirement: Requirement, templates: list[Condition]) -> None:
        what, stated = f"the condition '{requirement.name}'", requirement.condition
        if requirement.probability is not None and any(template.equality for template in templates):
            raise ModelError(
                f"{what} is an equality, which holds with probability zero. "
                "Give it a band, or drop `probability` or `risk`.",
                requirement.where,
            )
        passive = isinstance(stated, SetCondition) and stated.horizon is not None
        if passive and any(template.uses[self.layout.u].any() for template in templates):
            raise ModelError(
                f"{what} asks for passive safety of an expression of controls, which are lost. Use states.",
                requirement.where,
            )

    def _drift(self, requirement: Requirement, phase: int) -> Drift | None:
        stated, translate = requirement.condition, self.translate
        if not isinstance(stated, SetCondition) or stated.horizon is None:
            return None
        laws = ca.SX.zeros(self.layout.controls)
        for control, law in stated.fallback.items():
            laws[translate.parts[control]] = translate(law)
        if translate.uses(laws)[self.layout.u].any():
            raise ModelError(
                f"the fallback of '{requirement.name}' uses a control, which is lost. Use states and time.",
                requirement.where,
            )
        key = (id(self.rates[phase]), None if laws.is_zero() else id(stated))
        if key not in self._drift_rates:
            point = translate.point
            lost = ca.vertcat(point[: self.layout.u.start], laws, point[self.layout.u.stop :, 0])
            self._drift_rates[key] = translate.function("drift", self.rates[phase](lost))
        return Drift(stated.horizon, self._drift_rates[key], laws.is_zero())

    def _with_quantiles(self, group: list[Condition]) -> list[Condition]:
        uncertainty = self.translate.spec.uncertainty
        if group[0].probability is None or group[0].risk is not None or uncertainty is None:
            return group
        quantiles = margins.quantiles(group, self.layout, uncertainty.ellipsoid_margin)
        return [replace(one, quantile=quantile) for one, quantile in zip(group, quantiles, strict=True)]

    def _region(
        self, index: int, stated: SetCondition, one: sets.ConvexSet, position: ca.SX, center: ca.SX
    ) -> Region:
        size, moving = position.numel(), not center.is_constant()
        names = ("half_edge", "radius", "matrix", "H", "h", "axis", "half_angle")
        geometry = {name: np.array(getattr(one, name)) for name in names if hasattr(one, name)}
        if isinstance(one, sets.Box):
            geometry["half_edge"] = np.broadcast_to(one.half_edge, size).copy()
        known = {
            entry.element_hash(): symbol.label(component)
            for symbol, entries in self.translate.scalars.items()
            for component, entry in enumerate(entries.nonzeros())
        }
        labels = [
            known.get(entry.element_hash(), f"component {n}") for n, entry in enumerate(position.nonzeros())
        ]
        frame = ca.horzcat(ca.SX.eye(size), center + ca.SX.zeros(size))
        return Region(
            index,
            "inside" if stated.inside else "outside" if stated.horizon is None else "passive",
            type(one).__name__.lower(),
            geometry,
            self.translate.function("position", position - center if moving else position),
            np.zeros(size) if moving else np.broadcast_to(ca.evalf(center).full().ravel(), size).copy(),
            moving,
            tuple(labels),
            units.of(position, self.translate.units),
            self.translate.function("frame", frame) if moving else None,
        )
