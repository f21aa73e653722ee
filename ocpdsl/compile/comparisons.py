"""Read comparisons and sets as scalar inequalities and as shapes."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Form
from ocpdsl.compile.translate import Translator
from ocpdsl.geometry import shapes
from ocpdsl.kernels import graph
from ocpdsl.model.conditions import Requirement
from ocpdsl.model.errors import ModelError


class Comparison(NamedTuple):
    """residual <= 0, or == 0. `size` is the set's size, where it comes from one."""

    residual: ca.SX
    equality: bool
    size: ca.SX | None = None


def read(truths: ca.SX, requirement: Requirement) -> list[Comparison]:
    found, stack = [], truths.nonzeros()[::-1]
    what = f"the condition '{requirement.name}'"
    while stack:
        node = stack.pop()
        if node.op() == ca.OP_AND:
            stack += [node.dep(1), node.dep(0)]
        elif node.op() in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
            left, right, equality = node.dep(0), node.dep(1), node.op() == ca.OP_EQ
            if not equality and (left.is_minus_inf() or right.is_inf()):
                continue
            if any(side.is_constant() and not math.isfinite(float(side)) for side in (left, right)):
                raise ModelError(
                    f"{what} compares with NaN or infinity, which nothing meets. Check its numbers.",
                    requirement.where,
                )
            found.append(Comparison(left - right, equality))
        elif node.is_zero():
            raise ModelError(f"{what} is false whatever the plan. Check its sides.", requirement.where)
        elif not node.is_one():
            raise ModelError(
                f"{what} must be a comparison with <=, >= or ==. For either-or, use `ocp.outside`.",
                requirement.where,
            )
    return found


def constant_part(residual: ca.SX, varying: ca.SX) -> ca.SX:
    """The sum of the addends that are free of `varying`."""
    pairs = convex.addends(residual)
    return sum((weight * node for weight, node in pairs if not graph.depends(node, varying).any()), ca.SX(0))


def own_size(residual: ca.SX, decisions: ca.SX, integrals: ca.SX | None = None) -> ca.SX:
    """The constant of a comparison, as the 2 in |v| <= 2. Zero where it depends on the origin."""
    if any(
        node.is_symbolic() and graph.depends(node, decisions).any() for _, node in convex.addends(residual)
    ):
        return ca.SX(0)
    return constant_part(residual, decisions if integrals is None else ca.vertcat(decisions, integrals))


def convex_form(residual: ca.SX, translate: Translator) -> Form:
    composite = convex.decompose(residual)
    terms = tuple((kind, arguments.numel()) for kind, arguments in composite.terms)
    return Form(translate.function("inner", composite.stacked()), shapes.Sum(terms))


def parts(residual: ca.SX, translate: Translator) -> list[Form]:
    """Forms that all hold when the residual is not positive, and whose worst is about as large."""
    return [_recognised(row, translate) for row in convex.alternatives(residual)]


def _recognised(residual: ca.SX, translate: Translator) -> Form:
    """A ball or a box to stay out of, a ball to stay in, or else the general convex form."""
    pairs = [pair for pair in convex.addends(residual) if not translate.is_constant(pair[1])]
    level = constant_part(residual, translate.point[: translate.layout.v.stop])
    for sign in (1, -1) if not level.is_zero() else ():
        vector = convex.roots([(sign * weight, node) for weight, node in pairs])
        if vector is not None and not (level.is_constant() and sign * float(level) > 0):
            # |w|^2 - R^2 and 2R (|w| - R) agree to first order on the surface.
            radius = ca.sqrt(ca.fmax(-sign * level, 0))
            if sign > 0:
                return convex_form(2 * radius * ca.norm_2(vector) + 2 * level, translate)
            return _outside_point(2 * level, 2 * radius * vector, translate)
    for weight, node in pairs:
        vector = convex.norm_argument(node) if float(weight) < 0 else None
        if vector is not None and (len(pairs) == 1 or not convex.decompose(residual).terms):
            rest = sum((w * other for w, other in pairs if other is not node), level)
            return _outside_point(rest, -weight * vector, translate)
    if len(pairs) == 1 and level.is_constant() and float(pairs[0][0]) < 0 < float(level):
        vector = convex.box_argument(pairs[0][1])
        if vector is not None:
            inner = translate.function("inner", ca.vertcat(0, -pairs[0][0] * vector))
            return Form(inner, box(np.full(vector.numel(), float(level))))
    return convex_form(residual, translate)


def _outside_point(distance: ca.SX, vector: ca.SX, translate: Translator) -> Form:
    inner = translate.function("inner", ca.vertcat(distance, vector))
    return Form(inner, shapes.Ellipsoid(np.eye(vector.numel()), 0.0))


def box(half_edge: np.ndarray) -> shapes.Polytope:
    identity = np.eye(len(half_edge))
    return shapes.Polytope(np.vstack([identity, -identity]), np.tile(half_edge, 2))
