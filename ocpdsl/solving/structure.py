"""What kind of problem this is, which decides how much searching it needs."""

import casadi as ca

from ocpdsl.compile.compiled import Compiled
from ocpdsl.geometry.shapes import Sum
from ocpdsl.kernels import graph


def has_drifts(compiled: Compiled) -> bool:
    return any(condition.drift for condition in compiled.conditions)


def is_refinable(compiled: Compiled) -> bool:
    return any(stage.refinable for stage in compiled.stages)


def has_linear_dynamics(compiled: Compiled) -> bool:
    def find() -> bool:
        maps = [one for stage in compiled.stages for one in (stage.rate, stage.jump) if one is not None]
        point = ca.SX.sym("point", compiled.layout.size)
        return all(graph.is_affine(function(point), point[1 : compiled.layout.v.stop]) for function in maps)

    return compiled.derived("linear dynamics", find)


def is_convex(compiled: Compiled) -> bool:
    """Whether the problem is convex on any mesh: linear dynamics at fixed times, and convex conditions."""
    return (
        not compiled.timeline.gaps
        and has_linear_dynamics(compiled)
        and all(
            one.affine and one.probability is None and all(isinstance(part.shape, Sum) for part in one.parts)
            for one in compiled.conditions
        )
        and all(row.affine for row in compiled.boundary.rows[1:])
        and not compiled.boundary.integrating.any()
    )
