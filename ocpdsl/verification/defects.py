"""Show that nothing hides between the nodes of a step.

A step meets its rates at the nodes. Its defect elsewhere is the distance of the rates from their own
polynomial, which an enclosure bounds. Where that bound is too wide the step is cut into boxes, until each
is clear, or the nodes of one land on what the step had missed. Guards must hold throughout too, and nothing
may be NaN.
"""

from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.verification import chebyshev
from ocpdsl.verification.batch import Batch
from ocpdsl.verification.deadline import heed
from ocpdsl.verification.flow import Flow, rows_of
from ocpdsl.verification.legs import NARROWEST

_PARTS = 4
_MOST_BOXES = 256  # of one step, at one level
_MOST_LINES = 2048  # in the boxes that are examined together, which bounds the memory


@dataclass(frozen=True)
class Findings:
    """For each step."""

    too_long: np.ndarray
    too_wide: np.ndarray  # its lines are too far apart
    clear: np.ndarray  # the share of it before the trouble


@dataclass(frozen=True)
class _Boxes(Batch):
    values: np.ndarray  # the points, and after the first level the step's own polynomials of the rates
    step: np.ndarray
    start: np.ndarray  # as shares of the step
    length: np.ndarray
    breadth: np.ndarray

    def cut(self, axis: int) -> "_Boxes":
        """Across the lines (axis 1) or along them (axis 2)."""
        values = chebyshev.split(self.values, axis, _PARTS)
        step, start, length, breadth = (
            one.repeat(_PARTS) for one in (self.step, self.start, self.length, self.breadth)
        )
        if axis == 1:
            return _Boxes(values, step, start, length, breadth / _PARTS)
        return _Boxes(
            values, step, start + length * (np.arange(len(step)) % _PARTS) / _PARTS, length / _PARTS, breadth
        )


def search(
    flow: Flow,
    points: np.ndarray,
    steady: np.ndarray,
    allowed: np.ndarray,
    slack: float,
    shortest: np.ndarray,
    deadline: float | None,
) -> Findings:
    """`points` is (steps, lines, nodes, point). The rates in `flow.watched` may stray from their
    polynomials by `allowed`, on average, and a step may run `slack` overshoots past a switch. A share
    `shortest` of a step is an instant."""
    count = len(points)
    found = Findings(np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), np.ones(count))
    if not flow.guard_count and flow.enclosure is None:
        return found
    pending = [(_Boxes(points, np.arange(count), *np.repeat([[0.0], [1.0], [1.0]], count, axis=1)), 0)]
    while pending:
        heed(deadline)
        boxes, level = pending.pop()
        if boxes.values[:, :, 0, 0].size > _MOST_LINES:
            early = boxes.step <= (boxes.step.min() + boxes.step.max()) // 2
            pending += [(boxes[early], level), (boxes[~early], level)]
            continue
        # A short box may stray further, since it does so for less time.
        limits = allowed[boxes.step] / np.sqrt(boxes.length[:, None])
        parts = _examine(flow, boxes, steady[boxes.step], limits, slack, shortest[boxes.step], level, found)
        pending += [(_Boxes.join(parts), level + 1)] if parts else []
    return found


