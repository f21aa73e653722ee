"""Controls that the dynamics use as angles.

A model of a sine holds for less than a turn, and a solver that steps further leaves neighbouring nodes
whole turns apart, with the hold spinning between them.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph
from ocpdsl.records import Plan

_WAVES = {ca.OP_SIN, ca.OP_COS}


def turns(compiled: Compiled) -> np.ndarray:
    """For each control, the change that turns a sine or cosine of it once round; or else infinity."""

    def find() -> np.ndarray:
        rates = {id(stage.rate): stage.rate for stage in compiled.stages}.values()
        steepest = np.max([radians(rate, compiled.layout.u) for rate in rates], axis=0)
        return np.divide(2 * np.pi, steepest, out=np.full(len(steepest), np.inf), where=steepest > 0)

    return compiled.derived("turns", find)


def unwrapped(compiled: Compiled, plan: Plan) -> Plan:
    """The plan with each angle going the short way from node to node, where its bounds allow."""
    low, high = compiled.low[compiled.layout.u], compiled.high[compiled.layout.u]
    controls = tuple(rows.copy() for rows in plan.controls)
    for column in np.flatnonzero(np.isfinite(turns(compiled))):
        for rows in controls:
            angles = np.unwrap(rows[:, column], period=turns(compiled)[column])
            if low[column] <= angles.min() and angles.max() <= high[column]:
                rows[:, column] = angles
    return replace(plan, controls=controls)


def radians(function: ca.Function, entries: slice) -> np.ndarray:
    """For each of these inputs, the steepest constant slope by it of the argument of any sine or cosine."""
    steepest = np.zeros(entries.stop - entries.start)
    if len(steepest) and graph.operations(function) & _WAVES:
        arguments = ca.vertcat(
            *(node.dep(0) for node in function.instructions_sx().nonzeros() if node.op() in _WAVES)
        )
        slopes = ca.jacobian(arguments, function.sx_in(0)[entries])
        for column, slope in zip(slopes.sparsity().get_col(), slopes.nonzeros(), strict=True):
            if slope.is_constant():
                steepest[column] = max(steepest[column], abs(float(slope)))
    return steepest
