"""Local maxima of many functions on [0, 1] at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel

# From lines, and a row of nearby positions on each, to the values there.
Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ZOOM = np.linspace(0, 1, 9)
_AROUND = np.arange(-2, 3)
_ROUNDS = 12


@dataclass
class Peaks:
    line: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Peaks":
        return Peaks(self.line[which], self.position[which], self.value[which])


@dataclass(frozen=True)
class Aim:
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
    (line, index), last = _highest(values, most), max(values.shape[1] - 1, 1)
    peaks = Peaks(line, index / last, values[line, index])
    if values.shape[1] < 5:
        return peaks
    room, shift, rise, doubt = _summit(values[line], index)
    # Where a parabola through the samples is sure enough, there is no need for more of them.
    if (sure := (doubt < 0.1 * room) & (doubt < 0.1 * aim.precision)).any():
        peaks.position[sure] += shift[sure] / last
        peaks.value[sure] += rise[sure]
        room[sure] = doubt[sure]
    return _zoomed(lines, peaks, 1 / last, room, aim)


def follow(lines: Lines, seeds: np.ndarray, width: float, aim: Aim) -> Peaks:
    """On each line, the peak that is nearest to its seed."""
    peaks = Peaks(np.arange(len(seeds)), seeds.copy(), np.zeros(len(seeds)))
    return _zoomed(lines, peaks, width, np.full(len(seeds), np.inf), aim)


def _zoomed(lines: Lines, peaks: Peaks, first_width: float, room: np.ndarray, aim: Aim) -> Peaks:
    """Sample ever closer round each peak, while it has `room` to be higher."""
    width, active = np.full(len(room), first_width), np.arange(len(room))
    for zooms in range(_ROUNDS):
        value = peaks.value[active]
        is_blunt = (room > np.maximum(aim.precision, aim.sharpness * np.abs(value))) & (
            value + room > aim.floor
        )
        active = active[is_blunt & (value < aim.ceiling) if zooms > 1 else is_blunt]
        if not len(active):
            break
        low = np.maximum(peaks.position[active] - width[active], 0)
        high = np.minimum(peaks.position[active] + width[active], 1)
        positions = low[:, None] * (1 - _ZOOM) + high[:, None] * _ZOOM
        found = np.fmax(lines(peaks.line[active], positions), -np.inf)
        index, rows, step = found.argmax(1), np.arange(len(active)), (high - low) * _ZOOM[1]
        room, shift, rise, doubt = _summit(found, index)
        smooth = doubt < 0.1 * room
        peaks.position[active] = positions[rows, index] + np.where(smooth, shift * step, 0)
        peaks.value[active] = found[rows, index] + np.where(smooth, rise, 0)
        width[active], room = np.where(smooth, step / 2, step), np.where(smooth, doubt, room)
        # A best sample on the window's edge means that the peak lies beyond it.
        if (beyond := ((index == 0) & (low > 0)) | ((index == len(_ZOOM) - 1) & (high < 1))).any():
            width[active[beyond]], room[beyond] = (high - low)[beyond] / 2, np.ptp(found[beyond], axis=1)
    return peaks


def _highest(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each row's highest finite peaks, in falling order."""
    is_peak = np.isfinite(values)
    is_peak[:, 1:] &= values[:, 1:] > values[:, :-1]
    is_peak[:, :-1] &= values[:, :-1] >= values[:, 1:]
    line, index = np.nonzero(is_peak)
    order = np.lexsort((-values[line, index], line))
    kept = order[np.arange(len(line)) - np.searchsorted(line, line) < most]
    return line[kept], index[kept]


def _summit(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Four rows about each best sample: how much higher a concave function could be, then the shift and the
    rise to the top of a parabola, and the doubt that the third difference casts on that rise."""
    wide = index.clip(2, values.shape[1] - 3)
    rows = np.empty((len(index), 6))
    rows[:, :5], rows[:, 5] = values[np.arange(len(index))[:, None], wide[:, None] + _AROUND], index - wide
    return _parabola()(rows).T


@cache
def _parabola() -> Kernel:
    """Of five samples, and the place of the best among them from -2 to 2. A flat or a missing neighbour
    gives NaN, which fails every test that follows."""
    five, place = ca.SX.sym("samples", 5), ca.SX.sym("place")
    three = ca.if_else(place < 0, five[:3], ca.if_else(place > 0, five[2:], five[1:4]))
    left, middle, right = three.nonzeros()
    bend, inner = 2 * middle - left - right, ca.fabs(place) < 2
    # From an end, the function may only rise if it does not fall away faster than it bends.
    at_end = ca.if_else(ca.if_else(place < 0, left, right) - middle < 1.5 * bend, bend, 0)
    shift, third = (right - left) / (2 * bend), five[3:] - five[:2] - 3 * (five[2:4] - five[1:3])
    doubt = ca.if_else(
        inner, ca.if_else(third[0] ** 2 > third[1] ** 2, third[0], third[1]) ** 2 / (8 * bend), np.inf
    )
    room = ca.if_else(inner, middle - ca.fmin(left, right), at_end)
    result = ca.vertcat(
        room, shift, bend * shift**2 / 2, ca.if_else(ca.fabs(ca.sum1(five)) < np.inf, doubt, np.inf)
    )
    return Kernel(graph.function("parabola", ca.vertcat(five, place), result))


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
