"""A function with its exact first and second derivatives, each built from the graph when first needed."""

from functools import cached_property

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, MatrixKernel


class Smooth:
    """Derivatives are with respect to the first `varying` inputs."""

    def __init__(self, name: str, argument: ca.SX, result: ca.SX, varying: int) -> None:
        self.name, self.varying = name, varying
        self.argument, self.result = argument, ca.cse(ca.densify(result))
        self.values = Kernel(graph.function(name, argument, self.result, merged=False))

    @cached_property
    def jacobians(self) -> MatrixKernel:
        jacobian = ca.jacobian(self.result, self.argument[: self.varying, 0])
        return MatrixKernel(f"{self.name}_jacobian", self.argument, jacobian)

    @cached_property
    def curvature(self) -> MatrixKernel:
        weights = ca.SX.sym("weights", self.result.numel())

        def derive(result: ca.SX) -> ca.SX:
            return ca.hessian(ca.dot(weights, result), self.argument[: self.varying, 0])[0]

        whole = self.values.function
        looks_up = whole.find_functions() and ca.OP_FLOOR in graph.operations(whole)
        hessian = graph.differentiated(whole, self.argument, derive) if looks_up else derive(self.result)
        return MatrixKernel(f"{self.name}_hessian", ca.vertcat(self.argument, weights), hessian)

    @property
    def is_affine(self) -> bool:
        return not len(self.curvature.rows)

    def hessians(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each row, the Hessian of weights . result."""
        return self.curvature(np.hstack([rows, weights]))

    @cached_property
    def _turn(self) -> MatrixKernel:
        direction = ca.SX.sym("direction", self.varying)
        inputs = self.argument[: self.varying, 0]
        turned = ca.jacobian(ca.jtimes(self.result, inputs, direction), inputs)
        return MatrixKernel(f"{self.name}_turn", ca.vertcat(self.argument, direction), turned)

    def turned_jacobians(self, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The rate of change of each Jacobian as its input moves along a direction."""
        return self._turn(np.hstack([rows, directions]))
