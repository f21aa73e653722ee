"""How many standard deviations a chance constraint keeps in hand."""

import math
from functools import cache
from statistics import NormalDist

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Condition, Form, Layout
from ocpdsl.geometry import shapes
from ocpdsl.kernels import graph


@cache
def radius(probability: float, dimensions: int) -> float:
    """The radius of the ball that holds a standard normal vector with this probability."""
    low, high = 0.0, 10 + math.sqrt(2 * dimensions)
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if _beyond(middle, max(dimensions, 1)) > 1 - probability else (low, middle)
    return high


def _beyond(radius: float, dimensions: int) -> float:
    """The tail of the chi distribution, in closed form. Importing SciPy's takes as long as a small solve."""
    half, orders = radius**2 / 2, np.arange(dimensions % 2 / 2, dimensions / 2).tolist()
    terms = (math.exp(order * math.log(half) - half - math.lgamma(order + 1)) for order in orders)
    return math.erfc(math.sqrt(half)) * (dimensions % 2) + sum(terms)


def quantiles(group: list[Condition], layout: Layout, ellipsoid: bool) -> list[float]:
    """A quantile for each condition of one `require` in one phase, so that all hold together."""
    probability = group[0].probability
    assert probability is not None
    uses = np.any([_influences(condition, layout) for condition in group], axis=0)
    states, controls = int(uses[layout.x].sum()), int(uses[layout.u].sum())
    if ellipsoid:
        return [radius(probability, layout.states * (states > 0) + layout.controls * (controls > 0))] * len(
            group
        )
    # One ellipsoid of errors covers everything at once, a whole drift included.
    joint = [radius(probability, states + controls)] * len(group)
    if group[0].drift is not None:
        return joint
    # Otherwise the risk may be shared among the parts (Boole's inequality), if that asks for less.
    each = 1 - (1 - probability) / sum(len(condition.parts) for condition in group)
    shared = [max(_alone(part, each, layout) for part in condition.parts) for condition in group]
    return min(joint, shared, key=max)


def _alone(part: Form, probability: float, layout: Layout) -> float:
    if isinstance(part.shape, shapes.Obstacle) or not part.shape.terms:
        return max(NormalDist().inv_cdf(probability), 0.0)  # one half-space
    pattern = ca.DM(part.inner.jac_sparsity(0, 0), 1).full()
    return radius(probability, int(pattern[:, layout.x.start : layout.u.stop].any(1).sum()))


def _influences(condition: Condition, layout: Layout) -> np.ndarray:
    """The entries of a point that the condition depends on, now or through its drift."""
    uses = condition.uses.copy()
    if condition.drift is not None:
        point = ca.SX.sym("point", layout.size)
        rate = condition.drift.rate(point)
        for _ in range(layout.states):
            grown = uses | graph.depends(rate[np.flatnonzero(uses[layout.x]).tolist(), 0], point)
            if (grown == uses).all():
                break
            uses = grown
    return uses
