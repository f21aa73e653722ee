"""Read a set, which may move, turn and grow, as a fixed shape applied to an expression.

Every margin is a length. It is the distance to the set, except for an ellipsoid: to stay inside one, or
outside one that changes size, it is the distance along the longest or the shortest axis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile.comparisons import Comparison, box
from ocpdsl.compile.compiled import FAULTS
from ocpdsl.compile.translate import Translator
from ocpdsl.geometry import shapes
from ocpdsl.model import sets

_VANISHING = 1e-3  # of its largest size: a set that shrinks further does not tighten its tolerance
_TIE = 1e-12  # of a half edge. It gives |z| a slope in the middle of a box, and so a way out.
_SKEW = 1e-6  # the most by which the columns of a rotation may miss being orthonormal


@dataclass(frozen=True)
class Picture:
    """A constant shape for figures, in a frame where offset = axes @ own."""

    shape: str
    geometry: dict[str, np.ndarray]
    own: ca.SX
    axes: ca.SX


class Placed:
    """One set and the expression that it constrains. `times` are samples of when it does."""

    def __init__(
        self,
        one: sets.ConvexSet,
        position: ca.SX,
        scalar: Callable[[ca.MX], ca.SX],
        translate: Translator,
        times: np.ndarray,
    ) -> None:
        self.set, self._translate, self._times = one, translate, times
        self.dimension = size = position.numel()
        self.center = scalar(one.center) + ca.SX.zeros(size)
        self.offset = position - self.center

        def read(value: np.ndarray | float | ca.MX) -> ca.SX:
            return scalar(value) if isinstance(value, ca.MX) else ca.SX(ca.DM(value))

        self.rotation = ca.SX.eye(size) if one.rotation is None else read(one.rotation)
        self.along_axes = ca.densify(self.rotation.T @ self.offset)
        self.lengths = None if one.lengths is None else read(one.lengths) + ca.SX.zeros(size)
        self.faults = ca.SX.zeros(len(FAULTS))  # each is positive where the set has no meaning
        self.faults[1] = ca.mmax(ca.fabs(self.rotation.T @ self.rotation - ca.SX.eye(size))) - _SKEW
        if self.lengths is not None:
            self.faults[0] = -ca.mmin(self.lengths)
        if isinstance(one, sets.Cone):
            axis, self.angle = read(one.axis), read(one.half_angle)
            self.axis = axis / ca.norm_2(axis)
            self.faults[2:] = ca.vertcat(ca.sumsqr(axis) == 0, ca.fmax(-self.angle, self.angle - math.pi / 2))
        steady = [
            not translate.uses(fault)[1 : translate.layout.v.stop].any() for fault in self.faults.nonzeros()
        ]
        self.faults *= ca.DM(steady)

    def inside(self) -> Comparison:
        one, own, lengths = self.set, self.along_axes, self.lengths
        if isinstance(one, sets.Cone):
            along, across = self._along_and_across()
            residual = ca.cos(self.angle) * ca.norm_2(across) - ca.sin(self.angle) * along
        elif lengths is None:
            assert isinstance(one, sets.Polytope)
            residual = ca.mmax(_times(one.H, own) - one.h)
        elif isinstance(one, sets.Box):
            residual = ca.mmax(ca.vertcat(own - lengths, -own - lengths))
        else:
            longest = lengths[0] if isinstance(one, sets.Ball) else ca.mmax(lengths)
            residual = ca.norm_2(self._rounded(longest)) - longest
        return Comparison(residual, False, self.size())

    def outside(self) -> tuple[ca.SX, shapes.Obstacle]:
        """The inner function's value and the shape."""
        one, own, lengths, size = self.set, self.along_axes, self.lengths, self.dimension
        if isinstance(one, sets.Cone):
            return self._outside_cone()
        if lengths is None:
            assert isinstance(one, sets.Polytope)
            return ca.vertcat(0, own), shapes.Polytope(one.H, one.h)
        if lengths.is_constant():
            fixed = ca.evalf(lengths).full().ravel()
            if isinstance(one, sets.Ball):
                return ca.vertcat(0, own), shapes.Ellipsoid(np.eye(size), float(fixed[0]))
            return ca.vertcat(0, own), box(fixed) if isinstance(one, sets.Box) else shapes.Ellipsoid(
                np.diag(1 / fixed), 1.0
            )
        if isinstance(one, sets.Box):
            # By symmetry, a point is as far from the box as |z| - half_edge is from the negative orthant.
            beyond = ca.fabs(own + _TIE * lengths) - lengths
            return ca.vertcat(0, beyond), shapes.Polytope(np.eye(size), np.zeros(size))
        shortest = lengths[0] if isinstance(one, sets.Ball) else ca.mmin(lengths)
        typical = float(self._typical(shortest)[0])
        return ca.vertcat(shortest - typical, self._rounded(shortest)), shapes.Ellipsoid(
            np.eye(size), typical
        )

    def size(self) -> ca.SX:
        """Of the parameters: the radius of the largest ball that is always inside, or else zero."""
        if self.lengths is None:
            inradius = self.set.inradius if isinstance(self.set, sets.Polytope) else math.inf
            return ca.SX(inradius if math.isfinite(inradius) else 0.0)
        least, time = ca.mmin(self.lengths), self._translate.point[0]
        sampled = ca.vertcat(*(ca.substitute(least, time, ca.SX(instant)) for instant in self._times))
        if not self._translate.is_constant(sampled):
            return ca.SX(0)
        return ca.fmax(ca.mmin(sampled), _VANISHING * ca.mmax(sampled))

    def picture(self) -> Picture:
        one, size, identity = self.set, self.dimension, ca.SX.eye(self.dimension)
        shape = type(one).__name__.lower()
        if isinstance(one, sets.Cone):
            return self._cone_picture()
        if self.lengths is None:
            assert isinstance(one, sets.Polytope)
            return Picture(shape, {"H": one.H, "h": one.h}, self.offset, identity)
        typical, turn = self._typical(self.lengths), np.eye(size)
        growth = self.lengths / typical
        own, axes = self.along_axes / growth, self.rotation @ ca.diag(growth)
        if axes.is_constant():
            own, axes, turn = self.offset, identity, ca.evalf(self.rotation).full()
        if isinstance(one, sets.Ball):
            return Picture(shape, {"radius": np.array(typical[0])}, own, axes)
        if isinstance(one, sets.Ellipsoid):
            return Picture(shape, {"matrix": turn.T / typical[:, None]}, own, axes)
        if np.array_equal(turn, np.eye(size)):
            return Picture(shape, {"half_edge": typical}, own, axes)
        faces = box(typical)
        return Picture("polytope", {"H": faces.H @ turn.T, "h": faces.h}, own, axes)

    def _rounded(self, radius: ca.SX) -> ca.SX:
        """The offset, stretched so that an ellipsoid becomes a ball of this radius."""
        return self.offset if isinstance(self.set, sets.Ball) else self.along_axes * (radius / self.lengths)

    def _along_and_across(self) -> tuple[ca.SX, ca.SX]:
        along = ca.dot(self.axis, self.offset)
        if not self.axis.is_constant():
            return along, self.offset - along * self.axis
        return along, _times(np.linalg.svd(ca.evalf(self.axis).full().T)[2][1:], self.offset)

    def _outside_cone(self) -> tuple[ca.SX, shapes.Obstacle]:
        if self.axis.is_constant() and self.angle.is_constant():
            return ca.vertcat(0, self.offset), shapes.Cone(
                ca.evalf(self.axis).full().ravel(), float(self.angle)
            )
        # No smooth rotation follows every axis, so the part across it keeps all its components. Stretching
        # the two parts like this keeps the distance to the cone's side.
        along, across = self._along_and_across()
        angle = float(self.angle) if self.angle.is_constant() else math.pi / 4
        if not self.angle.is_constant():
            along, across = (
                math.sqrt(2) * ca.sin(self.angle) * along,
                math.sqrt(2) * ca.cos(self.angle) * across,
            )
        return ca.vertcat(0, along, across), shapes.Cone(np.eye(1 + across.numel())[0], angle)

    def _cone_picture(self) -> Picture:
        identity, first = ca.SX.eye(self.dimension), self._sampled(self.axis)[0]
        first = first if np.isfinite(first).all() else np.eye(self.dimension)[0]
        angle = min(float(self._typical(self.angle)[0]), math.pi / 2)
        geometry = {"axis": first, "half_angle": np.array(angle)}
        if self.axis.is_constant() and self.angle.is_constant():
            return Picture("cone", geometry, self.offset, identity)
        # The least rotation from the first axis to the present one, after a stretch across it.
        both, along = self.axis + first, ca.DM(np.outer(first, first))
        turn = identity + 2 * self.axis @ ca.DM(first).T - 2 * both @ both.T / (ca.sumsqr(both) + 1e-300)
        widening = 1 if self.angle.is_constant() else ca.tan(self.angle) / math.tan(angle)
        own = (along + (identity - along) / widening) @ turn.T @ self.offset
        return Picture("cone", geometry, own, turn @ (along + (identity - along) * widening))

    def _sampled(self, expression: ca.SX) -> np.ndarray:
        """At each of the times, with the default parameters and all else zero."""
        translate = self._translate
        defaults = [np.asarray(symbol.value) for symbol in translate.spec.having("parameter")]
        points = np.tile(np.hstack([np.zeros(translate.layout.v.stop), *defaults]), (len(self._times), 1))
        points[:, 0] = self._times
        return translate.function("sampled", expression)(points.T).full().T

    def _typical(self, lengths: ca.SX) -> np.ndarray:
        values = np.median(self._sampled(lengths), axis=0)
        return np.where(np.isfinite(values) & (values > 0), values, 1.0)


def _times(matrix: np.ndarray, vector: ca.SX) -> ca.SX:
    return ca.densify(ca.mtimes(ca.sparsify(ca.DM(matrix)), vector))
