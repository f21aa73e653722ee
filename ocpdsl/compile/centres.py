"""The natural zero of each state, control and variable: the value at which the problem's own sums cancel.

It is 0 for a velocity in `x' = v`, and N for a position that only appears as `x - N`. It moves with the
user's origin, so default guesses and sizes that are measured from it do not depend on that origin.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.geometry.shapes import Sum
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, MatrixKernel

_NARROW = 0.1  # of their distance from the natural zero: bounds this close together say more than it does


class Use(enum.IntEnum):
    """What the problem does with an affine sum."""

    MODEL = 0  # a rate or an equality, or the argument of a nonlinear operation
    COST = 1  # such an argument in the objective or an integrand
    LIMIT = 2  # it must not be positive


@dataclass(frozen=True)
class Centres:
    point: np.ndarray  # time has the start of the flight
    slopes: np.ndarray  # of every affine sum, by time, states, controls and variables
    in_cost: np.ndarray  # for each entry, whether the objective draws it towards its centre


def centres(compiled: Compiled, parameters: np.ndarray) -> Centres:
    return compiled.latest("centres", parameters.tobytes(), lambda: _find(compiled, parameters))


def _find(compiled: Compiled, parameters: np.ndarray) -> Centres:
    layout = compiled.layout
    values, jacobians, uses = compiled.derived("affine sums", lambda: _sums(compiled))
    point = np.append(np.zeros(layout.v.stop), parameters)
    constants, slopes = values(point[None])[0], jacobians(point[None])[0]
    usable = np.isfinite(constants) & np.isfinite(slopes).all(1) & slopes[:, 1:].any(1)
    constants, slopes, uses = constants[usable], slopes[usable], uses[usable]
    low, high, centre = compiled.low[: layout.v.stop], compiled.high[: layout.v.stop], point[: layout.v.stop]
    centre[:] = np.nan
    centre[0] = compiled.timeline.guess[0]
    centre[layout.u][has_true_zero(compiled)] = 0
    firm, linking = uses != Use.LIMIT, np.count_nonzero(slopes[:, 1:], axis=1) > 1

    # From the firmest evidence to the weakest, until every entry has a centre.
    _cancel(centre, slopes[firm], constants[firm])
    initial, final = compiled.boundary_values(parameters)
    centre[layout.x] = _or(centre[layout.x], _or(initial, final))
    _cancel(centre, slopes[firm], constants[firm])
    _cancel_together(centre, slopes[firm], constants[firm])
    _cancel(centre, slopes[linking], constants[linking])
    broken = constants + slopes @ np.nan_to_num(centre) > 0
    _cancel(centre, slopes[broken], constants[broken])
    centre[:] = _or(centre, np.clip(0, low, high))
    with np.errstate(invalid="ignore"):
        middle = (low + high) / 2
        is_narrow = high - low < _NARROW * np.abs(middle - centre)
    is_narrow[layout.u] &= ~has_true_zero(compiled)
    centre[is_narrow] = middle[is_narrow]
    return Centres(point, slopes, np.append(slopes[uses == Use.COST].any(0), np.zeros(len(parameters), bool)))


def has_true_zero(compiled: Compiled) -> np.ndarray:
    """For each control, whether zero means off: between burns, or to an error that grows with the command."""
    found = np.any([stage.holds >= HoldKind.PULSE for stage in compiled.stages], axis=0)
    for part, _ in compiled.stochastics.gates if compiled.stochastics else ():
        found[part] = True
    return found


def _or(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def _cancel(centre: np.ndarray, slopes: np.ndarray, constants: np.ndarray) -> None:
    """Fill in each entry that is the only unknown of some sum. Of several roots, the nearest to 0 counts."""
    while (unknown := np.isnan(centre)).any():
        own = slopes * unknown
        lone = np.count_nonzero(own, axis=1) == 1
        if not lone.any():
            return
        roots = -(constants + slopes @ np.nan_to_num(centre))[lone] / own[lone].sum(1)
        order = np.argsort(np.abs(roots))
        entries, first = np.unique(np.abs(own[lone]).argmax(1)[order], return_index=True)
        centre[entries] = roots[order][first] + 0.0


def _cancel_together(centre: np.ndarray, slopes: np.ndarray, constants: np.ndarray) -> None:
    """Fill in entries that only appear mixed, as in `B @ u - b`, by least squares."""
    entries = np.isnan(centre) & slopes.any(0)
    rows = slopes[:, entries].any(1)
    if rows.any():
        matrix, rest = slopes[rows][:, entries], (constants + slopes @ np.nan_to_num(centre))[rows]
        weights = 1 / np.abs(matrix).max(1)
        centre[entries] = np.linalg.lstsq(matrix * weights[:, None], -rest * weights)[0]


def _sums(compiled: Compiled) -> tuple[Kernel, MatrixKernel, np.ndarray]:
    """The problem's affine sums as a function of a point, their slopes, and the use of each."""
    layout, boundary = compiled.layout, compiled.boundary
    point = ca.SX.sym("point", layout.size)
    sources: dict[int, tuple[ca.SX, Use, Use | None]] = {}  # an expression, its inner use, its own use
    for stage in compiled.stages:
        sources[id(stage.rate)] = stage.rate(point), Use.MODEL, Use.MODEL
        sources[id(stage.integrands)] = stage.integrands(point), Use.COST, None
        if stage.jump is not None:
            sources[id(stage.jump)] = stage.jump(point) - point[layout.x], Use.MODEL, Use.MODEL
    for condition in compiled.conditions:
        inner = condition.stated.inner
        if not condition.is_bound and id(inner) not in sources:
            is_limit = isinstance(condition.stated.shape, Sum) and not condition.stated.shape.terms
            sources[id(inner)] = inner(point), Use.MODEL, Use.LIMIT if is_limit else Use.MODEL
    ends = ca.vertcat(ca.repmat(point[: layout.u.stop], 2 * len(compiled.stages)), point[layout.u.stop :, 0])
    rows = boundary.stated(ca.vertcat(ends, ca.SX.zeros(boundary.stated.nnz_in(0) - ends.numel())))
    equal = np.array([row.equality for row in boundary.rows])
    groups = [
        *sources.values(),
        (rows[0], Use.COST, None),
        (rows[np.flatnonzero(equal).tolist(), 0], Use.MODEL, Use.MODEL),
        (rows[np.flatnonzero(~equal)[1:].tolist(), 0], Use.MODEL, Use.LIMIT),
    ]
    found: list[tuple[ca.SX, Use]] = []
    for expression, inner_use, own_use in groups:
        inner_sums, own_sums = _affine_parts(point, expression, layout.v.stop)
        found += [(one, inner_use) for one in inner_sums]
        found += [(one, own_use) for one in own_sums if own_use is not None]
    sums = ca.vertcat(ca.SX(0, 1), *(one for one, _ in found))
    return (
        Kernel(graph.function("sums", point, sums), native=False),
        MatrixKernel("sum_slopes", point, ca.jacobian(sums, point[: layout.v.stop])),
        np.array([use for _, use in found], dtype=int),
    )


