"""The unit of an expression, where that follows from the units of its symbols without any algebra."""

import casadi as ca

from ocpdsl.compile import convex

_KEEPING = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS)


def of(expression: ca.SX, known: dict[int, str | None]) -> str | None:
    """The one unit of the symbols that are added, or are under a norm or a maximum, with no factor."""
    found: set[str | None] = set()
    stack = expression.nonzeros()
    while stack:
        for weight, node in convex.addends(stack.pop()):
            if abs(float(weight)) != 1:
                continue
            if node.is_symbolic():
                found.add(known.get(node.element_hash()))
            elif node.op() in _KEEPING:
                stack += [node.dep(index) for index in range(node.n_dep())]
            elif (vector := convex.norm_argument(node)) is not None:
                stack += vector.nonzeros()
    found.discard(None)
    return found.pop() if len(found) == 1 else None
