"""From the spec's MX expressions to scalar graphs over one point vector."""

import casadi as ca
import numpy as np

from ocpdsl.compile import graph
from ocpdsl.compile.compiled import Layout
from ocpdsl.model.scope import Spec
from ocpdsl.model.symbols import Role, Symbol, symbols_in

_GROUPS: tuple[Role, ...] = ("time", "state", "control", "variable", "parameter")


class Translator:
    """`lifted` more variables follow the user's, to stand for integrals that are used nonlinearly."""

    def __init__(self, spec: Spec, lifted: int = 0) -> None:
        self.spec = spec
        sizes = [sum(symbol.size for symbol in spec.having(role)) for role in _GROUPS]
        self.layout = Layout(sizes[1], sizes[2], sizes[3] + lifted, sizes[4])
        self.point = ca.SX.sym("point", self.layout.size)
        self.parameters = self.point[self.layout.v.stop :, 0]
        self.parts: dict[Symbol, slice] = {}
        self.scalars: dict[Symbol, ca.SX] = {}
        starts = (0, 1, self.layout.u.start, self.layout.v.start, self.layout.v.stop)
        for role, start in zip(_GROUPS, starts, strict=True):
            offset = 0
            for symbol in spec.having(role):
                self.parts[symbol] = slice(offset, offset + symbol.size)
                self.scalars[symbol] = self.point[start + offset : start + offset + symbol.size]
                offset += symbol.size

    def __call__(self, expression: ca.MX, stand_ins: dict[Symbol, ca.SX] | None = None) -> ca.SX:
        symbols = symbols_in(expression, self.spec, "the expression")
        known = self.scalars | (stand_ins or {})
        function = ca.Function("spec", [symbol.mx for symbol in symbols], [expression])
        arguments = [known[symbol] for symbol in symbols]
        if not arguments:
            return ca.SX(ca.densify(ca.evalf(expression)))
        try:
            return ca.densify(function.call(arguments)[0])
        except RuntimeError:  # an operation with no scalar form stays a call
            return ca.densify(function.call(arguments, False, True)[0])

    def function(self, name: str, result: ca.SX) -> ca.Function:
        return graph.function(name, self.point, result)

    def of_parameters(self, name: str, result: ca.SX) -> ca.Function:
        return graph.function(name, self.parameters, result)

    def uses(self, expression: ca.SX) -> np.ndarray:
        return graph.depends(expression, self.point)

    def is_constant(self, expression: ca.SX) -> bool:
        """Whether it depends on parameters at most."""
        return not self.uses(expression)[: self.layout.v.stop].any()
