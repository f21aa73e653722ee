"""Find the norms of controls that a rate burns up, such as the thrust in a mass flow.

A norm has its kink at zero, just where plans like to be. With a slack control s >= |u| in its place, the
rate is smooth and the kink is a cone, which solvers treat exactly.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile import convex
from ocpdsl.compile.compiled import Compiled
from ocpdsl.kernels import graph

_NORMS = {ca.OP_SQRT, ca.OP_HYPOT, ca.OP_FABS}


@dataclass(frozen=True, eq=False)
class Norm:
    """|matrix @ controls|, where all the controls in it have one hold."""

    matrix: np.ndarray

    @property
    def control(self) -> int:
        return int(self.matrix.any(0).argmax())

    def matches(self, other: "Norm") -> bool:
        own, others = self.matrix.T @ self.matrix, other.matrix.T @ other.matrix
        return bool(np.allclose(own, others, rtol=1e-12, atol=0))


def find(compiled: Compiled) -> list[Norm]:
    point, found = ca.SX.sym("point", compiled.layout.size), list[Norm]()
    controls = point[compiled.layout.u, 0]
    for rate in {id(stage.rate): stage.rate for stage in compiled.stages}.values():
        for row in rate(point).nonzeros() if graph.operations(rate) & _NORMS else ():
            addends = [
                node for _, node in convex.addends(row, to_kinks=True) if graph.depends(node, controls).any()
            ]
            norms = [_norm_of(node, controls) for node in addends]
            # Where controls also drive the state in other ways, a slack would seldom come out tight.
            for norm in norms if None not in norms else ():
                assert norm is not None
                if _has_one_hold(compiled, norm) and not any(map(norm.matches, found)):
                    found.append(norm)
    return found


def replaced(expression: ca.SX, controls: ca.SX, slacks: list[tuple[Norm, ca.SX]]) -> ca.SX:
    """The expression with a slack in place of each of these norms."""
    if not slacks or not graph.depends(expression, controls).any():
        return expression

    def apply(step: graph.Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
        results = graph.applied(step, inputs)
        norm = _norm_of(results[0], controls) if step.operation in _NORMS else None
        return next(([slack] for one, slack in slacks if norm and one.matches(norm)), results)

    symbols = ca.symvar(expression)
    steps = graph.instructions(graph.function("graph", ca.vertcat(*symbols), expression))
    return ca.reshape(ca.vertcat(*graph.interpret(steps, symbols, apply)), expression.shape)


def _norm_of(node: ca.SX, controls: ca.SX) -> Norm | None:
    vector = convex.norm_argument(node)
    if vector is None or graph.depends(vector, controls).sum() != len(ca.symvar(vector)):
        return None
    slopes, at_zero = (
        ca.jacobian(vector, controls),
        ca.substitute(vector, controls, ca.SX.zeros(controls.shape)),
    )
    is_linear = graph.is_affine(vector, controls) and at_zero.is_zero() and not slopes.is_zero()
    return Norm(ca.evalf(slopes).full()) if is_linear else None


def _has_one_hold(compiled: Compiled, norm: Norm) -> bool:
    used = norm.matrix.any(0)
    return all(
        len(set(zip(stage.holds[used], stage.pulses[used], stage.final_impulses[used], strict=True))) == 1
        for stage in compiled.stages
    )
