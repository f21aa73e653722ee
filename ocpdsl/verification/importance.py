"""Draw flights near the likeliest ways to a violation, with weights that keep the estimate unbiased.

To first order a violation lies in a union of half-spaces of the draws, so the proposal is a mixture of unit
normals at their nearest points. Flights with exaggerated noise look for the ways that first order hides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ocpdsl.compile.compiled import Form
from ocpdsl.compile.noise import quick_factor
from ocpdsl.geometry.shapes import Obstacle, Sum, violation
from ocpdsl.verification import excursions, places
from ocpdsl.verification.events import Event
from ocpdsl.verification.sampling import Flights, Sampler

_STEP = 0.5  # of central differences, in standard deviations
_PLAIN = 0.2  # share of draws with no shift, which bounds every weight by 5
_MOST_CENTRES = 600
_ALIKE = 0.96  # the cosine at which one centre serves two half-spaces
_RELEVANT = 2.0  # standard deviations beyond the nearest half-space; further ones hold under 1% as much
_SMALL_SET = 0.7  # standard deviations within the budget's, where only a small set leaves the budget met
_FURTHEST = 14  # standard deviations; no budget is so small
_FILLING = (10, 16)  # parts between two places of a path, and of a drift
_MOST_PASSES = 800  # places near one set
_ROUND = 48  # planes tried round a norm, which has no single nearest one
BLIND = 0.35  # share of thinned flights that are picked whatever first order says of them
_SURE, _STEEPNESS = 0.15, 8.0  # the score from which a failure is likely, and how fast that falls off below
_SEEDS, _DESCENTS = 5, 3  # failures followed to their likeliest neighbours, and the steps of each


def deviations(risk: float) -> float:
    """Beyond this many standard deviations lies that much."""
    return -NormalDist().inv_cdf(float(np.clip(risk, 1e-300, 1 - 1e-9)))


def stencil(sampler: Sampler, centre: np.ndarray) -> Flights:
    steps = _STEP * np.eye(sampler.dimension)
    return sampler.fly(centre + np.vstack([0 * centre, steps, -steps]))


class Linearised:
    """An event to first order about the centre of a stencil: normals @ draws > distances, for any row."""

    def __init__(self, event: Event, flights: Flights) -> None:
        self._radius, centre = max(deviations(event.budget), 1.0), flights.draws[0]
        self._responses: list[tuple[Form, np.ndarray, np.ndarray]] = []
        rows = [(np.zeros((0, len(centre))), np.zeros(0), np.zeros(0), np.zeros(0))]
        for column, condition in enumerate(event.conditions):
            found = places.of(flights, condition, is_stencil=True)
            for form in condition.parts if found else ():
                assert found is not None
                y, changes = found.response(form)
                slopes, times = changes / _STEP, found.time
                y = y - slopes @ centre
                if isinstance(form.shape, Obstacle):
                    between = self._passes(form.shape, found, y, slopes @ slopes.swapaxes(1, 2))
                    y, slopes, times = (_blended(one, *between) for one in (y, slopes, times))
                normals, distances, where = self._half_spaces(form, y, slopes)
                rows.append((normals, distances, np.full(len(where), column), times[where]))
        normals, distances, columns, times = map(np.concatenate, zip(*rows, strict=True))
        order = np.argsort(distances)
        self.normals, self.distances, self.times = normals[order], distances[order], times[order]
        self.columns = columns[order].astype(int)
        self.nearest = np.full(len(event.conditions), np.inf)  # for each condition
        np.minimum.at(self.nearest, self.columns, self.distances)

    def explains(self, draws: np.ndarray) -> np.ndarray:
        """Whether first order says that each of these flights violates, or nearly."""
        draws = 1.25 * draws
        near = (draws @ self.normals.T > self.distances).any(1)
        for form, y, slopes in self._responses:
            near |= (excursions.plain(form.shape, y + np.einsum("pij,fj->fpi", slopes, draws)) > 0).any(1)
        return near

    def relevant(self, distances: np.ndarray, leeway: float = 1.0) -> np.ndarray:
        """Which may hold some of the risk. A very near one may be a small set, and must not hide others."""
        nearest = np.clip(distances.min(initial=np.inf), self._radius - _SMALL_SET, 1e9)
        return distances < nearest + leeway * _RELEVANT

    def scores(self, draws: np.ndarray) -> np.ndarray:
        """By how many standard deviations each draw lies within one of the nearer half-spaces."""
        count = max(self.relevant(self.distances).sum(), 1)
        rows = np.column_stack([self.normals[:count], -self.distances[:count]]).astype(np.float32)
        return (rows @ np.vstack([draws.T, np.ones(len(draws))]).astype(np.float32)).max(0)

    def _passes(
        self, shape: Obstacle, found: places.Places, y: np.ndarray, covariances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A set may be passed quickly, so look between the places. Returns those near it, for `_blended`."""

        def distances(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
            middle = _blended(y, corners, weights)
            spread = quick_factor(_blended(covariances, corners, weights))
            normal, constant = shape.plane(middle, self._radius * spread)
            sigma = np.linalg.norm(np.einsum("pi,pij->pj", normal, spread), axis=1)
            return np.fmin(-violation((normal, constant), middle, None) / (sigma + 1e-300), np.inf)

        # The first places of two neighbours on the path, and how far from one to the other.
        pieces, along = found.piece[:: found.along], found.along
        pairs, inner = np.flatnonzero(np.diff(pieces) == 0), np.arange(1, _FILLING[0]) / _FILLING[0]
        first = np.append(np.arange(len(pieces)), pairs.repeat(len(inner)))
        share = np.append(np.zeros(len(pieces)), np.tile(inner, len(pairs)))
        corners = np.column_stack([first, first + (share > 0)])[:, None] * along + np.arange(along)[:, None]
        corners = corners.reshape(-1, 2)
        weights = np.column_stack([1 - share, share]).repeat(along, axis=0)
        known = distances(corners, weights)
        if along > 1:  # each drift is nearest next to a place that is nearer than its neighbours
            grid = np.pad(known.reshape(-1, along), ((0, 0), (1, 1)), constant_values=np.inf)
            is_near = self.relevant(grid[:, 1:-1]) | (grid[:, 1:-1] <= np.minimum(grid[:, :-2], grid[:, 2:]))
            line, step = np.nonzero(is_near[:, :-1] | is_near[:, 1:])
            before = (line * along + step).repeat(_FILLING[1] - 1)
            share = np.tile(np.arange(1, _FILLING[1]) / _FILLING[1], len(line))[:, None]
            added = np.hstack([corners[before], corners[before + 1]])
            blend = np.hstack([(1 - share) * weights[before], share * weights[before]])
            known = np.append(known, distances(added, blend))
            corners = np.vstack([np.tile(corners, 2), added])
            weights = np.vstack([np.hstack([weights, 0 * weights]), blend])
        order = np.argsort(known)[: max(np.sum(self.relevant(known, 1.5) & (known < _FURTHEST)), 1)]
        order = order[:: -(-len(order) // _MOST_PASSES)]
        return corners[order], weights[order]

    def _half_spaces(self, form: Form, y: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
        spread = self._radius * quick_factor(slopes @ slopes.swapaxes(1, 2))
        normal, constant = form.shape.plane(y, spread)
        where = np.arange(len(y))

        def measured() -> tuple[np.ndarray, np.ndarray]:
            pull = (normal[:, None] @ slopes[where])[:, 0]
            sigma = np.linalg.norm(pull, axis=1) + 1e-300
            return pull / sigma[:, None], -(np.sum(normal * y[where], 1) + constant) / sigma

        normals, distances = measured()
        # A place that no noise moves is the business of the nominal check.
        distances[np.linalg.norm(spread, axis=(1, 2)) <= 1e-12 * np.abs(y).max() + 1e-100] = np.inf
        where = np.argsort(distances)
        where = where[(self.relevant(distances, 2) & (distances < _FURTHEST))[where]]
        if not (isinstance(form.shape, Sum) and form.shape.terms and len(where)):
            return normals[where], distances[where], where
        self._responses.append((form, y[where], slopes[where]))
        around = np.random.default_rng(0).standard_normal((_ROUND, y.shape[1]))
        others, best = where[:: -(-len(where) // 4)], (normals[where], distances[where], where)
        offsets = spread[others] @ (around / np.linalg.norm(around, axis=1, keepdims=True)).T
        normal, constant = form.shape.plane(
            (y[others, None] + offsets.swapaxes(1, 2)).reshape(-1, y.shape[1])
        )
        where = others.repeat(_ROUND)
        return tuple(map(np.concatenate, zip(best, (*measured(), where), strict=True)))


def _blended(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of `corners`, the weighted sum of the values at those places."""
    return np.einsum("pc,pc...->p...", weights, values[corners])


@dataclass(frozen=True)
class Proposal:
    """A mixture of unit normals, the first of which is not shifted, and of one widened along some axes."""

    centres: np.ndarray
    shares: np.ndarray  # of each centre, and then of the widened one
    axes: np.ndarray  # orthonormal rows
    width: float
    suspects: np.ndarray  # the centres near which failures may be too few to meet, and yet too many

    @staticmethod
    def of(linear: Linearised, hidden: np.ndarray, budget: float) -> "Proposal":
        """`hidden` holds the nearest violations of the kinds that first order does not show."""
        kept: list[int] = []
        left = np.flatnonzero(linear.relevant(linear.distances))
        while len(left) and len(kept) < _MOST_CENTRES:
            kept.append(left[0])
            left = left[1:][linear.normals[left[1:]] @ linear.normals[left[0]] < _ALIKE]
        # Far beyond the budget's own distance, all that matters is to show that nothing lies nearer.
        radii = np.clip(linear.distances[kept], 0, deviations(budget) + 1)
        centres = np.vstack([radii[:, None] * linear.normals[kept], hidden])
        lengths = np.append(linear.distances[kept].clip(0), np.linalg.norm(hidden, axis=1))
        is_suspect = np.append(radii < deviations(budget) - _SMALL_SET, np.ones(len(hidden), dtype=bool))
        lengths = np.maximum(lengths, deviations(budget) - _SMALL_SET)
        likely = np.exp(-0.4 * (lengths**2 - lengths.min(initial=np.inf) ** 2))
        _, sizes, axes = np.linalg.svd(hidden, full_matrices=False)
        axes = axes[sizes > 0.2 * sizes.max(initial=0)]
        widened = 0.25 * (len(axes) > 0)
        width = np.sqrt(1 + max(deviations(budget), 1) ** 2 / max(len(axes), 1))
        shares = np.array([_PLAIN, *((1 - _PLAIN - widened) * likely / (likely.sum() or 1)), widened])
        return Proposal(
            np.vstack([np.zeros(centres.shape[1]), centres]),
            shares / shares.sum(),
            axes,
            width,
            centres[is_suspect],
        )

    def draw(self, random: np.random.Generator, count: int, even: bool = False) -> np.ndarray:
        """`even` makes the draws about each centre a Latin hypercube, which sharpens a quantile."""
        which = np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(count) + random.random()) / count)
        draws, wide = random.standard_normal((count, self.centres.shape[1])), which == len(self.centres)
        if even:
            from scipy.special import ndtri

            ranks = np.argsort(which[:, None] + random.random(draws.shape), axis=0)
            ranks -= np.searchsorted(which, which)[:, None]
            draws = ndtri((ranks + random.random(draws.shape)) / np.bincount(which)[which, None])
        draws[~wide] += self.centres[which[~wide]]
        draws[wide] += (self.width - 1) * draws[wide] @ self.axes.T @ self.axes
        return draws

    def weights(self, draws: np.ndarray) -> np.ndarray:
        """The standard normal density over this one."""
        shifted = draws @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        wide = (1 - self.width**-2) * np.sum((draws @ self.axes.T) ** 2, axis=1) / 2
        logs = np.column_stack([shifted, wide - len(self.axes) * np.log(self.width)])
        return 1 / (np.exp(np.minimum(logs, 600)) @ self.shares)


def thinned(
    weights: np.ndarray, scores: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Which `count` of many draws to fly, and the chance that each had.

    It is in proportion to the weight where first order foresees a failure, so failures weigh about alike.
    """
    interest = weights * np.exp(_STEEPNESS * np.clip(scores - _SURE, -30, 0))
    chances = count * (BLIND / len(weights) + (1 - BLIND) * interest / (interest.sum() or 1))
    while chances.max() > 1 or abs(chances.sum() - count) > 1e-9:
        is_sure = chances >= 1
        chances = np.where(is_sure, 1, chances * (count - is_sure.sum()) / chances[~is_sure].sum())
    kept = np.searchsorted(np.cumsum(chances)[:-1], np.arange(count) + random.random(), "right")
    return kept, chances[kept]


Fails = Callable[[np.ndarray], np.ndarray]  # from draws to whether each flight violates


def scouts(sampler: Sampler, budget: float, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws that reach the budget's distance in any given direction quite often, the mildest first."""
    scales = np.linspace(0.4, 1.2, count)[:, None] * deviations(budget)
    return np.maximum(scales, 1) * random.standard_normal((count, sampler.dimension))


def hidden_ways(
    sampler: Sampler, event: Event, linear: Linearised, failing: np.ndarray, fails: Fails
) -> np.ndarray:
    """From flights that violate though first order says not, descend to the likeliest ones like them."""
    found, furthest = [np.zeros((0, sampler.dimension))], deviations(event.budget) + 2 * _RELEVANT
    for seed in failing[~linear.explains(failing)][:_SEEDS]:
        point = _first_failure(seed, fails)
        for _ in range(_DESCENTS):
            if point is None or linear.explains(point[None])[0]:
                break
            local, length = Linearised(event, stencil(sampler, point)), np.linalg.norm(point)
            if not len(local.normals):
                break
            normal = local.normals[np.argmin(local.distances - local.normals @ point)]
            nearer = _first_failure(length * normal, fails)
            if nearer is None:  # the surface bends away, so turn half as far
                halfway = point + length * normal
                nearer = _first_failure(length * halfway / (np.linalg.norm(halfway) or 1), fails)
            if nearer is None:
                break
            point = nearer
            if np.linalg.norm(point) > 0.97 * length:
                break
        if point is not None and np.linalg.norm(point) < furthest:
            mirrored = _first_failure(-1.2 * point, fails)
            found += [point[None]] if mirrored is None else [point[None], mirrored[None]]
    return np.vstack(found)


def _first_failure(end: np.ndarray, fails: Fails) -> np.ndarray | None:
    ray = np.linspace(0, 1, 49)[1:, None] ** 1.5 * end
    failed = fails(ray)
    return ray[failed.argmax()] if failed.any() else None
