"""Local maxima of many functions on [0, 1] at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel

# From lines, and a row of nearby positions on each, to the values there.
Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ZOOM = np.linspace(0, 1, 9)
_BLEND = np.array([1 - _ZOOM, _ZOOM])
_ROUNDS = 12


@dataclass
class Peaks:
    line: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Peaks":
        return Peaks(self.line[which], self.position[which], self.value[which])


class Aim(NamedTuple):
    """How well peaks are to be found."""

    precision: float
    floor: float  # a peak that is surely below it is left as it is
    ceiling: float  # above it a peak is deep in a set, where its exact place is no guide
    sharpness: float = 0.003  # the share of its own size to which a peak is found, unless that is finer


def find(lines: Lines, values: np.ndarray, aim: Aim, most: int) -> Peaks:
    """Refine up to `most` peaks of each row of evenly spaced `values`.

    The distance to a convex set along a nearly straight stretch has one minimum, so the best sample
    brackets it however thin the set is.
    """
    values = np.fmax(values, -np.inf)
    (line, index), last = highest(values, most), max(values.shape[1] - 1, 1)
    peaks = Peaks(line, index / last, values[line, index])
    if values.shape[1] < 5:
        return peaks
    first = (index - 2).clip(0, last - 4)
    rows = np.empty((len(line), 12))
    rows[:, :5] = values[line[:, None], first[:, None] + np.arange(5)]
    rows[:, 5], rows[:, 6], rows[:, 7], rows[:, 8:] = index - first - 2, peaks.position, 1 / last, aim
    return _zoomed(lines, line, _first_look()(rows), aim)


def _zoomed(lines: Lines, line: np.ndarray, windows: np.ndarray, aim: Aim) -> Peaks:
    """Sample ever closer round each peak. A window is (position, value, low, high, whether to go on)."""
    active, loose = np.flatnonzero(windows[:, 4]), aim._replace(ceiling=np.inf)
    for zooms in range(_ROUNDS):
        if not len(active):
            break
        rows = np.empty((len(active), len(_ZOOM) + 6))
        rows[:, :2], rows[:, 2:6] = windows[active, 2:4], aim if zooms else loose
        rows[:, 6:] = lines(line[active], rows[:, :2] @ _BLEND)
        windows[active] = closer = _closer_look()(rows)
        active = active[closer[:, 4] > 0]
    return Peaks(line, windows[:, 0], windows[:, 1])


def highest(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each row's highest finite peaks, in falling order."""
    width = values.shape[1] + 1
    flat = np.full((len(values) + 1, width), -np.inf)  # a gap after each row, and a row after the last
    np.fmax(values, -np.inf, out=flat[:-1, 1:])
    rises = (flat := flat.ravel())[1:] > flat[:-1]
    places = np.flatnonzero(rises[:-1] > rises[1:])
    places = places[(heights := flat[places + 1]) < np.inf]
    line, index = np.divmod(places, width)
    order = np.lexsort((-heights[heights < np.inf], line))
    kept = order[np.arange(len(line)) - line.searchsorted(line) < most]
    return line[kept], index[kept]


@cache
def _first_look() -> Kernel:
    """From five samples, the place of the best among them, its position, their spacing and the aim."""
    row = ca.SX.sym("row", 12)
    five, (place, position, step, *aim) = row[:5], row[5:].nonzeros()
    value = _picked(five, place + 2)
    room, shift, rise, doubt = _summit(five, place)
    # Where a parabola through the samples is sure enough, there is no need for more of them.
    sure = ca.logic_and(doubt < 0.1 * room, doubt < 0.1 * aim[0])
    position, value = position + ca.if_else(sure, shift * step, 0), value + ca.if_else(sure, rise, 0)
    window = _window(position, value, step, ca.if_else(sure, doubt, room), [*aim[:2], np.inf, aim[3]])
    return Kernel(graph.function("first_look", row, window))


