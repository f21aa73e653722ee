"""Local maxima of many functions on [0, 1] at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (line, position) to value, for flat arrays

_ZOOM = np.linspace(0, 1, 9)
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
    lines: Lines, values: np.ndarray, precision: float, floor: float, most: int, sharpness: float = SHARPNESS
) -> Peaks:
    """Refine up to `most` peaks of each row of evenly spaced `values`, unless they are surely below `floor`.

    The distance to a convex set along a nearly straight stretch has one minimum, so the best sample
    brackets it however thin the set is.
    """
    values = np.fmax(values, -np.inf)
    is_peak = np.ones(values.shape, dtype=bool)
    is_peak[:, 1:] = values[:, 1:] > values[:, :-1]
    is_peak[:, :-1] &= values[:, :-1] >= values[:, 1:]
    score = np.where(is_peak, values, -np.inf)
    best = np.argsort(-score, axis=1)[:, :most]
    line, rank = np.nonzero(np.isfinite(np.take_along_axis(score, best, axis=1)))
    index, last = best[line, rank], max(values.shape[1] - 1, 1)
    peaks = Peaks(line, index / last, values[line, index])
    if values.shape[1] < 5:
        return peaks
    width, active = np.full(len(line), 1 / last), np.arange(len(line))
    room = _summit(values[line], index)[0]
    for _ in range(_ROUNDS):
        value = peaks.value[active]
        active = active[(room > np.maximum(precision, sharpness * np.abs(value))) & (value + room > floor)]
        if not len(active):
            break
        low = np.maximum(peaks.position[active] - width[active], 0)
        high = np.minimum(peaks.position[active] + width[active], 1)
        positions = low[:, None] * (1 - _ZOOM) + high[:, None] * _ZOOM
        found = np.fmax(lines(np.repeat(line[active], len(_ZOOM)), positions.ravel()), -np.inf).reshape(
            positions.shape
        )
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


def densified(lines: Lines, values: np.ndarray, floor: float, factor: int = 5) -> np.ndarray:
    """The rows with `factor` times the samples: true where a gap may reach `floor`, a line elsewhere.

    An optimiser flattens the worst stretch of a condition, so that is where several peaks crowd together.
    """
    values = np.maximum(values, np.finfo(float).min / 4)
    shares, rises = np.arange(factor) / factor, np.diff(values)
    dense = values[:, :-1, None] + rises[..., None] * shares
    slack = np.abs(np.pad(rises, ((0, 0), (1, 1)), mode="edge"))
    line, gap = np.nonzero(
        np.maximum(values[:, :-1], values[:, 1:]) + np.maximum(slack[:, :-2], slack[:, 2:]) / 2 > floor
    )
    if len(line):
        positions = (gap[:, None] + shares) / rises.shape[1]
        dense[line, gap] = lines(np.repeat(line, factor), positions.ravel()).reshape(positions.shape)
    return np.hstack([dense.reshape(len(values), -1), values[:, -1:]])


@np.errstate(all="ignore")  # a flat or a missing neighbour gives NaN, which fails every test that follows
def _summit(values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """About each row's best sample: how much higher a concave function could be, then the shift and the
    rise to the top of a parabola, and the doubt that the third difference casts on that rise."""
    rows, count = np.arange(len(index)), values.shape[1]
    centre, wide = np.clip(index, 1, count - 2), np.clip(index, 2, count - 3)
    left, middle, right = (values[rows, centre + shift] for shift in (-1, 0, 1))
    bend, inner = 2 * middle - left - right, index == centre
    # From an end, the function may only rise if it does not fall away faster than it bends.
    at_end = np.where(values[rows, index] - middle < 1.5 * bend, bend, 0)
    shift = (right - left) / (2 * bend)
    third = np.abs(np.diff(values[rows[:, None], wide[:, None] + np.arange(-2, 3)], 3)).max(1)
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