def _examine(
    flow: Flow,
    boxes: _Boxes,
    steady: np.ndarray,
    limits: np.ndarray,
    slack: float,
    shortest: np.ndarray,
    level: int,
    found: Findings,
) -> list[_Boxes]:
    """Note in `found` what these boxes show, and return the parts of those that are not yet clear."""
    width, rates, lines = flow.width, limits.shape[1], boxes.values.shape[1]
    points = boxes.values[..., :width]
    values = _watched(flow, points, steady) if flow.guard_count or level else None
    if values is not None and flow.guard_count:
        limits = np.hstack([limits, _leeway(flow, points, steady, values[..., rates:], slack)])
    clear, only_long = _judged(flow, points, steady, limits, values)
    if values is None and clear.all():
        return []
    values = _watched(flow, points, steady) if values is None else values
    if not level:
        boxes = replace(boxes, values=np.concatenate([points, values[..., :rates]], axis=3))
    strays = np.abs(values[..., :rates] - boxes.values[..., width:])
    within = np.concatenate([strays, -values[..., rates:]], axis=3) <= limits[:, None, None]
    missed = np.asarray(~within.all(axis=(1, 3)))
    if (seen := missed.any(1)).any():
        _blame(found, boxes[seen], chebyshev.nodes()[missed[seen].argmax(1)], boxes.breadth[seen] < 1)
    unclear = ~clear & (boxes.length > shortest) & (boxes.breadth > NARROWEST)
    unclear &= ~(found.too_long | found.too_wide)[boxes.step]
    if not unclear.any():
        return []
    across = np.zeros(len(boxes), dtype=bool)
    # Breadth can also widen the bound along the lines, so a long box that is still broad gets a closer look.
    only_long &= (level < 2) | (boxes.breadth < boxes.length)
    if lines > 1 and (unsure := unclear & ~only_long).any():
        # Where one line alone is clear with ease, the breadth is at fault.
        middle = (unsure, slice(lines // 2, lines // 2 + 1))
        across[unsure] = _judged(flow, points[middle], steady[unsure], limits[unsure] / 8, values[middle])[0]
    if (crowded := unclear & (_PARTS * np.bincount(boxes.step, unclear)[boxes.step] > _MOST_BOXES)).any():
        _blame(found, boxes[crowded], 0.0, (across | (boxes.breadth < 1))[crowded])
    sides = (1, unclear & ~crowded & across), (2, unclear & ~crowded & ~across)
    return [boxes[own].cut(axis) for axis, own in sides if own.any()]


def _watched(flow: Flow, points: np.ndarray, steady: np.ndarray) -> np.ndarray:
    return flow.watched(rows_of(points, steady)).reshape(*points.shape[:3], -1)


def _leeway(
    flow: Flow, points: np.ndarray, steady: np.ndarray, guards: np.ndarray, slack: float
) -> np.ndarray:
    """How far each guard may fail on each box: a little if a node is at its switch, and else not at all.

    A guard is flat where it only dips below zero, so its slope elsewhere must not excuse that.
    """
    found, width = np.zeros((len(points), flow.guard_count)), flow.width
    if (near := (guards.min(axis=(1, 2)) < 0.1 * np.abs(guards).max(axis=(1, 2))).any(1)).any():
        leeway = slack * flow.guards_at(points[near], steady[near, :-width], steady[near, -width:])[1]
        found[near] = (leeway * (np.abs(guards[near]) <= leeway)).max(axis=(1, 2))
    return found


def _judged(
    flow: Flow, points: np.ndarray, steady: np.ndarray, limits: np.ndarray, values: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each box is clear, and whether its length alone is plainly at fault."""
    rates, errors = limits.shape[1] - flow.guard_count, np.zeros_like(limits)
    lowest, (doubtful, only_long) = (
        errors[:, rates:] - np.inf,
        np.zeros((2, len(points)), dtype=bool),
    )
    if flow.enclosure is not None:
        bounds = flow.enclosure(points, steady, np.where(limits > 0, limits, np.inf))
        errors, lowest = np.where(flow.curved, bounds.across + bounds.along, 0), bounds.low[:, rates:]
        doubtful |= bounds.doubtful.any(1)
        is_plain = ~doubtful & (errors > limits)[:, :rates].any(1)
        only_long = is_plain & (bounds.across <= 1e-3 * errors + limits)[:, :rates].all(1)
    if values is not None and flow.guard_count:
        errors[:, rates:] = -np.fmax(chebyshev.hull(values[..., rates:]).min(2) - errors[:, rates:], lowest)
    return (errors <= limits).all(1) & ~doubtful, only_long


def _blame(found: Findings, boxes: _Boxes, within: np.ndarray | float, across: np.ndarray) -> None:
    found.too_wide[boxes.step[across]] = found.too_long[boxes.step[~across]] = True
    np.minimum.at(found.clear, boxes.step, boxes.start + within * boxes.length)