@cache
def _closer_look() -> Kernel:
    """From a window's two edges, the aim, and the samples across it, to the next window."""
    row, last = ca.SX.sym("row", len(_ZOOM) + 6), len(_ZOOM) - 1
    (low, high, *aim), samples = row[:6].nonzeros(), ca.fmax(row[6:], -np.inf)
    value, index, step = ca.mmax(samples), ca.SX(last), (high - low) / last
    for number in reversed(range(last)):
        index = ca.if_else(samples[number] >= value, number, index)
    first = ca.fmin(ca.fmax(index - 2, 0), last - 4)
    five = ca.vertcat(*(_picked(samples[number : number + last - 3], first) for number in range(5)))
    room, shift, rise, doubt = _summit(five, index - first - 2)
    smooth = doubt < 0.1 * room
    position = ca.if_else(index == last, high, low + step * (index + ca.if_else(smooth, shift, 0)))
    # A best sample on the window's edge means that the peak lies beyond it.
    beyond = (index == 0) * (low > 0) + (index == last) * (high < 1)
    width = ca.if_else(beyond, (high - low) / 2, ca.if_else(smooth, step / 2, step))
    room = ca.if_else(beyond, value - ca.mmin(samples), ca.if_else(smooth, doubt, room))
    window = _window(position, value + ca.if_else(smooth, rise, 0), width, room, aim)
    return Kernel(graph.function("closer_look", row, window))


def _window(position: ca.SX, value: ca.SX, width: ca.SX, room: ca.SX, aim: list[ca.SX]) -> ca.SX:
    precision, floor, ceiling, sharpness = aim
    is_blunt = (
        (room > ca.fmax(precision, sharpness * ca.fabs(value))) * (value + room > floor) * (value < ceiling)
    )
    return ca.vertcat(position, value, ca.fmax(position - width, 0), ca.fmin(position + width, 1), is_blunt)


def _picked(options: ca.SX, index: ca.SX) -> ca.SX:
    return sum(ca.if_else(index == number, one, 0) for number, one in enumerate(options.nonzeros()))


def _summit(five: ca.SX, place: ca.SX) -> tuple[ca.SX, ...]:
    """About the best of five samples, whose place is from -2 to 2: how much higher a concave function could
    be, then the shift and the rise to the top of a parabola, and the doubt that the third difference casts
    on that rise. A flat or a missing neighbour gives NaN, which fails every test that follows."""
    left, middle, right = ca.if_else(
        place < 0, five[:3], ca.if_else(place > 0, five[2:], five[1:4])
    ).nonzeros()
    bend, inner = 2 * middle - left - right, ca.fabs(place) < 2
    # From an end, the function may only rise if it does not fall away faster than it bends.
    at_end = ca.if_else(ca.if_else(place < 0, left, right) - middle < 1.5 * bend, bend, 0)
    shift, third = (right - left) / (2 * bend), five[3:] - five[:2] - 3 * (five[2:4] - five[1:3])
    is_whole = ca.logic_and(inner, ca.fabs(ca.sum1(five)) < np.inf)
    doubt = ca.if_else(is_whole, ca.mmax(third**2) / (8 * bend), np.inf)
    return ca.if_else(inner, middle - ca.fmin(left, right), at_end), shift, bend * shift**2 / 2, doubt


def quadrature(
    peaks: Peaks, lines: int, samples: int, levels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trapezoid nodes (line, position, weight) crowded towards each peak, so no violation is too narrow."""
    offsets = 0.5 ** np.arange(levels + 1) / max(samples - 1, 1)
    crowd = np.clip(peaks.position[:, None] + np.concatenate([-offsets, [0], offsets]), 0, 1)
    even = 2.0 * np.arange(lines)[:, None] + np.linspace(0, 1, samples)
    keys = np.unique(np.concatenate([even.ravel(), (2.0 * peaks.line[:, None] + crowd).ravel()]))
    line = (keys // 2).astype(int)
    gaps = np.diff(keys) * (np.diff(line) == 0)
    return line, keys - 2 * line, (np.append(gaps, 0) + np.insert(gaps, 0, 0)) / 2 + (samples == 1)
