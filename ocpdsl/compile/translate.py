"""From the spec's MX expressions to scalar graphs over one point vector."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from ocpdsl.compile import slacks
from ocpdsl.compile.compiled import Layout
from ocpdsl.kernels import graph
from ocpdsl.model.scope import Spec
from ocpdsl.model.symbols import Role, Symbol, symbols_in

_GROUPS: tuple[Role, ...] = ("time", "state", "control", "variable", "parameter")

# CasADi does not expand these itself. As calls they would be slow, and verification could not bound them.
_SCALAR_FORMS: dict[int, Callable[..., ca.SX]] = {
    ca.OP_SOLVE: lambda node, right, matrix: ca.solve(matrix.T if node.info()["tr"] else matrix, right),
    ca.OP_LOGSUMEXP: lambda node, terms: ca.logsumexp(terms),
    ca.OP_BSPLINE: lambda node, place: _spline(node).call([place], False, True)[0],
}


class Translator:
    """Hidden variables and controls follow the user's. The first hidden controls are slacks for `norms`."""

    def __init__(
        self, spec: Spec, variables: int = 0, controls: int = 0, norms: Sequence[slacks.Norm] = ()
    ) -> None:
        self.spec = spec
        sizes = [sum(symbol.size for symbol in spec.having(role)) for role in _GROUPS]
        self.declared = Layout(*sizes[1:])
        self.layout = Layout(sizes[1], sizes[2] + controls, sizes[3] + variables, sizes[4])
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
        self.units = {
            entry.element_hash(): symbol.unit
            for symbol, own in self.scalars.items()
            for entry in own.nonzeros()
        }
        self.controls, self.hidden = ca.vertsplit(
            self.point[self.layout.u, 0], [0, sizes[2], self.layout.controls]
        )
        self.slacks = list(zip(norms, self.hidden.nonzeros(), strict=False))

    def __call__(self, expression: ca.MX, stand_ins: dict[Symbol, ca.SX] | None = None) -> ca.SX:
        symbols = symbols_in(expression, self.spec, "the expression")
        known = self.scalars | (stand_ins or {})
        if not symbols:
            return ca.SX(ca.densify(ca.evalf(expression)))
        scalar = _expanded(expression, [symbol.mx for symbol in symbols], [known[one] for one in symbols])
        return slacks.replaced(scalar, self.controls, self.slacks)

    def function(self, name: str, result: ca.SX) -> ca.Function:
        return graph.function(name, self.point, result)

    def of_parameters(self, name: str, result: ca.SX) -> ca.Function:
        return graph.function(name, self.parameters, result)

    def uses(self, expression: ca.SX) -> np.ndarray:
        return graph.depends(expression, self.point)

    def is_constant(self, expression: ca.SX) -> bool:
        """Whether it depends on parameters at most."""
        return not self.uses(expression)[: self.layout.v.stop].any()


def _expanded(expression: ca.MX, symbols: list[ca.MX], arguments: list[ca.SX]) -> ca.SX:
    function = ca.Function("spec", symbols, [expression])
    try:
        return ca.densify(function.call(arguments)[0])
    except RuntimeError:
        steps = range(function.n_instructions())
        step = next((step for step in steps if function.instruction_id(step) in _SCALAR_FORMS), None)
    if step is None:  # an operation with no scalar form stays a call
        return ca.densify(function.call(arguments, False, True)[0])
    node = function.instruction_MX(step)
    operands = [_expanded(node.dep(index), symbols, arguments) for index in range(node.n_dep())]
    stand_in, value = ca.MX.sym("expanded", *node.shape), _SCALAR_FORMS[node.op()](node, *operands)
    return _expanded(
        ca.graph_substitute(expression, [node], [stand_in]), [*symbols, stand_in], [*arguments, value]
    )


def _spline(node: ca.MX) -> ca.Function:
    """A function whose only operation is the spline, so that verification can read its knots."""
    place = ca.MX.sym("place", node.dep(0).sparsity())
    return ca.Function("spline", [place], [ca.graph_substitute(node, [node.dep(0)], [place])])
