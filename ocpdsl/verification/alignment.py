"""Bring the lines of a strip abreast before a sharp feature of the rate.

Drifts meet a gust or a shear layer at different times since their failure. Met one after another, it is a
ridge across the strip, which only strips as narrow as itself could describe. Met abreast, it is a few short
steps.
"""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.graph import Instruction, applied
from ocpdsl.verification import chebyshev

# Functions that change over a unit of their argument near zero, and those that change ever faster towards it.
_GENTLE = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_COSH, ca.OP_SINH, ca.OP_ASINH}
_SINGULAR = {ca.OP_INV, ca.OP_DIV, ca.OP_SQRT, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW}
_NEAR = 0.3  # a feature's nearness times the step, from which it is worth heeding
_ALIKE = 3  # the largest ratio of the lines' speeds towards it
_DEGREE = 3  # of the spans across a strip; they must be far smoother than its polynomials can be
_LEAST_SPAN = 0.02  # of the step


class _Node(NamedTuple):
    value: ca.SX
    core: ca.SX | None  # the innermost expression that alone decides it; None if it is steady


def landmarks(row: ca.SX, rate: ca.SX, width: int) -> ca.SX:
    """For each place where a drift's rate may be sharp: the inverse of the time to it, a coordinate on
    which it depends, and that coordinate's speed. The first `width` entries of the row move."""
    found = []

    def apply(step: Instruction, inputs: list[_Node]) -> list[_Node]:
        values, cores = applied(step, [one.value for one in inputs]), [one.core for one in inputs]
        if step.operation in _GENTLE | _SINGULAR:
            argument = inputs[step.operation == ca.OP_DIV]
            if argument.core is not None:
                found.append((*argument, ca.fabs(argument.value) + (step.operation in _GENTLE)))
        moving = {id(core): core for core in cores if core is not None}
        return [
            _Node(value, value if len(moving) > 1 else next(iter(moving.values()), None)) for value in values
        ]

    nodes = [_Node(one, one if entry < width else None) for entry, one in enumerate(row.nonzeros())]
    graph.interpret(graph.instructions(graph.function("rate", row, rate)), nodes, apply)
    if not found:
        return ca.SX(0, 1)
    arguments, cores, sizes = (ca.vertcat(*column) for column in zip(*found, strict=True))
    velocity, moved = ca.vertcat(1, rate), row[: 1 + rate.numel()]
    nearness = ca.fabs(ca.jtimes(arguments, moved, velocity)) / sizes
    return ca.horzcat(nearness, cores, ca.jtimes(cores, moved, velocity))


def spans(marks: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How far each line should go, at most `step`; NaN for a strip with no feature to heed.

    `marks` is (strips, lines, 3, landmarks).
    """
    nearness, place, speed = marks.transpose(2, 0, 3, 1)
    pace = speed[..., speed.shape[2] // 2, None] / speed
    is_steady = (pace.min(2) > 0) & (pace.max(2) < _ALIKE * pace.min(2))
    nearest = np.where(is_steady, np.fmax(nearness, 0).max(2), 0)
    chosen = np.arange(len(marks)), nearest.argmax(1)
    place, speed, pace = place[chosen], speed[chosen], pace[chosen]
    # Each line's time to where the leader is, and then what is left of the step for all to go on together.
    sign = np.sign(speed[:, :1])
    lags = (sign * (sign * place).max(1, keepdims=True) - place) / speed @ _smoothing(place.shape[1])
    lags, pace = lags - lags.min(1, keepdims=True), pace @ _smoothing(place.shape[1])
    lags *= np.minimum(1, (1 - _LEAST_SPAN) * step / (lags.max(1, keepdims=True) + 1e-300))
    found = lags + pace * ((step - lags) / pace).min(1, keepdims=True)
    return np.where(
        (nearest[chosen][:, None] * step > _NEAR) & (found > 0).all(1, keepdims=True), found, np.nan
    )


@cache
def _smoothing(lines: int) -> np.ndarray:
    basis = np.vander(chebyshev.nodes(lines), _DEGREE + 1)
    return basis @ np.linalg.pinv(basis)
