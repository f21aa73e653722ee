"""Compile the conditions that hold along a phase, or on a set or a probability at one of its ends."""

from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile import comparisons, margins, thrusters, units
from ocpdsl.compile.comparisons import Comparison
from ocpdsl.compile.compiled import Condition, Drift, Form, Region
from ocpdsl.compile.placement import Placed
from ocpdsl.compile.translate import Translator
from ocpdsl.compile.windows import Window
from ocpdsl.geometry import shapes
from ocpdsl.kernels import graph
from ocpdsl.model.conditions import OffOrAtLeast, Requirement, SetCondition
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol


class PathCompiler:
    def __init__(self, translate: Translator, rates: list[ca.Function]) -> None:
        self.translate, self.layout, self.rates = translate, translate.layout, rates
        self.conditions: list[Condition] = []
        self.regions: list[Region] = []
        self.switched: list[int] = []  # for each hidden choice, a control that it is about
        self._drift_rates: dict[Any, ca.Function] = {}

    def add(
        self,
        requirement: Requirement,
        phases: list[int],
        instant: Any,
        stand_ins: dict[Symbol, ca.SX],
        window: Window,
        times: np.ndarray,
    ) -> None:
        """`times` are samples of when it applies."""
        stated, scalar, placed = requirement.condition, partial(self.translate, stand_ins=stand_ins), []
        if isinstance(stated, SetCondition):
            position = scalar(stated.expression)
            placed = [Placed(one, position, scalar, self.translate, times) for one in stated.sets]
            templates = [self._of_set(one, stated.inside) for one in placed]
        elif isinstance(stated, OffOrAtLeast):
            templates = [self._of_thruster(scalar(stated.expression), scalar(stated.size))]
        else:
            templates = [self._of_comparison(one) for one in comparisons.read(scalar(stated), requirement)]
        regions = [self._region(stated, one, position) for one in placed if isinstance(stated, SetCondition)]
        self._check(requirement, templates)
        for phase in phases if templates else ():
            group = [
                replace(
                    template,
                    name=requirement.name,
                    where=requirement.where,
                    phase=phase,
                    window=window[0],
                    tied=window[1],
                    instant=instant,
                    tolerance=requirement.tolerance,
                    probability=requirement.probability,
                    risk=requirement.risk,
                    statement=self.translate.spec.requirements.index(requirement),
                    drift=self._drift(requirement, phase),
                )
                for template in templates
            ]
            self.regions += [
                replace(one, condition=index) for index, one in enumerate(regions, len(self.conditions))
            ]
            self.conditions += self._with_quantiles(group)

    def add_bounds(self, symbol: Symbol) -> None:
        """Bounds are conditions too: a state can leave them between nodes."""
        assert symbol.low is not None and symbol.high is not None
        for entry, low, high in zip(
            self.translate.scalars[symbol].nonzeros(), symbol.low, symbol.high, strict=True
        ):
            for side, bound in [
                (side, bound) for side, bound in ((1, high), (-1, low)) if np.isfinite(bound)
            ]:
                template = self._of_comparison(
                    Comparison(entry - bound if side > 0 else bound - entry, False)
                )
                self.conditions += [
                    replace(
                        template,
                        name=f"bounds of {symbol.name}",
                        where=symbol.where,
                        phase=phase,
                        is_bound=True,
                        side=side,
                    )
                    for phase in range(len(self.rates))
                ]

    def _of_comparison(self, comparison: Comparison) -> Condition:
        translate, residual = self.translate, comparison.residual
        plain = Form(translate.function("stated", residual), shapes.Sum())
        if comparison.size is None:
            stated, reference = plain, comparisons.own_size(residual, translate.point[: self.layout.v.stop])
        else:
            stated, reference = comparisons.convex_form(residual, translate), comparison.size
        if comparison.equality:
            both_ways = Form(
                translate.function("stated", ca.vertcat(0, residual)), shapes.Sum(((shapes.Kind.NORM, 1),))
            )
            return self._template(both_ways, [plain], reference, residual, equality=True)
        return self._template(stated, comparisons.parts(residual, translate), reference, residual)

    def add_slacks(self) -> None:
        for norm, slack in self.translate.slacks:
            excess = ca.norm_2(ca.sparsify(ca.DM(norm.matrix)) @ self.translate.controls) - slack
            template = replace(self._of_comparison(Comparison(excess, False)), name="slack")
            self.conditions += [replace(template, phase=phase) for phase in range(len(self.rates))]

    def _of_set(self, placed: Placed, inside: bool) -> Condition:
        if inside:
            template = self._of_comparison(placed.inside())
        else:
            inner, shape = placed.outside()
            form = Form(self.translate.function("inner", inner), shape)
            template = self._template(form, [form], placed.size(), inner)
        return replace(template, unit=units.of(placed.offset, self.translate.units))

    def _of_thruster(self, vector: ca.SX, size: ca.SX) -> Condition:
        translate, choice, switch = self.translate, None, None
        stated = thrusters.shortfall(vector, size)
        if self.layout.controls > translate.declared.controls:
            hidden = len(translate.slacks) + len(self.switched)
            choice = translate.hidden[hidden]
            switch = translate.declared.controls + hidden, translate.function("share", stated / size)
            self.switched.append(int(translate.uses(vector)[self.layout.u].argmax()))
        rows = thrusters.branches(vector, size, choice)
        parts = [Form(translate.function("inner", row), shapes.Sum()) for row in rows.nonzeros()]
        form = Form(translate.function("stated", stated if choice is None else ca.mmax(rows)), shapes.Sum())
        return replace(self._template(form, parts, size, vector), switch=switch)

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
        for index, (norm, _) in enumerate(translate.slacks, translate.declared.controls):
            laws[index] = ca.norm_2(ca.DM(norm.matrix) @ laws[: translate.declared.controls])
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

    def _region(self, stated: SetCondition, placed: Placed, position: ca.SX) -> Region:
        picture, function = placed.picture(), self.translate.function
        frame = ca.horzcat(picture.axes, placed.center)
        moving = not frame.is_constant()
        known = {
            entry.element_hash(): symbol.label(component)
            for symbol, entries in self.translate.scalars.items()
            for component, entry in enumerate(entries.nonzeros())
        }
        labels = [
            known.get(entry.element_hash(), f"component {n}") for n, entry in enumerate(position.nonzeros())
        ]
        return Region(
            0,
            "inside" if stated.inside else "outside" if stated.horizon is None else "passive",
            picture.shape,
            picture.geometry,
            function("position", picture.own if moving else position),
            np.zeros(position.numel()) if moving else ca.evalf(placed.center).full().ravel(),
            moving,
            tuple(labels),
            units.of(position, self.translate.units),
            function("frame", frame) if moving else None,
            None if placed.faults.is_constant() else function("faults", placed.faults),
        )
