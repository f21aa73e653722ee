"""Read the `during` of a condition, whose edges may follow free times and parameters."""

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import TiedWindow, Timeline
from ocpdsl.compile.points import instant_of
from ocpdsl.compile.timeline import Nodes
from ocpdsl.compile.translate import Translator
from ocpdsl.model.conditions import Requirement
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import symbols_in

_WIDE = 1e300  # stands for an edge that only a plan can place

Window = tuple[tuple[float, float], TiedWindow | None]


def read(requirement: Requirement, translate: Translator, times: Timeline, nodes: list[Nodes]) -> Window:
    if not any(isinstance(edge, ca.MX) for edge in requirement.during):
        return requirement.during, None
    edges, anchors = ca.vertcat(*requirement.during), ca.SX.sym("anchor", len(times.low))
    refusal = ModelError(
        f"`during` of the condition '{requirement.name}' may hold numbers, parameters, and multiples of the "
        "time at a start or an end, as in `phase.start(problem.time) + 60`. For a time that the solver "
        "chooses, end a phase there.",
        requirement.where,
    )
    stand_ins = {}
    for symbol in symbols_in(edges, translate.spec, "`during`"):
        if symbol.role in ("start", "end"):
            phase, side = instant_of(symbol, len(nodes))
            index = nodes[phase].anchors[-side]
            time = anchors[index] if times.low[index] < times.high[index] else ca.SX(times.low[index])
            stand_ins[symbol] = ca.substitute(translate(symbol.operand), translate.point[0], time)
        elif symbol.role != "parameter":
            raise refusal
    values = translate(edges, stand_ins)
    slopes = ca.jacobian(values, anchors)
    if not (translate.is_constant(values) and slopes.is_constant()):
        raise refusal
    first, last = (
        float(edge) if edge.is_constant() else wide
        for edge, wide in zip(values.nonzeros(), (-_WIDE, _WIDE), strict=True)
    )
    if values.is_constant():
        return (first, last), None
    offsets = translate.of_parameters("window", ca.substitute(values, anchors, ca.SX.zeros(anchors.shape)))
    return (first, last), TiedWindow(offsets, np.array(ca.evalf(slopes).full()))
