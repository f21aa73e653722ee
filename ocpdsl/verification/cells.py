"""Cover a flight, and the drifts from it, with cells on which polynomials describe what a condition needs."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ocpdsl.compile.compiled import Condition, HoldKind, Layout
from ocpdsl.verification import chebyshev
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.segment import Segment


@dataclass(frozen=True)
class Cells:
    """Values on a grid of failure nodes by time nodes. A path, or one drift, has a single failure node.

    The columns are: time, states, controls; the latest time at which control may have been lost; and for a
    chance constraint the spread and the diffusion, flattened.
    """

    values: np.ndarray  # (cells, failure nodes, time nodes, columns)
    error: np.ndarray  # of the polynomials, for each column of the point
    sample: np.ndarray
    segment: np.ndarray
    inside: np.ndarray  # the window of the condition

    def __getitem__(self, which: Any) -> "Cells":
        return Cells(*(getattr(self, one.name)[which] for one in fields(Cells)))

    def __len__(self) -> int:
        return len(self.sample)

    @staticmethod
    def join(parts: "list[Cells]") -> "Cells":
        return Cells(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Cells)))

    def with_values(self, values: np.ndarray) -> "Cells":
        return Cells(values, self.error, self.sample, self.segment, self.inside)

    def halved(self, axis: int) -> "Cells":
        return Cells.join(
            [
                self.with_values(chebyshev.along(half, self.values, axis))
                for half in chebyshev.halves(self.values.shape[axis])
            ]
        )


class Columns:
    """Where each thing lies among the columns of cells. The point comes first, as in its layout."""

    def __init__(self, layout: Layout) -> None:
        self.point = slice(0, layout.u.stop)
        self.latest_loss = layout.u.stop
        self.side = layout.states + layout.controls  # of the spread, which is square
        self.spread = slice(self.latest_loss + 1, self.latest_loss + 1 + self.side**2)
        self.state_spread = slice(self.spread.start, self.spread.start + layout.states * self.side)
        self.diffusion = slice(self.spread.stop, None)

    def has_spread(self, values: np.ndarray) -> bool:
        return values.shape[-1] > self.spread.start


# From values of cells to the error that each may have, by column.
Allowance = Callable[[np.ndarray], np.ndarray]


class _Part(NamedTuple):
    number: int  # of the segment in its flight
    segment: Segment
    start: float  # as a share of the segment
    end: float
    inside: bool  # the window of the condition


def along_path(flight: Flight, condition: Condition, chance: bool, everywhere: bool) -> Cells | None:
    """The parts of the flight that a condition binds; with `everywhere`, those outside its window too."""
    own = [(number, one) for number, one in enumerate(flight.segments) if one.phase == condition.phase]
    if condition.instant is not None:
        side = int(condition.instant == "end")
        parts = [_Part(*own[-side], side, side, True)]
    else:
        parts = [
            _Part(number, one, *part)
            for number, one in own
            if _binds(flight, condition, one)
            for part in _parts(flight, condition, one, one is own[-1][1])
        ]
    parts = [part for part in parts if everywhere or part.inside]
    if not parts:
        return None
    numbers, segments, starts, ends, inside = zip(*parts, strict=True)
    samples, columns = len(segments[0].points), [np.array([one.points for one in segments])]
    columns.append(columns[0][..., :1])
    for name in ("spread", "diffusion") if chance else ():
        if getattr(segments[0], name) is not None:
            columns.append(
                np.array([getattr(one, name) for one in segments]).reshape(
                    len(segments), 1, chebyshev.POINTS, -1
                )
            )
    values = np.concatenate(columns, axis=3)
    for index in np.flatnonzero(np.subtract(ends, starts) < 1):
        values[index] = (
            chebyshev.weights(starts[index] + (ends[index] - starts[index]) * chebyshev.nodes())
            @ values[index]
        )
    return Cells(
        values.reshape(-1, 1, *values.shape[2:]),
        np.concatenate([one.error for one in segments]),
        np.tile(np.arange(samples), len(segments)),
        np.repeat(numbers, samples),
        np.repeat(inside, samples),
    )


def _binds(flight: Flight, condition: Condition, segment: Segment) -> bool:
    """A condition on controls alone says nothing while they are all off."""
    controls = condition.uses[flight.layout.u]
    if condition.uses[flight.layout.x].any() or not controls.any():
        return True
    impulsive = flight.compiled.stages[segment.phase].holds == HoldKind.IMPULSE
    return bool((controls & segment.stretch.on & (impulsive == segment.stretch.impulse)).any())


def _parts(
    flight: Flight, condition: Condition, segment: Segment, is_last: bool
) -> list[tuple[float, float, bool]]:
    """Shares of a segment, and whether each lies in the window."""
    (first, last), stretch = condition.window, segment.stretch
    start, end = segment.points[0, [0, -1], 0]
    slack = 1e-12 * np.abs(flight.plan.times[segment.phase]).max()
    if stretch.impulse:
        # An impulse has two sides. Only a drift can start from within it, when a burn is cut short.
        shares = [(0.0, 1.0)] if condition.drift else [(0.0, 0.0), (1.0, 1.0)]
        return [(*share, first - slack <= start <= last + slack) for share in shares]
    if first <= start and end <= last:
        return [(0.0, 1.0, True)]
    overlap = min(end, last) - max(start, first)
    touch_counts = not condition.uses[flight.layout.u].any() or (
        first == last and (end > first + slack or is_last)
    )
    if overlap < -slack or (overlap <= slack and not touch_counts):
        return [(0.0, 1.0, False)]
    low, high = np.clip((np.array([first, last]) - start) / (end - start), 0, 1)
    parts = [(low, high, True)]
    if low > 0:
        parts.append((0.0, low, False))
    if high < 1:
        parts.append((high, 1.0, False))
    return parts