class _Value(NamedTuple):
    affine: ca.SX | None  # the part that is affine in the decisions, with its constant
    varies: bool  # that part does
    is_whole: bool  # there is no other part


_NONLINEAR = _Value(None, False, False)


def _affine_parts(point: ca.SX, expression: ca.SX, decisions: int) -> tuple[list[ca.SX], list[ca.SX]]:
    """The affine parts of the arguments of nonlinear operations, and those of the results."""
    inner: dict[int, ca.SX] = {}

    def apply(step: graph.Instruction, inputs: list[_Value]) -> list[_Value]:
        fixed = [one.is_whole and not one.varies for one in inputs]
        if all(fixed):
            return [_Value(one, False, True) for one in graph.applied(step, [one.affine for one in inputs])]
        is_scaling = (step.operation == ca.OP_MUL and any(fixed)) or (
            step.operation == ca.OP_DIV and fixed[1]
        )
        if step.operation in convex.LINEAR or is_scaling:
            parts = [one.affine for one in inputs]
            if sum(part is not None for part in parts) <= is_scaling:
                return [_NONLINEAR]
            [affine] = graph.applied(step, [ca.SX(0) if part is None else part for part in parts])
            return [_Value(affine, any(one.varies for one in inputs), all(one.is_whole for one in inputs))]
        if step.operation in (ca.OP_LT, ca.OP_LE) and all(one.is_whole for one in inputs):
            inputs = [_Value(inputs[0].affine - inputs[1].affine, True, True)]  # type: ignore[operator]
        inner.update({id(one.affine): one.affine for one in inputs if one.varies})
        return [_NONLINEAR] * len(step.outputs)

    arguments = [_Value(entry, index < decisions, True) for index, entry in enumerate(point.nonzeros())]
    results = graph.interpret(
        graph.instructions(graph.function("graph", point, expression)), arguments, apply
    )
    return list(inner.values()), [one.affine for one in results if one.varies]
