"""How far noisy flights go beyond a condition, between the nodes of their patches too.

A patch lies in the hull of its Bernstein points. On those a convex condition is at its worst, and one
separating plane can prove an obstacle clear. A patch that they leave in doubt is halved.
"""

from functools import cache
from math import comb

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition, Form
from ocpdsl.geometry.shapes import Kind, Obstacle, Shape, violation
from ocpdsl.kernels import graph
from ocpdsl.verification import chebyshev, deadline
from ocpdsl.verification.enclosure import Enclosure
from ocpdsl.verification.itinerary import Scope
from ocpdsl.verification.patches import Patches
from ocpdsl.verification.sampling import Flights

_MOST_LEVELS = 30
_MOST_PATCHES = 400_000  # in doubt at once; beyond that their bounds stand, which can only add violations
_FEW_PATCHES = 30  # so few cost less than the calls that judge them, and are halved three times
_SHARPNESS = 0.01  # the relative error of a worst value, where more is wanted than its sign


def origins(flights: Flights, condition: Condition, scope: Scope) -> Patches:
    """The patches of every flight within a scope."""
    # Drifts need only their starts, so however many steps a piece took, one patch serves.
    count, whole = flights.count, (scope.high - scope.low == 1) & (condition.drift is None)
    found = [flights.path[np.isin(flights.path.owner // count, scope.piece[whole])]]
    if not whole.all():
        owner = (count * scope.piece[~whole, None] + np.arange(count)).ravel()
        found.append(flights.cut(owner, scope.low[~whole].repeat(count), scope.high[~whole].repeat(count)))
    return Patches.join(found)


def worst(
    flights: Flights,
    condition: Condition,
    path: Patches,
    group: np.ndarray,
    tolerance: float,
    sharp: bool = False,
) -> np.ndarray:
    """The worst violation in each group of patches, or on the drifts from them.

    Unless it is `sharp`, a value is only sure to lie on the right side of the tolerance.
    """
    found, flown = np.full(group.max(initial=-1) + 1, -np.inf), path.owner % flights.count
    if not len(path):
        return found
    with np.errstate(all="ignore"):
        covers = [(path.values, np.arange(len(path)))]
        if condition.drift is not None:
            covers = [(fans.values, fans.owner) for fans in flights.fans(condition, path)]
        for form in condition.parts if condition.affine else (condition.stated,):
            search = _Search(flights, form, tolerance, sharp)
            for values, which in covers:
                search.run(values, flown[which], group[which], found)
    return found


class _Search:
    def __init__(self, flights: Flights, form: Form, tolerance: float, sharp: bool) -> None:
        self.flights, self.form, self.tolerance, self.sharp = flights, form, tolerance, sharp
        self.compiled, self.nominal = flights.sampler.compiled, flights.sampler.flight
        self.enclosure = self.compiled.derived(
            ("sample range", id(form.inner)), lambda: _range(self.compiled, form)
        )
        if self.enclosure is None:
            point, columns = flights.sampler.steps[0].point[None], self.compiled.layout.u.stop
            self.slope = self.compiled.smooth(form.inner).jacobians(point)[0, :, :columns]
            self.offset = self.compiled.kernel(form.inner)(point)[0] - self.slope @ point[0, :columns]

    def run(self, values: np.ndarray, flown: np.ndarray, group: np.ndarray, found: np.ndarray) -> None:
        """Raise `found` to the worst of each group. An affine inner function is halved in place of points."""
        shape, is_affine = self.form.shape, self.enclosure is None
        lift = self._bridges(values, flown)
        if is_affine and isinstance(shape, Obstacle) and not self.sharp:
            near = np.flatnonzero(~(self._beside(shape, values) + lift <= self.tolerance))
            if not len(near):
                return
            values, group, lift = values[near], group[near], lift[near]
        values = self._inner(values) if is_affine else values
        for level in range(_MOST_LEVELS):
            deadline.heed(self.nominal.deadline)
            y = values if is_affine else self._inner(values)
            bound, seen, suspect = _bounded(shape, y)
            hidden, ceiling = (np.zeros(len(y)), np.inf) if is_affine else self._unresolved(values)
            bound = np.fmin(bound + hidden, ceiling)
            np.maximum.at(found, group, np.where(np.isnan(seen), np.inf, seen + lift))
            doubted = np.flatnonzero(self._is_open(bound + lift, found[group]))
            if len(doubted):
                at_suspect = plain(shape, y.reshape(len(y), -1, y.shape[-1])[doubted, suspect[doubted]])
                np.fmax.at(found, group[doubted], at_suspect + lift[doubted])
                if isinstance(shape, Obstacle):
                    beside, passing = _in_passing(shape, y[doubted])
                    bound[doubted] = np.fmin(bound[doubted], beside + hidden[doubted])
                    np.fmax.at(found, group[doubted], (passing + lift[doubted]) if is_affine else -np.inf)
                doubted = doubted[self._is_open((bound + lift)[doubted], found[group[doubted]])]
            if not len(doubted):
                return
            if len(doubted) > _MOST_PATCHES:
                np.fmax.at(found, group[doubted], (bound + lift)[doubted])
                return
            values, kept = values[doubted], doubted
            for turn in range(1 + 2 * (len(doubted) < _FEW_PATCHES)):
                values, halved = _halved(values, _is_longer_across(values, is_affine, level + turn))
                kept = kept[halved]
            group, lift = group[kept], lift[kept]

    def _beside(self, shape: Obstacle, values: np.ndarray) -> np.ndarray:
        """The bound of `_in_passing`, straight from the points. It clears most patches."""
        ends = self._inner(values[:, values.shape[1] // 2, :: values.shape[2] - 1])
        normal, constant = shape.plane(_nearest_on_chord(ends)[1])
        return _highest(values, normal @ self.slope) + normal @ self.offset + constant

    def _is_open(self, bound: np.ndarray, known: np.ndarray) -> np.ndarray:
        if self.sharp:
            return (known < np.inf) & ~(bound <= known + _SHARPNESS * np.abs(known) + self.tolerance / 2)
        return (known <= self.tolerance) & ~(bound <= np.maximum(self.tolerance, known + self.tolerance / 4))

    def _inner(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, points.shape[-1])
        if self.enclosure is None:
            return (flat @ self.slope.T + self.offset).reshape(*points.shape[:-1], -1)
        return self.compiled.kernel(self.form.inner)(self.nominal.full(flat)).reshape(*points.shape[:-1], -1)

    def _unresolved(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far a nonlinear inner function may be from its polynomial, and a cruder bound on the whole."""
        assert self.enclosure is not None
        found, shape = self.enclosure(np.nan_to_num(points), self.nominal.constants), self.form.shape
        ceiling = np.full(len(points), np.inf)
        if not isinstance(shape, Obstacle):
            ceiling = found.high[:, 0] + np.maximum(found.high, -found.low)[:, 1:].sum(1)
        return (found.across + found.along).sum(1), ceiling

    def _slopes(self, points: np.ndarray) -> np.ndarray:
        if self.enclosure is None:
            return self.slope[None]
        jacobians = self.compiled.smooth(self.form.inner).jacobians(self.nominal.full(points))
        return np.nan_to_num(jacobians[:, :, : points.shape[-1]], posinf=0, neginf=0)

    def _bridges(self, values: np.ndarray, flown: np.ndarray) -> np.ndarray:
        """Within a step of the noise a true path is a Brownian bridge. How far its peak passes its ends."""
        sampler, chances, x = self.flights.sampler, self.flights.bridges, self.compiled.layout.x
        noise, edges = sampler.noise, sampler.itinerary.noise_edges
        if chances is None or noise.process is None:
            return np.zeros(len(values))
        ends = values[:, values.shape[1] // 2][:, [0, -1]]
        y, times, slopes = self._inner(ends), ends[..., 0], self._slopes(ends[:, 0])[:, :, x]
        intensity = noise.process.at(times.mean(1))
        if noise.process_sigma is not None:
            sigma = self.compiled.kernel(noise.process_sigma)(self.nominal.full(ends[:, 0]))
            intensity = intensity + sigma[:, None] ** 2 * np.eye(sigma.shape[1])
        if not (slopes.any(axis=(0, 1)) & intensity.any(axis=(0, 1))).any():
            return np.zeros(len(values))
        normal = self.form.shape.plane(np.nan_to_num(y.mean(1)))[0]
        pull = (normal[:, None] @ slopes)[:, 0]
        step = np.clip(np.searchsorted(edges, times.mean(1)) - 1, 0, len(edges) - 2)
        length, elapsed = np.diff(edges)[step], times[:, 1] - times[:, 0]
        variance = np.einsum("pi,pij,pj->p", pull, intensity, pull) * length
        gap = np.abs(np.sum(normal * (y[:, 1] - y[:, 0]), axis=1)) * length / elapsed
        lift = (np.sqrt(gap**2 - 2 * variance * np.log(chances[flown, step])) - gap) / 2
        return np.where(elapsed > sampler.itinerary.slack, np.nan_to_num(lift), 0)


def plain(shape: Shape, y: np.ndarray) -> np.ndarray:
    """The violation of inner vectors that are stacked in any shape."""
    if isinstance(shape, Obstacle):
        flat = y.reshape(-1, y.shape[-1])
        return violation(shape.plane(np.nan_to_num(flat)), flat, None).reshape(y.shape[:-1])
    value, first = y[..., 0], 1
    for kind, size in shape.terms:
        part, first = y[..., first : first + size], first + size
        value = value + (np.sqrt(np.einsum("...i,...i", part, part)) if kind is Kind.NORM else part.max(-1))
    return value


def _bounded(shape: Shape, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each patch: a bound on its violation, a violation that it has, and the node most to suspect."""
    nodes = y.reshape(len(y), -1, y.shape[-1])
    middle = nodes[:, nodes.shape[1] // 2]
    if isinstance(shape, Obstacle):
        normal, constant = shape.plane(np.nan_to_num(middle))
        nodal = (nodes @ normal[:, :, None])[..., 0] + constant[:, None]
        hull, seen = nodal @ _bernstein(*y.shape[1:3]).T, nodal[:, nodes.shape[1] // 2]
    else:
        hull, seen = plain(shape, _hull(y)), plain(shape, middle)
    bound = hull.max(1)
    return bound, np.where(np.isnan(bound), np.nan, seen), hull.argmax(1)


def _in_passing(shape: Obstacle, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bound from a plane beside each patch's chord, which clears a small set at once, and a violation."""
    line = y[:, y.shape[1] // 2]
    share, nearest = _nearest_on_chord(line)
    normal, constant = shape.plane(nearest)
    bound = _highest(y, normal) + constant
    return bound, plain(shape, (chebyshev.weights(share, y.shape[2])[:, None] @ line)[:, 0])


def _nearest_on_chord(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each line's chord that is nearest to the origin, and the point there."""
    start, chord = line[:, 0], line[:, -1] - line[:, 0]
    along, square = (np.einsum("pi,pi->p", one[:, 1:], chord[:, 1:]) for one in (start, chord))
    share = np.fmin(np.fmax(-along / (square + 1e-300), 0), 1)
    nearest = start + share[:, None] * chord
    return share, nearest if np.isfinite(nearest).all() else np.nan_to_num(nearest)


def _highest(values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A bound on each patch along its normal."""
    nodal = np.einsum("pnc,pc->pn", values.reshape(len(values), -1, values.shape[3]), normals)
    return (_bernstein(*values.shape[1:3]) @ nodal.T).max(0)


def _hull(values: np.ndarray) -> np.ndarray:
    return _bernstein(*values.shape[1:3]) @ values.reshape(len(values), -1, values.shape[-1])


@cache
def _bernstein(*counts: int) -> np.ndarray:
    """From the values at a grid of Chebyshev nodes to the Bernstein points."""

    def inverse(degree: int) -> np.ndarray:
        s, k = chebyshev.nodes(degree + 1)[:, None], np.arange(degree + 1)
        return np.linalg.inv([comb(degree, one) for one in k] * s**k * (1 - s) ** (degree - k))

    return np.kron(*(inverse(count - 1) for count in counts))


def _halved(values: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both halves of each patch, and the patch that each comes from."""
    halves = [
        (chebyshev.along(half, values[own], axis), own)
        for axis, own in ((1, np.flatnonzero(across)), (2, np.flatnonzero(~across)))
        if len(own)
        for half in chebyshev.halves(values.shape[axis])
    ]
    return np.concatenate([one for one, _ in halves]), np.concatenate([own for _, own in halves])


def _is_longer_across(values: np.ndarray, is_inner: bool, level: int) -> np.ndarray:
    """Whether to halve the instants of failure, and not the time. Points mix units, so they take turns."""
    if values.shape[1] == 1 or not is_inner:
        return np.full(len(values), values.shape[1] > 1 and level % 2 == 1)
    lines = values[:, :, 0], values[:, :, -1], values[:, values.shape[1] // 2]
    first, last, along = (np.einsum("pnc->p", np.abs(np.diff(one, axis=1))) for one in lines)
    return np.maximum(first, last) > along


def _range(compiled: Compiled, form: Form) -> Enclosure | None:
    point, moving = ca.SX.sym("point", compiled.layout.size), compiled.layout.u.stop
    return None if graph.is_affine(form.inner(point), point[:moving]) else Enclosure(form.inner, moving)
