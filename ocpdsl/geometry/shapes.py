"""The geometry of conditions, for many points at once.

A condition is a shape applied to a vector y. Under uncertainty y ranges over the ellipsoid
y + spread @ (unit ball). Every shape answers with a plane (normal, constant), and then

    violation = normal . y + constant + |spread' normal|.

For a `Sum` that plane is the worst of its supporting planes. For an `Obstacle` it separates y from
the set, so any plane proves its own margin and the best one gives the signed distance.
"""

import enum
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from ocpdsl.geometry import polytopes
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel

Plane = tuple[np.ndarray, np.ndarray]
# A function of a flat cloud and these parameters, whose last output is about the violation; if there is one.
Formula = tuple[ca.Function | None, np.ndarray]
NO_FORMULA: Formula = None, np.zeros(0)
_SECULAR_STEPS = 7  # in a formula; the plane that they leave is off to second order


class Kind(enum.Enum):
    NORM = enum.auto()
    MAX = enum.auto()
    EXCESS = enum.auto()  # the norm of the positive part


Terms = tuple[tuple[Kind, int], ...]  # the kind and the size of each


def violation(plane: Plane, y: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
    normal, constant = plane
    value = np.einsum("...i,...i->...", normal, y) + constant
    return value if spread is None else value + _length(np.einsum("...i,...ij->...j", normal, spread))


def cloud_of(y: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
    """Each y as a column, followed by the columns of its spread."""
    return y[..., None] if spread is None else np.concatenate([y[..., None], spread], axis=-1)


def _violations(shape: "Shape", cloud: np.ndarray) -> np.ndarray:
    y, spread = cloud[..., 0], cloud[..., 1:] if cloud.shape[-1] > 1 else None
    return violation(shape.plane(y, spread), y, spread)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _unit(vectors: np.ndarray, fallback: np.ndarray | float = 0.0) -> np.ndarray:
    length = _length(vectors)[..., None]
    if length.min(initial=1) > 0:
        return vectors / length
    return np.where(length > 0, vectors / np.where(length > 0, length, 1), fallback)


@dataclass(frozen=True)
class Sum:
    """y[0] plus a norm or a maximum of each following slice of y. It must not be positive."""

    terms: Terms = ()

    def plane(self, y: np.ndarray, spread: np.ndarray | None = None) -> Plane:
        normal = _gradient(self.terms)(y) if self.terms else np.ones(y.shape)
        if spread is not None and self.terms:
            normal = self._worst_gradient(y, spread, normal)
        return normal, np.zeros(len(y))

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        return _violations(self, cloud)

    def formula(self, columns: int) -> Formula:
        return NO_FORMULA

    def ceilings(self, cloud: np.ndarray) -> np.ndarray:
        """Cheap upper bounds on the violations: every term at its own worst."""
        starts, spread = np.cumsum([0, 1, *(size for _, size in self.terms)])[:-1], cloud[..., 1:]
        variances = np.add.reduceat(np.einsum("pij,pij->pi", spread, spread), starts, axis=1)
        return self.violations(cloud[..., :1]) + np.sqrt(variances).sum(1)

    def _worst_gradient(self, y: np.ndarray, spread: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """Ascend over the ellipsoid. One that is small beside a lone norm's argument has a single summit."""
        covariance = spread @ spread.swapaxes(1, 2)
        covariance[~np.isfinite(covariance)] = 0
        small = 9 * np.einsum("pii->p", covariance[:, 1:, 1:]) < np.einsum("pi,pi->p", y[:, 1:], y[:, 1:])
        small &= [kind for kind, _ in self.terms] == [Kind.NORM]
        normal = nominal.copy()
        if small.any():
            normal[small] = self._ascend(y[small], covariance[small], nominal[small, None])
        if not small.all():
            axes = np.linalg.eigh(covariance[~small])[1].swapaxes(1, 2)
            starts = np.concatenate([nominal[~small, None], axes, -axes], axis=1)
            normal[~small] = self._ascend(y[~small], covariance[~small], starts)
        return normal

    def _ascend(self, y: np.ndarray, covariance: np.ndarray, starts: np.ndarray) -> np.ndarray:
        count, tries, width = starts.shape
        rows = np.empty((count, tries, 1 + width * (2 + width)))
        rows[..., :width], rows[..., width] = starts, -np.inf
        rows[..., width + 1 :] = np.concatenate([y, covariance.reshape(count, -1)], axis=1)[:, None]
        summits = _ascent(self.terms).settle(rows.reshape(count * tries, -1), width + 1, 500)
        summits = summits.reshape(count, tries, -1)
        return summits[np.arange(count), summits[..., width].argmax(1), :width]


def _subgradient(terms: Terms, y: ca.SX) -> ca.SX:
    """Zero at the tip of a norm, and the first of the largest in a maximum."""
    parts, start = [ca.SX(1)], 1
    for kind, size in terms:
        part, unpicked = y[start : start + size], ca.SX(1)
        if kind is Kind.NORM:
            parts.append(ca.if_else(ca.norm_2(part) > 0, part / ca.norm_2(part), 0))
        for entry in () if kind is Kind.NORM else part.nonzeros():
            parts.append(unpicked * (entry >= ca.mmax(part)))
            unpicked -= parts[-1]
        start += size
    return ca.vertcat(*parts)


@lru_cache(maxsize=256)
def _gradient(terms: Terms) -> Kernel:
    y = ca.SX.sym("y", 1 + sum(size for _, size in terms))
    return Kernel(graph.function("gradient", y, _subgradient(terms, y)))


@lru_cache(maxsize=64)
def _ascent(terms: Terms) -> Kernel:
    """One step from (normal, value | y, covariance): to the ellipsoid's furthest point along the normal."""
    width = 1 + sum(size for _, size in terms)
    normal, value, y = ca.SX.sym("normal", width), ca.SX.sym("value"), ca.SX.sym("y", width)
    covariance = ca.SX.sym("covariance", width, width)
    push = covariance @ normal
    sigma = ca.sqrt(ca.fmax(ca.dot(push, normal), 1e-300))
    reached = y + push * (1 / sigma)
    slope = _subgradient(terms, reached)
    latest = ca.dot(slope, reached)
    # What is left to gain is at most about sqrt(gain sigma), so a value far from zero may stop early.
    enough = ca.fabs(latest) * ca.fmin(1e-4, 1e-3 * ca.fabs(latest) / sigma) + 1e-11 * sigma
    argument = ca.vertcat(normal, value, y, ca.vec(covariance))
    return Kernel(graph.function("ascent", argument, ca.vertcat(slope, latest, latest - value > enough)))


class Obstacle:
    """A convex set about the origin. y[1:] must stay further than y[0] outside it."""

    def plane(self, y: np.ndarray, spread: np.ndarray | None = None) -> Plane:
        """The separating plane from the projection in the metric of the spread's covariance."""
        return _with_padding(*self._separate(y[:, 1:], None if spread is None else spread[:, 1:]))

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        return _violations(self, cloud)

    def formula(self, columns: int) -> Formula:
        return NO_FORMULA

    def widest_plane(self, y: np.ndarray, spread: np.ndarray) -> Plane:
        """About the plane that leaves the most room between the ellipsoid and the set.

        Where the two touch, that is `plane`. Where they are a gap g apart, `plane` may all but touch a thin
        ellipsoid, and the right metric is that of the ellipsoid grown by g: covariance + g sigma I.
        """
        planes = [self.plane(y, spread), self.plane(y)]
        for grows in True, False:
            normals, constants = (np.array(parts) for parts in zip(*planes, strict=True))
            values = violation((normals, constants), y, spread)
            best = np.where(values[0] < 0, np.fmin(values, np.inf).argmin(0), 0), np.arange(len(y))
            if grows:
                sigma = _length(np.einsum("pi,pij->pj", normals[best], spread))
                padding = (
                    np.sqrt(np.maximum(-values[best], 0) * sigma)[:, None, None] * np.eye(y.shape[1])[:, 1:]
                )
                planes.append(self.plane(y, np.concatenate([spread, padding], axis=2)))
        return normals[best], constants[best]

    def plane_along(self, y: np.ndarray, direction: np.ndarray) -> Plane:
        """The best plane parallel to a direction. Its constant is infinite where there is none."""
        return _with_padding(*self._sidestep(y[:, 1:], _unit(direction[:, 1:])))

    def _separate(self, point: np.ndarray, spread: np.ndarray | None) -> Plane:
        """A unit outward normal n and an offset b, such that n . z <= b on the set."""
        raise NotImplementedError

    def _sidestep(self, point: np.ndarray, direction: np.ndarray) -> Plane:
        return direction, np.full(len(point), np.inf)


def _with_padding(normal: np.ndarray, offset: np.ndarray) -> Plane:
    padded = np.ones((len(normal), 1 + normal.shape[1]))
    padded[:, 1:] = -normal
    return padded, offset


def _metric(point: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
    """For each point, the shape of its covariance, made invertible."""
    identity = np.eye(point.shape[1])
    if spread is None:
        return np.broadcast_to(identity, (len(point), *identity.shape))
    covariance = np.nan_to_num(spread @ spread.swapaxes(1, 2))
    size = np.einsum("pii->p", covariance)[:, None, None]
    return covariance / np.where(size > 0, size, 1) + polytopes.FLATTEST * identity


def _across(vectors: np.ndarray, direction: np.ndarray, size: float) -> np.ndarray:
    """The unit part of each vector across a unit direction; an arbitrary one where that vanishes."""
    arbitrary = np.eye(direction.shape[1])[np.abs(direction).argmin(1)]
    rest, other = (v - direction * np.sum(v * direction, 1, keepdims=True) for v in (vectors, arbitrary))
    noise = 1e-9 * (size + _length(vectors))
    return _unit(np.where((_length(rest) > noise)[:, None], rest, other))


@dataclass(frozen=True, eq=False)
class Polytope(Obstacle):
    """H z <= h, with unit rows."""

    H: np.ndarray
    h: np.ndarray

    def plane(self, y: np.ndarray, spread: np.ndarray | None = None) -> Plane:
        if not self._is_small:
            return super().plane(y, spread)
        found = polytopes.by_enumeration(self.H, self.h, cloud_of(y, spread))
        return found[:, :-2], found[:, -2]

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        if not self._is_small:
            return super().violations(cloud)
        return polytopes.by_enumeration(self.H, self.h, cloud)[:, -1]

    def formula(self, columns: int) -> Formula:
        if not self._is_small:
            return NO_FORMULA
        return polytopes.projector(self.H.tobytes(), self.H.shape[1], columns).function, self.h

    @cached_property
    def _is_small(self) -> bool:
        return polytopes.is_small(self.H)

    def _separate(self, point: np.ndarray, spread: np.ndarray | None) -> Plane:
        return polytopes.by_active_set(self.H, self.h, point, _metric(point, spread))

    def _sidestep(self, point: np.ndarray, direction: np.ndarray) -> Plane:
        normal, offset = super()._sidestep(point, direction.copy())
        for index, slope in enumerate(direction @ self.H.T):
            # The faces of the set's shadow along the direction pair one face ahead with one behind.
            ahead, behind, level = slope > 1e-9, slope < -1e-9, np.abs(slope) <= 1e-9
            planes = np.column_stack([self.H, self.h])
            paired = planes[ahead, None] * -slope[behind, None] + planes[behind] * slope[ahead, None, None]
            weight = (slope[ahead, None] - slope[behind]).reshape(-1, 1)
            planes = np.vstack([planes[level], paired.reshape(-1, planes.shape[1]) / weight])
            length = _length(planes[:, :-1])
            planes = planes[length > 1e-7] / length[length > 1e-7, None]
            if len(planes):
                best = planes[np.argmax(planes[:, :-1] @ point[index] - planes[:, -1])]
                normal[index], offset[index] = best[:-1], best[-1]
        return normal, offset


@dataclass(frozen=True, eq=False)
class Ellipsoid(Obstacle):
    """|matrix z| <= radius. A radius of zero is a point."""

    matrix: np.ndarray
    radius: float

    def _separate(self, point: np.ndarray, spread: np.ndarray | None) -> Plane:
        anywhere = np.eye(len(self.matrix))[-1]
        if spread is None and self._is_ball:
            return _unit(point, anywhere), np.full(len(point), float(self.radius))
        count, dimension = point.shape
        columns = 0 if spread is None else spread.shape[2]
        rows = np.zeros((count, 2 + dimension * (dimension + 1 + columns)))
        given, own = np.split(rows[:, 1:], [1 + dimension**2], axis=1)
        given[:], own[:, :dimension] = (self.radius, *self.matrix.ravel()), point
        if spread is not None:
            own[:, dimension:] = spread.reshape(count, dimension * columns)
        mapped = _secular_step(dimension, columns).settle(rows, 1, 60)[:, 1:-1]
        return self._supporting(_unit(mapped, anywhere))

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        if cloud.shape[-1] > 1 or not self._is_ball:
            return super().violations(cloud)
        return cloud[..., 0, 0] + self.radius - _length(cloud[..., 1:, 0])

    def formula(self, columns: int) -> Formula:
        steps = 0 if columns == 1 and self._is_ball else _SECULAR_STEPS
        return _ellipsoid_violation(len(self.matrix), columns - 1, steps), np.append(self.radius, self.matrix)

    @cached_property
    def _is_ball(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def _sidestep(self, point: np.ndarray, direction: np.ndarray) -> Plane:
        if point.shape[1] == 1:
            return super()._sidestep(point, direction)
        return self._supporting(_across(point @ self.matrix.T, _unit(direction @ self.matrix.T), self.radius))

    def _supporting(self, mapped_normal: np.ndarray) -> Plane:
        normal = mapped_normal @ self.matrix
        length = _length(normal)
        return normal / length[:, None], self.radius / length


@lru_cache(maxsize=64)
def _secular_step(dimension: int, columns: int) -> Kernel:
    """From (m | radius, matrix, point, spread) to a better m, the projection p, and whether to go on.

    p = (I + m shape)^-1 matrix point must lie on the sphere. 1/|p| is concave in m, so Newton's method rises
    to that root.
    """
    multiplier, radius, point = ca.SX.sym("m"), ca.SX.sym("radius"), ca.SX.sym("z", dimension)
    matrix, spread = ca.SX.sym("matrix", dimension, dimension), ca.SX.sym("L", columns, dimension)
    mapped, shape = matrix.T @ point, ca.triu2symm(ca.triu(matrix.T @ polytopes.metric_of(spread.T) @ matrix))
    shape += 1e-14 * ca.trace(shape) * ca.SX.eye(dimension)
    factors = ca.ldl(ca.SX.eye(dimension) + multiplier * shape, False)
    projected = ca.ldl_solve(mapped, *factors)
    length, target = ca.norm_2(projected), ca.fmax(radius, 1e-9 * ca.norm_2(mapped)) + 1e-150
    slope = ca.dot(projected / length, ca.ldl_solve(shape @ (projected / length), *factors))
    result = ca.vertcat(multiplier + (length / target - 1) / slope, projected, length > target * (1 + 1e-10))
    argument = ca.vertcat(multiplier, radius, ca.vec(matrix), point, ca.vec(spread))
    return Kernel(graph.function("secular_step", argument, result))


@lru_cache(maxsize=64)
def _ellipsoid_violation(dimension: int, columns: int, steps: int) -> ca.Function:
    cloud, radius = ca.SX.sym("cloud", 1 + columns, 1 + dimension), ca.SX.sym("radius")
    matrix, step = ca.SX.sym("matrix", dimension, dimension), _secular_step(dimension, columns).function
    point, spread = cloud[0, 1:].T, cloud[1:, :] if columns else ca.SX(0, 1 + dimension)
    multiplier, mapped = ca.SX(0), matrix.T @ point
    for _ in range(steps):
        found = step(ca.vertcat(multiplier, radius, ca.vec(matrix), point, ca.vec(spread[:, 1:])))
        multiplier, mapped = ca.if_else(found[-1], found[0], multiplier), found[1:-1]
    mapped[-1] += 1e-150  # any plane will do for the very centre
    outward = matrix @ mapped
    normal = ca.vertcat(1, -outward / ca.norm_2(outward))
    constant = radius * ca.norm_2(mapped) / ca.norm_2(outward)
    value = cloud[0, :] @ normal + constant + ca.norm_2(spread @ normal)
    return graph.function("ellipsoid", ca.vertcat(ca.vec(cloud), radius, ca.vec(matrix)), value)


@dataclass(frozen=True, eq=False)
class Cone(Obstacle):
    """Its plane comes from the Euclidean projection, which is valid but not the best under uncertainty."""

    axis: np.ndarray
    half_angle: float

    def _separate(self, point: np.ndarray, spread: np.ndarray | None) -> Plane:
        sine, cosine = math.sin(self.half_angle), math.cos(self.half_angle)
        outward = _across(point, np.broadcast_to(self.axis, point.shape), 0.0)
        behind_apex = np.sum(point * (sine * outward + cosine * self.axis), 1) < 0
        normal = np.where(behind_apex[:, None], _unit(point), cosine * outward - sine * self.axis)
        return normal, np.zeros(len(point))


Shape = Sum | Obstacle
