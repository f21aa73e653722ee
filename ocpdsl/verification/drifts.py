"""Fly the drifts from every instant of a path, and cover them with cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.kernels import graph
from ocpdsl.verification import brief, chebyshev, growth
from ocpdsl.verification.cells import Cells
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.flow import Flow, flow_of
from ocpdsl.verification.legs import Effort, Legs, Steps
from ocpdsl.verification.march import March

_LINES = 7  # instants of failure in a strip
_ACCURACY = (1e-13, 1e-8)  # the finest and the coarsest, relative to the scales
_BLUR = 0.03  # of its tolerance: how much the polynomials' errors may change a condition
_STRAIGHT = 0.05  # of its horizon: how long a drift may be taken to keep its speed; an orbit turns by then
_DEFECT = 30  # times the accuracy
_MOST_NODES = 200_000  # in one batch of cells


@dataclass(frozen=True)
class Source:
    """A part of the path whose drifts matter, and the accuracy that they need."""

    path: Cells
    horizon: float
    sizes: np.ndarray  # of each entry of a point on them
    accuracy: float


def source(flight: Flight, path: Cells, conditions: list[tuple[Condition, float]]) -> Source:
    """For conditions, each with its tolerance, that share their path and their drifts."""
    compiled, states, first = flight.compiled, flight.layout.x, conditions[0][0]
    assert first.drift is not None
    starts, sizes = (
        flight.full(path.points[:, 0, 0]),
        flight.scales[first.phase, : flight.layout.u.stop].copy(),
    )
    # A state that the plan holds still may move far on a drift.
    speeds = np.median(np.abs(compiled.kernel(first.drift.rate)(starts)), axis=0)
    sizes[states] = np.fmax(sizes[states], _STRAIGHT * first.drift.horizon * speeds)
    accuracy = _ACCURACY[1] if flight.fineness else 0.0
    for condition, tolerance in conditions:
        response = (
            np.abs(compiled.smooth(condition.stated.inner).jacobians(starts)[..., states]) @ sizes[states]
        )
        accuracy = min(accuracy, _BLUR * tolerance / response[np.isfinite(response)].max(initial=1e-300))
    return Source(path, first.drift.horizon, sizes, max(accuracy, _ACCURACY[0]))


class Drifts:
    """All the drifts under one rate. Iterate over it for batches of cells, whose owners count the sources.

    `stuck` then lists those that could not be followed: the source, the segment, the time of failure and
    the time of the breakdown.
    """

    def __init__(self, flight: Flight, condition: Condition, sources: list[Source]) -> None:
        assert condition.drift is not None
        self.flight, self.unforced = flight, condition.drift.unforced
        self.path = Cells.join(
            [replace(one.path, owner=np.full(len(one.path), n)) for n, one in enumerate(sources)]
        )
        self.flow = _flow(flight, condition, self.path.spread.size > 0)
        self.stuck: list[tuple[int, int, float, float]] = []
        self._horizons = np.array([one.horizon for one in sources])
        self._accuracy = min(one.accuracy for one in sources)
        self._sizes = np.array([one.sizes for one in sources])
        self.have_grown = False  # some errors, by unstable dynamics

    def __iter__(self) -> Iterator[Cells]:
        stretches, path = self.flight.stretches, self.path
        stretch = self.flight.pieces.stretch[path.segment]
        # Every failure leads to the same drift on a coast, and of course at an instant.
        coasting = ~(stretches.on.any(1) | stretches.impulse)[stretch] & self.unforced
        single = coasting | (_is_still(path.points) & _is_still(path.spread))
        if single.any():
            goes_on = coasting[1:] & (np.diff(stretch) == 0) & (np.diff(path.owner) == 0)
            first, last = (
                np.flatnonzero(single & ~np.insert(goes_on, at, False)) for at in (0, len(goes_on))
            )
            yield from self._fly(replace(path[first], loss=path.loss[last]))
        if not single.all():
            yield from self._fly(self._strips(path[~single]))

    def _strips(self, path: Cells) -> Cells:
        """Starts whose lines are instants of failure, on parts of the path that so few can describe."""
        fewer = chebyshev.weights(chebyshev.nodes(_LINES))
        missed, found = np.eye(chebyshev.POINTS) - chebyshev.weights(chebyshev.nodes(), _LINES) @ fewer, []
        while True:
            wide = np.zeros(len(path), dtype=bool)
            own = self._sizes[path.owner, None, None]
            sizes = own, own[..., 1 : 1 + path.spread.shape[3], None], np.zeros(1)
            for values, size, share in zip(
                (path.points, path.spread, path.diffusion), sizes, (1e-14, 1e-7, 1e-7), strict=True
            ):
                if values.size:
                    allowed = 0.03 * self._accuracy * size + share * np.abs(values).max(2, keepdims=True)
                    wide |= (
                        (np.abs(chebyshev.along(missed, values, 2)) > allowed).reshape(len(path), -1).any(1)
                    )
            wide &= path.extent[:, 1] > 1e-3
            found.append(path[~wide])
            if not wide.any():
                break
            halves = np.tile([[[0, 1], [0, 0.5]], [[0, 1], [0.5, 1]]], (wide.sum(), 1, 1))
            path = path[np.flatnonzero(wide).repeat(2)].cropped(halves)
        path = Cells.join(found)
        points, spread, diffusion = (
            chebyshev.along(fewer, one, 2).swapaxes(1, 2)
            for one in (path.points, path.spread, path.diffusion)
        )
        return replace(path, points=points, spread=spread, diffusion=diffusion, loss=points[:, :, 0, 0])

    def _fly(self, starts: Cells) -> Iterator[Cells]:
        flight, points = self.flight, starts.points[:, :, 0]
        lengths = starts.loss - points[..., 0] + self._horizons[starts.owner, None]
        spread, diffusion = starts.spread[:, :, 0, : flight.layout.states], starts.diffusion[:, :, 0]
        legs = _legs(self.flow, points, lengths, self._sizes[starts.owner], spread, diffusion)
        march = March(
            self.flow,
            legs,
            flight.constants,
            Effort(self._accuracy, _DEFECT * self._accuracy, flight.deadline),
        )
        gathered, nodes = [], 0
        self._squares = flight.squares[:0]  # of the errors after each step of this march
        for steps in march:
            gathered.append(steps)
            if (nodes := nodes + steps.points[..., 0].size) > _MOST_NODES:
                yield self._cells(starts, Steps.join(gathered))
                gathered, nodes = [], 0
        if gathered:
            yield self._cells(starts, Steps.join(gathered))
        for leg in np.flatnonzero(~np.isnan(march.stuck)):
            self.stuck.append(
                (
                    starts.owner[leg],
                    starts.segment[leg],
                    points[leg, points.shape[1] // 2, 0],
                    march.stuck[leg],
                )
            )

    def _cells(self, starts: Cells, steps: Steps) -> Cells:
        self.flight.brief.append(brief.steps_of(steps))
        segment, owner, error = (
            starts.segment[steps.leg],
            starts.owner[steps.leg],
            steps.error + starts.error[steps.leg],
        )
        error[:, self.flight.layout.x] += self._grown(steps, segment, owner)
        loss = steps.points[:, :, 0, 0] + steps.left - self._horizons[owner, None]
        return Cells(
            steps.points, steps.spread, steps.diffusion, loss, error, segment, owner, np.ones((len(steps), 2))
        )

    def _grown(self, steps: Steps, segment: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The errors of the path and of earlier steps, where unstable dynamics have made them large."""
        flight, middle, defect = self.flight, steps.points.shape[1] // 2, _DEFECT * self._accuracy
        points, sizes, known = (
            steps.points[:, middle],
            self._sizes[owner, flight.layout.x],
            len(self._squares),
        )
        entering, is_first, is_known = (
            growth.missed(points, sizes, defect),
            steps.parent < 0,
            steps.parent < known,
        )
        entering[is_first] += flight.squares[segment[is_first]]
        entering[is_known & ~is_first] += self._squares[steps.parent[is_known & ~is_first]]
        matrices = growth.transitions(self.flow, points, steps.spans[:, middle], flight.constants, sizes)
        squares = growth.carried(matrices, entering, steps.parent - known)
        self._squares = np.concatenate([self._squares, squares])
        sizes = np.maximum(sizes, flight.scales.max(0)[flight.layout.x])
        found = growth.errors(squares, growth.missed(points, sizes, max(defect, flight.defect)))
        self.have_grown |= bool(found.any())
        return found


