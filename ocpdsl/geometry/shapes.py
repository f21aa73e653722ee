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
from functools import cached_property

import numpy as np

from ocpdsl.geometry import polytopes

Plane = tuple[np.ndarray, np.ndarray]


class Kind(enum.Enum):
    NORM = enum.auto()
    MAX = enum.auto()
    EXCESS = enum.auto()  # the norm of the positive part


def violation(plane: Plane, y: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
    normal, constant = plane
    value = np.einsum("...i,...i->...", normal, y) + constant
    return value if spread is None else value + _length(np.einsum("...i,...ij->...j", normal, spread))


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

    terms: tuple[tuple[Kind, int], ...] = ()

    def plane(self, y: np.ndarray, spread: np.ndarray | None = None) -> Plane:
        normal = self._gradient(y)
        if spread is not None and self.terms:
            normal = self._worst_gradient(y, spread, normal)
        return normal, np.zeros(len(y))

    def _gradient(self, y: np.ndarray) -> np.ndarray:
        normal, start = np.ones_like(y), 1
        for kind, size in self.terms:
            part = y[..., start : start + size]
            normal[..., start : start + size] = (
                _unit(part) if kind is Kind.NORM else np.arange(size) == part.argmax(-1)[..., None]
            )
            start += size
        return normal

    def _worst_gradient(self, y: np.ndarray, spread: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """Ascend over the ellipsoid. One that is small beside a lone norm's argument has a single summit."""
        covariance = np.nan_to_num(spread @ spread.swapaxes(1, 2))
        small = 9 * np.einsum("pii->p", covariance[:, 1:, 1:]) < np.sum(y[:, 1:] ** 2, axis=1)
        small &= [kind for kind, _ in self.terms] == [Kind.NORM]
        normal = nominal.copy()
        if small.any():
            normal[small] = self._ascend(y[small], covariance[small], nominal[small, None])
        if not small.all():
            axes = np.linalg.eigh(covariance[~small])[1].swapaxes(1, 2)
            starts = np.concatenate([nominal[~small, None], axes, -axes], axis=1)
            normal[~small] = self._ascend(y[~small], covariance[~small], starts)
        return normal

    def _ascend(self, y: np.ndarray, covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
        value, moving = np.full(normal.shape[:2], -np.inf), np.arange(len(y))
        for _ in range(500):
            push = normal[moving] @ covariance[moving]
            sigma = np.sqrt(np.maximum(np.sum(push * normal[moving], axis=2), 1e-300))
            reached = y[moving, None] + push / sigma[..., None]
            normal[moving] = self._gradient(reached)
            latest = np.sum(normal[moving] * reached, axis=2)
            gain, value[moving] = latest - value[moving], latest
            # What is left to gain is at most about sqrt(gain sigma), so a value far from zero may stop early.
            enough = np.abs(latest) * np.minimum(1e-4, 1e-3 * np.abs(latest) / sigma) + 1e-11 * sigma
            moving = moving[(gain > enough).any(1)]
            if not len(moving):
                break
        return normal[np.arange(len(y)), value.argmax(1)]


class Obstacle:
    """A convex set about the origin. y[1:] must stay further than y[0] outside it."""

    def plane(self, y: np.ndarray, spread: np.ndarray | None = None) -> Plane:
        """The separating plane from the projection in the metric of the spread's covariance."""
        return _with_padding(*self._separate(y[:, 1:], None if spread is None else spread[:, 1:]))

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

    def _separate(self, point: np.ndarray, spread: np.ndarray | None) -> Plane:
        if polytopes.is_small(self.H):
            return polytopes.by_enumeration(self.H, self.h, point, spread)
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
        metric = _metric(point[:1] if spread is None else point, spread)
        mapped = self._project(point @ self.matrix.T, self.matrix @ metric @ self.matrix.T)
        return self._supporting(_unit(mapped, anywhere))

    @cached_property
    def _is_ball(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def _project(self, mapped: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The direction of (I + m shape)^-1 mapped, for the m >= 0 that puts it on the sphere."""
        variances, axes = np.linalg.eigh(shape)
        variances = np.maximum(variances, 1e-14 * variances[:, -1:])
        rotated = (mapped[:, None] @ axes)[:, 0]
        radius = np.maximum(self.radius, 1e-9 * _length(mapped)) + 1e-150
        multiplier = np.zeros((len(mapped), 1))
        # Newton on 1/|p|, which is concave in m, so it rises to the root.
        for _ in range(60):
            damping = 1 + multiplier * variances
            projected = rotated / damping
            length = _length(projected)
            outside = length > radius * (1 + 1e-10)
            if not outside.any():
                break
            slope = np.sum(_unit(projected) ** 2 * variances / damping, 1)
            multiplier[outside, 0] += (length / radius - 1)[outside] / slope[outside]
        return (axes @ projected[..., None])[..., 0]

    def _sidestep(self, point: np.ndarray, direction: np.ndarray) -> Plane:
        if point.shape[1] == 1:
            return super()._sidestep(point, direction)
        return self._supporting(_across(point @ self.matrix.T, _unit(direction @ self.matrix.T), self.radius))

    def _supporting(self, mapped_normal: np.ndarray) -> Plane:
        normal = mapped_normal @ self.matrix
        length = _length(normal)
        return normal / length[:, None], self.radius / length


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
