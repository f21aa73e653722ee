"""Local maxima of many functions on [0, 1] at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From lines, and a row of nearby positions on each, to the values there.
Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ZOOM = np.linspace(0, 1, 9)
_AROUND = np.arange(-2, 3)[:, None]
_ROUNDS = 12
SHARPNESS = 0.003  # the share of its own size to which a peak is found, unless the precision is coarser


@dataclass
class Peaks:
    line: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Peaks":
        return Peaks(self.line[which], self.position[which], self.value[which])


def find(
    lines: Lines,
    values: np.ndarray,
    precision: float,
    floor: np.ndarray | float,
    most: int,
    sharpness: float = SHARPNESS,
) -> Peaks:
    """Refine up to `most` peaks of each row of evenly spaced `values`, unless they are surely below `floor`.

    The distance to a convex set along a nearly straight stretch has one minimum, so the best sample
    brackets it however thin the set is.
    """
    values = np.fmax(values, -np.inf)
    (line, index), last = _highest(values, most), max(values.shape[1] - 1, 1)
    peaks = Peaks(line, index / last, values[line, index])
    if values.shape[1] < 5:
        return peaks
    width, active = np.full(len(line), 1 / last), np.arange(len(line))
    floor = (floor + np.zeros(len(values)))[line]
    room, shift, rise, doubt = _summit(values[line], index)
    # Where a parabola through the samples is sure enough, there is no need for more of them.
    if (sure := (doubt < 0.1 * room) & (doubt < 0.1 * precision)).any():
        peaks.position[sure] += shift[sure] / last
        peaks.value[sure] += rise[sure]
        room[sure] = doubt[sure]
    for _ in range(_ROUNDS):
        value = peaks.value[active]
        is_blunt = room > np.maximum(precision, sharpness * np.abs(value))
        active = active[is_blunt & (value + room > floor[active])]
        if not len(active):
            break
        low = np.maximum(peaks.position[active] - width[active], 0)
        high = np.minimum(peaks.position[active] + width[active], 1)
        positions = low[:, None] * (1 - _ZOOM) + high[:, None] * _ZOOM
        found = np.fmax(lines(line[active], positions), -np.inf)
        index, rows, step = found.argmax(1), np.arange(len(active)), (high - low) * _ZOOM[1]
        room, shift, rise, doubt = _summit(found, index)
        smooth = doubt < 0.1 * room
        peaks.position[active] = positions[rows, index] + np.where(smooth, shift * step, 0)
        peaks.value[active] = found[rows, index] + np.where(smooth, rise, 0)
        # A best sample on the window's edge means that the peak lies beyond it.
        beyond = ((index == 0) & (low > 0)) | ((index == len(_ZOOM) - 1) & (high < 1))
        width[active] = np.where(beyond, width[active], np.where(smooth, step / 2, step))
        room = np.where(beyond, np.ptp(found, axis=1), np.where(smooth, doubt, room))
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


def densified(
    lines: Lines, values: np.ndarray, floor: float, precision: float, factor: int = 5
) -> np.ndarray:
    """The rows with `factor` times the samples: true where a gap may reach `floor`, a line elsewhere.

    An optimiser flattens the worst stretch of a condition, so that is where several peaks crowd together.
    """
    values = np.maximum(values, np.finfo(float).min / 4)
    shares, rises = np.arange(factor) / factor, np.diff(values)
    dense = values[:, :-1, None] + rises[..., None] * shares
    slack = np.abs(np.pad(rises, ((0, 0), (1, 1)), mode="edge"))
    hidden = np.maximum(slack[:, :-2], slack[:, 2:]) / 2
    line, gap = np.nonzero(
        (np.maximum(values[:, :-1], values[:, 1:]) + hidden > floor) & (hidden > 10 * precision)
    )
    if not len(line):
        return values
    dense[line, gap] = lines(line, (gap[:, None] + shares) / rises.shape[1])
    return np.hstack([dense.reshape(len(values), -1), values[:, -1:]])


@np.errstate(all="ignore")  # a flat or a missing neighbour gives NaN, which fails every test that follows
def _summit(values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """About each row's best sample: how much higher a concave function could be, then the shift and the
    rise to the top of a parabola, and the doubt that the third difference casts on that rise."""
    rows, count = np.arange(len(index)), values.shape[1]
    centre, wide = np.minimum(np.maximum(index, 1), count - 2), np.minimum(np.maximum(index, 2), count - 3)
    left, middle, right = values[rows, centre + _AROUND[1:-1]]
    bend, inner = 2 * middle - left - right, index == centre
    # From an end, the function may only rise if it does not fall away faster than it bends.
    at_end = np.where(values[rows, index] - middle < 1.5 * bend, bend, 0)
    shift = (right - left) / (2 * bend)
    five = values[rows, wide + _AROUND]
    third = np.abs(five[3:] - five[:2] - 3 * (five[2:4] - five[1:3])).max(0)
    doubt = np.where(inner, third**2 / (8 * bend), np.inf)
    return np.where(inner, middle - np.minimum(left, right), at_end), shift, bend * shift**2 / 2, doubt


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
