"""What kind of problem this is, which decides how much searching it needs."""

from collections.abc import Container

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.geometry.shapes import Obstacle, Sum
from ocpdsl.kernels import graph


def has_drifts(compiled: Compiled) -> bool:
    return any(condition.drift for condition in compiled.conditions)


def sets(compiled: Compiled) -> list[int]:
    """The conditions that keep a path or a drift out of a set."""
    return [
        index
        for index, one in enumerate(compiled.conditions)
        if any(isinstance(part.shape, Obstacle) for part in one.parts)
    ]


def is_refinable(compiled: Compiled) -> bool:
    return any(stage.refinable for stage in compiled.stages)


def has_linear_dynamics(compiled: Compiled) -> bool:
    def find() -> bool:
        maps = [one for stage in compiled.stages for one in (stage.rate, stage.jump) if one is not None]
        point = ca.SX.sym("point", compiled.layout.size)
        return all(graph.is_affine(function(point), point[1 : compiled.layout.v.stop]) for function in maps)

    return compiled.derived("linear dynamics", find)


def is_convex(compiled: Compiled, ignored: Container[int] = ()) -> bool:
    """Whether the problem is convex on any mesh: linear dynamics at fixed times, and convex conditions."""
    return (
        not compiled.timeline.gaps
        and has_linear_dynamics(compiled)
        and all(
            one.affine and one.probability is None and all(isinstance(part.shape, Sum) for part in one.parts)
            for index, one in enumerate(compiled.conditions)
            if index not in ignored
        )
        and all(row.affine for row in compiled.boundary.rows[1:])
        and not compiled.boundary.integrating.any()
    )


def has_convex_objective(compiled: Compiled) -> bool:
    """Whether it is a sum of convex quadratics, and of norms and maxima of affine terms."""

    def find() -> bool:
        boundary, layout = compiled.boundary, compiled.layout
        point, ends = ca.SX.sym("point", layout.size), ca.SX.sym("ends", boundary.smooth.nnz_in(0))
        rows, decisions = boundary.smooth(ends), ends[: ends.numel() - layout.parameters]
        running = [
            stage.smooth_integrands(point)[0] for stage in compiled.stages if 0 in boundary.integrating
        ]
        arguments = [one(point) for stage in compiled.stages for _, _, one in stage.convex_integrands]
        return (
            _is_convex_quadratic(rows[0], decisions)
            and graph.is_affine(rows[len(boundary.sources) :, 0], decisions)
            and all(_is_convex_quadratic(one, point[1 : layout.v.stop]) for one in running)
            and all(graph.is_affine(one, point[1 : layout.v.stop]) for one in arguments)
        )

    return compiled.derived("convex objective", find)


def _is_convex_quadratic(expression: ca.SX, symbols: ca.SX) -> bool:
    hessian, gradient = ca.hessian(expression, symbols)
    if not (hessian.is_constant() and graph.is_affine(gradient, symbols)):
        return False
    eigenvalues = np.linalg.eigvalsh(ca.DM(hessian).full())
    return bool(eigenvalues[0] >= -1e-12 * eigenvalues[-1])


def kinks(compiled: Compiled) -> list[str]:
    """The parts of the model that the solvers take for smooth, though they hold a switch."""
    parts = [(f"the dynamics of phase '{stage.name}'", stage.rate) for stage in compiled.stages]
    parts += [("an integrand", stage.smooth_integrands) for stage in compiled.stages]
    parts += [(f"'{one.name}'", part.inner) for one in compiled.conditions for part in one.parts]
    parts.append(("the objective or a condition on the ends", compiled.boundary.smooth))
    switches = graph.STEPS | {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
    return list(dict.fromkeys(name for name, function in parts if graph.operations(function) & switches))
