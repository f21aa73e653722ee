"""Rebuild scalar graphs one instruction at a time."""

import casadi as ca
import numpy as np

from ocpdsl.kernels.graph import Instruction

LINEAR = frozenset({ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE})


def applied(step: Instruction, inputs: list[ca.SX]) -> list[ca.SX]:
    """The results of an instruction on other inputs."""
    if step.operation == ca.OP_CONST:
        return [ca.SX(step.payload)]
    if step.operation != ca.OP_CALL:
        return [(ca.SX.unary if len(inputs) == 1 else ca.SX.binary)(step.operation, *inputs)]
    called = step.payload
    edges = np.cumsum([0, *map(called.nnz_in, range(called.n_in()))]).tolist()
    columns = ca.vertsplit(ca.vertcat(ca.SX(0, 1), *inputs), edges)
    arguments = [ca.SX(called.sparsity_in(index), column) for index, column in enumerate(columns)]
    return [entry for result in called.call(arguments, False, True) for entry in result.nonzeros()]