def sampled(
    flight: Flight, condition: Condition, starts: np.ndarray, spread: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For figures: drifts from points with these spreads of their states, which may have no columns.

    Returns (starts, shares of the horizon, values), NaN where a drift breaks down. The values are the time
    and the states, then the spread and any diffusion, flattened.
    """
    assert condition.drift is not None
    horizon, count, states = condition.drift.horizon, len(starts), flight.layout.states
    flow = _flow(flight, condition, spread.size > 0)
    diffusion = np.zeros((count, 1, states, states * flow.is_noisy))
    sizes = np.tile(flight.scales[condition.phase, : flight.layout.u.stop], (count, 1))
    legs = _legs(flow, starts[:, None], np.full((count, 1), horizon), sizes, spread[:, None], diffusion)
    # The search between nodes is dear, and only needed where verification has met something brief.
    effort = Effort(1e-7, 1e-5 if any(map(len, flight.brief)) else None)
    found = np.full((count, len(shares), 1 + states + spread[0].size + diffusion[0].size), np.nan)
    for steps in March(flow, legs, flight.constants, effort):
        parts = steps.points[..., : 1 + states], steps.spread, steps.diffusion
        values = np.concatenate(
            [one.reshape(len(steps), chebyshev.POINTS, one[0, 0, 0].size) for one in parts], axis=2
        )
        within = (shares * horizon - (horizon - steps.left)) / steps.spans
        step, share = np.nonzero(np.abs(within - 0.5) <= 0.5 + 1e-9)
        found[steps.leg[step], share] = (chebyshev.weights(within) @ values)[step, share]
    found[..., 0] = starts[:, :1] + shares * horizon
    return found


def _flow(flight: Flight, condition: Condition, spread: bool) -> Flow:
    """The path's own if that will do, since a flow's graphs take longer to build than to use."""
    compiled, integrands = flight.compiled, flight.compiled.stages[condition.phase].integrands
    assert condition.drift is not None

    def rest_without_control() -> bool:
        point = ca.SX.sym("point", compiled.layout.size)
        reads_others = graph.depends(integrands(point), point[: compiled.layout.u.start]).any()
        point[compiled.layout.u] = 0
        return not reads_others and integrands(point).is_zero()

    is_alike = condition.drift.unforced and spread == flight.has_spread
    if is_alike and compiled.derived(("integrals rest", id(integrands)), rest_without_control):
        return flight.flow(condition.phase, False)
    return flow_of(compiled, condition.drift.rate, spread=spread)


def _is_still(values: np.ndarray) -> np.ndarray:
    return (np.abs(values - values[:, :, :1]) <= 1e-15 * np.abs(values)).all(
        axis=tuple(range(1, values.ndim))
    )


def _legs(
    flow: Flow,
    points: np.ndarray,
    lengths: np.ndarray,
    sizes: np.ndarray,
    spread: np.ndarray,
    diffusion: np.ndarray,
) -> Legs:
    count, points, layout = len(points), points.copy(), flow.layout
    points[..., layout.u], pace = 0, np.tile(np.eye(1, layout.u.stop), (count, 1))
    return Legs(
        points,
        lengths,
        pace,
        np.hstack([sizes, np.ones((count, flow.totals))]),
        spread,
        np.zeros((count, 2, layout.controls, spread.shape[3])),
        diffusion,
    )
