"""Find the norms and maxima in an expression, so that solvers can treat them exactly.

A scalar is read as  smooth + sum of |vector| + sum of max(vector),  with smooth vectors.
"""

from dataclasses import dataclass, field

import casadi as ca

from ocpdsl.geometry.shapes import Kind

LINEAR = frozenset({ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE})
_KINKS = (ca.OP_SQRT, ca.OP_FABS, ca.OP_HYPOT, ca.OP_FMAX, ca.OP_FMIN)
_BUDGET = 20_000  # nodes opened in one sum; a shared subexpression is opened once for each use


@dataclass
class Composite:
    smooth: ca.SX
    terms: list[tuple[Kind, ca.SX]] = field(default_factory=list)

    def stacked(self) -> ca.SX:
        return ca.vertcat(self.smooth, *(arguments for _, arguments in self.terms))


def addends(expression: ca.SX, *, to_kinks: bool = False) -> list[tuple[ca.SX, ca.SX]]:
    """Pairs (coefficient, node) whose products add up to the expression.

    Coefficients are numbers. With `to_kinks`, they may be any factor in front of a kink.
    """
    found, stack, budget = [], [(ca.SX(1), expression)], _BUDGET
    while stack:
        weight, node = stack.pop()
        operation, budget = node.op(), budget - 1
        parts = [node.dep(index) for index in range(node.n_dep())] if budget > 0 else []
        if parts and operation in (ca.OP_ADD, ca.OP_SUB):
            stack += [(weight if operation == ca.OP_ADD else -weight, parts[1]), (weight, parts[0])]
        elif parts and operation in (ca.OP_NEG, ca.OP_TWICE):
            stack.append((-weight if operation == ca.OP_NEG else 2 * weight, parts[0]))
        elif parts and operation == ca.OP_DIV and _is_factor(parts[1], parts[0], to_kinks):
            stack.append((weight / parts[1], parts[0]))
        elif parts and operation == ca.OP_MUL and _is_factor(parts[0], parts[1], to_kinks):
            stack.append((weight * parts[0], parts[1]))
        elif parts and operation == ca.OP_MUL and _is_factor(parts[1], parts[0], to_kinks):
            stack.append((weight * parts[1], parts[0]))
        else:
            found.append((weight, node))
    return found


def decompose(expression: ca.SX) -> Composite:
    result = Composite(ca.SX(0))
    for weight, node in addends(expression, to_kinks=True):
        vector, options = norm_argument(node), _options(node)
        sign = -1 if node.op() == ca.OP_FMIN else 1
        if (vector is None and options is None) or (weight.is_constant() and sign * float(weight) <= 0):
            result.smooth += weight * node
            continue
        convex_weight = sign * weight
        if not weight.is_constant():
            # Exact for either sign of the weight: only its positive part makes a convex term.
            convex_weight = ca.if_else(sign * weight >= 0, sign * weight, 0)
            result.smooth += ca.if_else(sign * weight >= 0, 0, weight * node)
        if vector is not None:
            result.terms.append((Kind.NORM, convex_weight * vector))
        else:
            result.terms.append((Kind.MAX, convex_weight * ca.vertcat(*options or [])))
    return result if result.terms else Composite(expression)


def alternatives(expression: ca.SX) -> list[ca.SX]:
    """Expressions whose maximum is this one, split as far as a lone maximum or absolute value allows."""
    composite = decompose(expression)
    if len(composite.terms) != 1:
        return [expression]
    kind, arguments = composite.terms[0]
    if kind is Kind.NORM and arguments.numel() > 1:
        return [expression]
    options = [arguments, -arguments] if kind is Kind.NORM else arguments.nonzeros()
    return [row for option in options for row in alternatives(composite.smooth + option)]


def norm_argument(node: ca.SX) -> ca.SX | None:
    """The vector w, if the node is |w|."""
    if node.op() == ca.OP_FABS:
        return node.dep(0)
    if node.op() == ca.OP_HYPOT:
        return ca.vertcat(node.dep(0), node.dep(1))
    return roots(addends(node.dep(0))) if node.op() == ca.OP_SQRT else None


def box_argument(node: ca.SX) -> ca.SX | None:
    """The vector w, if the node is the largest absolute value in w."""
    leaves = [leaf for leaf in _leaves(node, ca.OP_FMAX) if not leaf.is_zero()]
    if node.op() == ca.OP_FMAX and all(leaf.op() == ca.OP_FABS for leaf in leaves):
        return ca.vertcat(*(leaf.dep(0) for leaf in leaves))
    return None


def roots(pairs: list[tuple[ca.SX, ca.SX]]) -> ca.SX | None:
    """The vector w, if the addends sum to w'w."""
    entries = []
    for weight, node in pairs:
        if node.is_constant():
            weight, root = weight * node, ca.SX(1)
        else:
            root = _root(node)
        if root is None or not weight.is_constant() or float(weight) < 0:
            return None
        entries.append(ca.sqrt(weight) * root)
    return ca.vertcat(*entries) if entries else None


def _root(node: ca.SX) -> ca.SX | None:
    if node.op() == ca.OP_SQ:
        return node.dep(0)
    if node.op() not in (ca.OP_MUL, ca.OP_DIV):
        return None
    left, right = node.dep(0), node.dep(1)
    if node.op() == ca.OP_MUL and ca.is_equal(left, right, 4):
        return left
    if left.op() == right.op() == ca.OP_SQ:
        return ca.SX.binary(node.op(), left.dep(0), right.dep(0))
    return None


def _options(node: ca.SX) -> list[ca.SX] | None:
    """The arguments of a maximum, or the negated arguments of a minimum."""
    if node.op() == ca.OP_FMIN:
        return [-leaf for leaf in _leaves(node, ca.OP_FMIN)]
    if node.op() != ca.OP_FMAX:
        return None
    leaves = _leaves(node, ca.OP_FMAX)
    if any(leaf.op() == ca.OP_FABS for leaf in leaves):
        leaves = [leaf for leaf in leaves if not leaf.is_zero()]
    return [
        option
        for leaf in leaves
        for option in ([leaf.dep(0), -leaf.dep(0)] if leaf.op() == ca.OP_FABS else [leaf])
    ]


def _leaves(node: ca.SX, operation: int) -> list[ca.SX]:
    found, stack = [], [node]
    while stack:
        node = stack.pop()
        if node.op() == operation:
            stack += [node.dep(1), node.dep(0)]
        else:
            found.append(node)
    return found


def _is_factor(factor: ca.SX, other: ca.SX, to_kinks: bool) -> bool:
    return factor.is_constant() or (to_kinks and _leads_to_kink(other, 12))


def _leads_to_kink(node: ca.SX, depth: int) -> bool:
    operation = node.op()
    if operation in _KINKS:
        return operation != ca.OP_SQRT or norm_argument(node) is not None
    if depth == 0 or operation not in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV):
        return False
    count = 1 if operation == ca.OP_DIV else node.n_dep()
    return any(_leads_to_kink(node.dep(index), depth - 1) for index in range(count))
