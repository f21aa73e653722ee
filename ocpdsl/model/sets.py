"""Convex sets for `inside`, `outside` and `passively_safe`."""

import math
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError


class ConvexSet:
    """A shape of fixed size about a centre that may be any expression."""

    def __init__(self, center: Any, dimension: int | None) -> None:
        what = f"the centre of a {type(self).__name__}"
        self.center: ca.MX = values.expression(0 if center is None else center, what, dimension)
        self.dimension = dimension or (self.center.numel() if self.center.numel() > 1 else None)


class Box(ConvexSet):
    """The points within `half_edge` of the centre along every axis."""

    def __init__(self, half_edge: Any, center: Any = None) -> None:
        self.half_edge = _lengths(half_edge, "the half edge of a Box")
        super().__init__(center, self.half_edge.size if self.half_edge.size > 1 else None)


class Ball(ConvexSet):
    """The points within `radius` of the centre."""

    def __init__(self, radius: Any, center: Any = None) -> None:
        self.radius = float(
            _lengths(values.number(radius, "the radius of a Ball"), "the radius of a Ball")[0]
        )
        super().__init__(center, None)


class Ellipsoid(ConvexSet):
    """An ellipsoid with these semi-axes, along the columns of `rotation` if that is given."""

    def __init__(self, semi_axes: Any, center: Any = None, *, rotation: Any = None) -> None:
        self.semi_axes = _lengths(semi_axes, "the semi-axes of an Ellipsoid")
        identity = np.eye(self.semi_axes.size)
        axes = identity if rotation is None else values.array(rotation, "the rotation of an Ellipsoid")
        if axes.shape != identity.shape or not np.allclose(axes.T @ axes, identity, atol=1e-6):
            raise ModelError(
                f"the rotation of an Ellipsoid must be an orthogonal {identity.shape} matrix. "
                "Give unit axes as columns."
            )
        self.matrix = axes.T / self.semi_axes[:, None]
        super().__init__(center, self.semi_axes.size)


class Polytope(ConvexSet):
    """The points y with H (y - center) <= h. It may be unbounded, and an infinite h drops its face."""

    def __init__(self, H: Any, h: Any, center: Any = None) -> None:
        normals = np.atleast_2d(values.array(H, "H of a Polytope"))
        if normals.ndim != 2 or normals.size == 0:
            raise ModelError(f"H of a Polytope must be a matrix with a row per face, not {normals.shape}.")
        limits.refuse_above(len(normals), limits.FACES, "faces of a Polytope")
        offsets = values.vector(h, len(normals), "h of a Polytope", infinite=True)
        lengths = np.linalg.norm(normals, axis=1)
        if not lengths.all():
            raise ModelError(f"row {np.argmin(lengths)} of a Polytope's H is zero. Remove that face.")
        closed = np.isfinite(offsets)
        if not closed.any() or np.isneginf(offsets).any():
            raise ModelError("h of a Polytope leaves it empty or without a face. Give finite offsets.")
        self.H, self.h = (normals / lengths[:, None])[closed], (offsets / lengths)[closed]
        self.inradius = _inradius(self.H, self.h)
        if self.inradius <= 1e-9 * np.abs(self.h).max():
            raise ModelError(
                "this Polytope is empty: no point lies strictly inside all of its faces. Check the signs in "
                "H y <= h."
            )
        super().__init__(center, normals.shape[1])


class Cone(ConvexSet):
    """The points within `half_angle`, in radians, of `axis` as seen from the apex."""

    def __init__(self, axis: Any, half_angle: float, apex: Any = None) -> None:
        direction = values.vector(axis, None, "the axis of a Cone")
        if direction.size < 2 or not direction.any():
            raise ModelError(
                "the axis of a Cone must be a nonzero vector of two or more components. Give its direction."
            )
        self.axis = direction / np.linalg.norm(direction)
        self.half_angle = values.number(half_angle, "the half angle of a Cone")
        if self.half_angle <= 0:
            raise ModelError(f"a Cone of half angle {self.half_angle:g} is empty. Give a positive angle.")
        if self.half_angle > math.pi / 2:
            raise ModelError(
                f"the half angle of a Cone is in radians, at most pi/2, but is {self.half_angle:g}. "
                "For degrees "
                f"write math.radians({self.half_angle:g}); for a wider cone, stay outside the opposite one."
            )
        super().__init__(apex, direction.size)


def _lengths(value: Any, what: str) -> np.ndarray:
    lengths = values.vector(value, None, what)
    if (lengths <= 0).any():
        raise ModelError(
            f"{what} must be positive, or the set is empty; it is {lengths.tolist()}. "
            "Give lengths above zero."
        )
    return lengths


def _inradius(normals: np.ndarray, offsets: np.ndarray) -> float:
    """The radius of the largest ball inside: infinite if there is no largest, not positive if empty."""
    from scipy.optimize import linprog

    unit = np.abs(offsets).max() or 1.0
    rows = np.column_stack([normals, np.ones(len(normals))])
    found = linprog(-np.eye(rows.shape[1])[-1], A_ub=rows, b_ub=offsets / unit, bounds=(None, None))
    return float(found.x[-1] * unit) if found.status == 0 else math.inf
