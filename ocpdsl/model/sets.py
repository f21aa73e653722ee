"""Convex sets for `inside`, `outside` and `passively_safe`."""

import math
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError


class ConvexSet:
    """A shape about a centre. The centre, the sizes and the orientation may be expressions."""

    lengths: np.ndarray | ca.MX | None = None  # along its own axes
    rotation: np.ndarray | ca.MX | None = None  # with those axes as columns

    def __init__(self, center: Any, dimension: int | None) -> None:
        what = f"the centre of a {type(self).__name__}"
        self.center: ca.MX = values.expression(0 if center is None else center, what, dimension)
        self.dimension = dimension or (self.center.numel() if self.center.numel() > 1 else None)

    def expressions(self) -> ca.MX:
        """Everything about it that may hold symbols, as one column."""
        return ca.vertcat(*(ca.vec(value) for value in vars(self).values() if isinstance(value, ca.MX)))


class Box(ConvexSet):
    """The points within `half_edge` of the centre along every axis, or along the columns of `rotation`."""

    def __init__(self, half_edge: Any, center: Any = None, *, rotation: Any = None) -> None:
        self.lengths = self.half_edge = _lengths(half_edge, "the half edge of a Box")
        size = self.half_edge.shape[0] if self.half_edge.shape[0] > 1 else None
        if rotation is not None:
            self.rotation = _rotation(rotation, size, "the rotation of a Box")
            size = self.rotation.shape[0]
        super().__init__(center, size)


class Ball(ConvexSet):
    """The points within `radius` of the centre."""

    def __init__(self, radius: Any, center: Any = None) -> None:
        self.lengths = _lengths(radius, "the radius of a Ball", 1)
        self.radius = self.lengths if isinstance(self.lengths, ca.MX) else float(self.lengths[0])
        super().__init__(center, None)


class Ellipsoid(ConvexSet):
    """An ellipsoid with these semi-axes, along the columns of `rotation` if that is given."""

    def __init__(self, semi_axes: Any, center: Any = None, *, rotation: Any = None) -> None:
        self.lengths = self.semi_axes = _lengths(semi_axes, "the semi-axes of an Ellipsoid")
        size = self.semi_axes.shape[0]
        if rotation is not None:
            self.rotation = _rotation(rotation, size, "the rotation of an Ellipsoid")
        super().__init__(center, size)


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

    def __init__(self, axis: Any, half_angle: Any, apex: Any = None) -> None:
        direction = values.numbers_or_expression(axis, None, "the axis of a Cone")
        if direction.shape[0] < 2 or (isinstance(direction, np.ndarray) and not direction.any()):
            raise ModelError(
                "the axis of a Cone must be a nonzero vector of two or more components. Give its direction."
            )
        self.axis = direction if isinstance(direction, ca.MX) else direction / np.linalg.norm(direction)
        angle = values.numbers_or_expression(half_angle, 1, "the half angle of a Cone")
        self.half_angle = angle if isinstance(angle, ca.MX) else _half_angle(float(angle[0]))
        super().__init__(apex, direction.shape[0])


def _half_angle(angle: float) -> float:
    if angle <= 0:
        raise ModelError(f"a Cone of half angle {angle:g} is empty. Give a positive angle.")
    if angle > math.pi / 2:
        raise ModelError(
            f"the half angle of a Cone is in radians, at most pi/2, but is {angle:g}. For degrees "
            f"write math.radians({angle:g}); for a wider cone, stay outside the opposite one."
        )
    return angle


def _lengths(value: Any, what: str, size: int | None = None) -> np.ndarray | ca.MX:
    lengths = values.numbers_or_expression(value, size, what)
    if isinstance(lengths, np.ndarray) and (lengths <= 0).any():
        raise ModelError(
            f"{what} must be positive, or the set is empty; it is {lengths.tolist()}. "
            "Give lengths above zero."
        )
    return lengths


def _rotation(value: Any, size: int | None, what: str) -> np.ndarray | ca.MX:
    axes = values.matrix(value, what)
    size = size or (axes.shape[0] if axes.shape else 1)
    if axes.shape != (size, size) or (
        isinstance(axes, np.ndarray) and not np.allclose(axes.T @ axes, np.eye(size), atol=1e-6)
    ):
        raise ModelError(f"{what} must be an orthogonal {(size, size)} matrix. Give unit axes as columns.")
    return axes


def _inradius(normals: np.ndarray, offsets: np.ndarray) -> float:
    """The radius of the largest ball inside: infinite if there is no largest, not positive if empty."""
    from scipy.optimize import linprog

    unit = np.abs(offsets).max() or 1.0
    rows = np.column_stack([normals, np.ones(len(normals))])
    found = linprog(-np.eye(rows.shape[1])[-1], A_ub=rows, b_ub=offsets / unit, bounds=(None, None))
    return float(found.x[-1] * unit) if found.status == 0 else math.inf
