"""The pieces in which noisy flights are flown, and the steps of their process noise."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Condition, HoldKind
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.schedule import Stretch

_NOISE_STEPS = 64  # of a flight, at least; a third as many where each one starts a fan of drifts
_MOST_NOISE_STEPS = 400
_NOISE_TURN = 0.3  # the most that the fastest mode may turn or decay in one step: its variance is 1% off


@dataclass(frozen=True)
class Piece:
    """A part of a stretch that no window's edge and no step of the noise divides."""

    phase: int
    interval: int  # of the whole flight
    stretch: Stretch
    start: float
    end: float
    first: np.ndarray  # the planned controls
    last: np.ndarray

    @property
    def is_idle(self) -> bool:
        return not (self.stretch.on.any() or self.stretch.impulse)


@dataclass(frozen=True)
class Scope:
    """Parts of pieces, as shares of them. A part may be one instant."""

    piece: np.ndarray
    low: np.ndarray
    high: np.ndarray
    inside: np.ndarray  # the condition's window

    def within(self, inside: bool = True) -> "Scope":
        return Scope(*(values[self.inside == inside] for values in vars(self).values()))


class Itinerary:
    def __init__(self, flight: Flight) -> None:
        compiled, plan = flight.compiled, flight.plan
        self.compiled, anchors = compiled, guess.anchors(compiled, plan)
        self.windows = {one: compiled.window(one, anchors, plan.parameters) for one in compiled.conditions}
        self.slack = 1e-10 * (plan.times[-1][-1] - plan.times[0][0])
        stops = np.unique([*self.windows.values(), (-np.inf, np.inf)])
        self.noise_edges = _noise_edges(flight, stops)
        stops, self.pieces, intervals = np.union1d(stops, self.noise_edges), list[Piece](), dict[tuple, int]()
        for segment in flight.segments:
            interval = intervals.setdefault((segment.phase, segment.interval), len(intervals))
            stretch, (start, end) = segment.stretch, segment.points[0, [0, -1], 0]
            if stretch.impulse:
                if not self.pieces or self.pieces[-1].stretch is not stretch:
                    self.pieces.append(
                        Piece(segment.phase, interval, stretch, start, end, *[stretch.first] * 2)
                    )
                continue
            edges = np.array([start, *stops[(start + self.slack < stops) & (stops < end - self.slack)], end])
            shares = (edges - stretch.start) / max(stretch.end - stretch.start, 1e-300)
            controls = stretch.first + shares[:, None] * (stretch.last - stretch.first)
            self.pieces += [
                Piece(segment.phase, interval, stretch, *parts)
                for parts in zip(edges, edges[1:], controls, controls[1:], strict=False)
            ]
        self.starts, self.ends = np.array([(one.start, one.end) for one in self.pieces]).T
        self.idle = np.array([one.is_idle for one in self.pieces])

    def scope(self, condition: Condition) -> Scope:
        """Where a condition binds, or would but for its window."""
        own = [number for number, one in enumerate(self.pieces) if one.phase == condition.phase]
        if condition.instant is not None:
            side = int(condition.instant == "end")
            return _scope([(own[-side], side, side, True)])
        (first, last), parts = self.windows[condition], list[tuple[int, float, float, bool]]()
        own = [number for number in own if self._binds(condition, self.pieces[number])]
        for number in own:
            piece = self.pieces[number]
            inside = first - self.slack <= piece.start and piece.end <= last + self.slack
            # An impulse has two sides. Only a drift can start from within it, when a burn is cut short.
            has_sides = piece.stretch.impulse and condition.drift is None
            parts += [(number, *shares, inside) for shares in ([(0, 0), (1, 1)] if has_sides else [(0, 1)])]
        if not any(part[-1] for part in parts):  # the window is one instant, or only touches the phase
            touched = [(n, 0, 0, True) for n in own if abs(self.starts[n] - last) <= self.slack]
            parts += touched or [(n, 1, 1, True) for n in own if abs(self.ends[n] - first) <= self.slack]
        return _scope(parts)

    def _binds(self, condition: Condition, piece: Piece) -> bool:
        """A condition on controls alone says nothing while they are all off."""
        layout, stretch = self.compiled.layout, piece.stretch
        impulsive = self.compiled.stages[piece.phase].holds == HoldKind.IMPULSE
        acting = condition.uses[layout.u] & stretch.on & (impulsive == stretch.impulse)
        return bool(condition.uses[layout.x].any() or not condition.uses[layout.u].any() or acting.any())


def _scope(parts: list[tuple[int, float, float, bool]]) -> Scope:
    piece, low, high, inside = np.array(parts, dtype=float).reshape(-1, 4).T
    return Scope(piece.astype(int), low, high, inside > 0)


def _noise_edges(flight: Flight, stops: np.ndarray) -> np.ndarray:
    """White noise is held constant between these times, which go on to the end of the last drift."""
    compiled, nodes = flight.compiled, np.unique(np.concatenate(flight.plan.times))
    assert compiled.stochastics is not None
    if (process := compiled.stochastics.process) is None:
        return np.zeros(0)
    horizon = max((one.drift.horizon for one in compiled.conditions if one.drift), default=0.0)
    duration, fastest = nodes[-1] - nodes[0], 0.0
    for phase, stage in enumerate(compiled.stages):
        points = flight.full(np.array([one.points[0, 0] for one in flight.segments if one.phase == phase]))
        slopes = compiled.smooth(stage.rate).jacobians(points)[:, :, compiled.layout.x]
        fastest = max(fastest, np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max())
    marks = np.concatenate([nodes, stops, process.times[: len(process.times) * (len(process.times) > 1)]])
    marks = np.union1d(marks[(nodes[0] <= marks) & (marks <= nodes[-1] + horizon)], nodes[-1] + horizon)
    edges = [marks[:1]]
    for start, end in zip(marks, marks[1:], strict=False):
        whole = duration if start < nodes[-1] else horizon
        rate = np.clip(fastest / _NOISE_TURN * whole, _NOISE_STEPS / (3 if horizon else 1), _MOST_NOISE_STEPS)
        edges.append(np.linspace(start, end, 1 + max(2, int(np.ceil(rate * (end - start) / whole))))[1:])
    return np.concatenate(edges)
