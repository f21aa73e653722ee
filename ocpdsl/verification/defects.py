"""Show that nothing hides between the nodes of a step.

A step meets its rates at the nodes. Its defect elsewhere is the distance of the rates from their own
polynomial, which an enclosure bounds. Where that bound is too wide the step is cut into boxes, until each
is clear, or the nodes of one land on what the step had missed. Guards must hold throughout too, and nothing
may be NaN.
"""

from dataclasses import dataclass

import numpy as np

from ocpdsl.verification import chebyshev
from ocpdsl.verification.flow import Flow, rows_of
from ocpdsl.verification.legs import NARROWEST

_PARTS = 4
_MOST_BOXES = 256  # of one step, at one level
_MOST_LINES = 16_384  # in the boxes of all steps together, which bounds the memory


@dataclass(frozen=True)
class Findings:
    """For each step."""

    too_long: np.ndarray
    too_wide: np.ndarray  # its lines are too far apart
    clear: np.ndarray  # the share of it before the trouble


def search(
    flow: Flow,
    points: np.ndarray,
    steady: np.ndarray,
    allowed: np.ndarray,
    slack: float,
    shortest: np.ndarray,
) -> Findings:
    """`points` is (steps, lines, nodes, point). The rates in `flow.watched` may stray from their
    polynomials by `allowed`, on average, and a step may run `slack` overshoots past a switch. A share
    `shortest` of a step is an instant."""
    count, width, rates = len(points), flow.width, allowed.shape[1]
    found = Findings(np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), np.ones(count))
    if not flow.guard_count and flow.enclosure is None:
        return found
    # Each box has its step, its start and length along it, and its breadth across it.
    boxes, step, place = points, np.arange(count), np.tile([0.0, 1.0, 1.0], (count, 1))
    level = 0
    while True:
        own, points = steady[step], boxes[..., :width]
        # A short box may stray further, since it does so for less time.
        limits = allowed[step] / np.sqrt(place[:, 1:2])
        values = _watched(flow, points, own) if flow.guard_count or level else None
        if values is not None and flow.guard_count:
            limits = np.hstack([limits, _leeway(flow, points, own, values[..., rates:], slack)])
        clear, only_long = _judged(flow, points, own, limits, values, level > 1)
        unclear = ~clear
        if values is None and not unclear.any():
            return found
        values = _watched(flow, points, own) if values is None else values
        if not level:  # the step's own polynomials of the rates go along with its boxes
            boxes = np.concatenate([boxes, values[..., :rates]], axis=3)
        strays = np.concatenate(
            [np.abs(values[..., :rates] - boxes[..., width:]), -values[..., rates:]], axis=3
        )
        missed = ~(strays <= limits[:, None, None]).all(axis=(1, 3))
        seen = missed.any(1)
        _blame(found, step[seen], place[seen], chebyshev.nodes()[missed[seen].argmax(1)], place[seen, 2] < 1)
        unclear &= (place[:, 1] > shortest[step]) & (place[:, 2] > NARROWEST)
        unclear &= ~(found.too_long | found.too_wide)[step]
        if not unclear.any():
            return found
        across = unclear & ~only_long & ((lines := boxes.shape[1]) > 1)
        if across.any():  # where one line alone is clear with ease, the breadth is at fault
            middle = (across, slice(lines // 2, lines // 2 + 1))
            across[across] = _judged(
                flow, points[middle], own[across], limits[across] / 8, values[middle], level > 1
            )[0]
        boxes, step, place, across = boxes[unclear], step[unclear], place[unclear], across[unclear]
        counts = _PARTS * np.bincount(step)
        share = max(_MOST_LINES // (boxes.shape[1] * np.count_nonzero(counts)), _PARTS**2)
        crowded = counts[step] > min(_MOST_BOXES, share)
        _blame(found, step[crowded], place[crowded], 0.0, (across | (place[:, 2] < 1))[crowded])
        if crowded.all():
            return found
        halves = [
            _cut(boxes[one], step[one], place[one], axis)
            for axis, one in ((1, across & ~crowded), (2, ~across & ~crowded))
            if one.any()
        ]
        boxes, step, place = map(np.concatenate, zip(*halves, strict=True))
        level += 1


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
    flow: Flow,
    points: np.ndarray,
    steady: np.ndarray,
    limits: np.ndarray,
    values: np.ndarray | None,
    is_deep: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each box is clear, and whether it is plainly its length alone that is at fault."""
    rates, errors = limits.shape[1] - flow.guard_count, np.zeros_like(limits)
    lowest, sure, only_long = (
        errors[:, rates:] - np.inf,
        np.ones(len(points), dtype=bool),
        np.zeros(len(points), dtype=bool),
    )
    if flow.enclosure is not None:
        # At first a second try seldom helps the rates, but it does help a guard that ends at its switch.
        retried = is_deep | (np.arange(limits.shape[1]) >= rates)
        bounds = flow.enclosure(points, steady, np.where(retried & (limits > 0), limits, np.inf))
        errors, lowest = np.where(flow.curved, bounds.across + bounds.along, 0), bounds.low[:, rates:]
        sure &= ~bounds.doubtful.any(1)
        only_long = (
            sure & (errors > limits)[:, :rates].any(1) & (bounds.across <= 1e-3 * errors + limits).all(1)
        )
        only_long &= not is_deep
    if values is not None and flow.guard_count:
        errors[:, rates:] = -np.fmax(chebyshev.hull(values[..., rates:]).min(2) - errors[:, rates:], lowest)
    return (errors <= limits).all(1) & sure, only_long


def _blame(
    found: Findings, step: np.ndarray, place: np.ndarray, within: np.ndarray | float, across: np.ndarray
) -> None:
    found.too_wide[step[across]] = found.too_long[step[~across]] = True
    np.minimum.at(found.clear, step, place[:, 0] + within * place[:, 1])


def _cut(
    boxes: np.ndarray, step: np.ndarray, place: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    place = np.repeat(place, _PARTS, axis=0)
    place[:, 2 if axis == 1 else 1] /= _PARTS
    if axis == 2:
        place[:, 0] += place[:, 1] * np.tile(np.arange(_PARTS), len(step))
    return chebyshev.split(boxes, axis, _PARTS), np.repeat(step, _PARTS), place
