"""Local maxima of many functions on [0, 1] at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (line, position) to value, for flat arrays

_ZOOM = np.linspace(0, 1, 9)
_ROUNDS = 12


@dataclass
class Peaks:
    line: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Peaks":
        return Peaks(self.line[which], self.position[which], self.value[which])


def find(lines: Lines, values: np.ndarray, precision: float, floor: float, most: int) -> Peaks:
    """Refine up to `most` peaks of each row of evenly spaced `values`, unless they are surely below `floor`.

    The distance to a convex set along a nearly straight stretch has one minimum, so the best sample
    brackets it however thin the set is.
    """
    values = np.where(np.isnan(values), -np.inf, values)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    score = np.where((values > padded[:, :-2]) & (values >= padded[:, 2:]), values, -np.inf)
    best = np.argsort(-score, axis=1)[:, :most]
    line, rank = np.nonzero(np.isfinite(np.take_along_axis(score, best, axis=1)))
    index, last = best[line, rank], max(values.shape[1] - 1, 1)
    peaks = Peaks(line, index / last, values[line, index])
    if values.shape[1] < 3:
        return peaks
    width, room, active = np.full(len(line), 1 / last), _headroom(values[line], index), np.arange(len(line))
    for _ in range(_ROUNDS):
        value = peaks.value[active]
        active = active[(room > np.maximum(precision, 0.003 * np.abs(value))) & (value + room > floor)]
        if not len(active):
            break
        low = np.maximum(peaks.position[active] - width[active], 0)[:, None]
        high = np.minimum(peaks.position[active] + width[active], 1)[:, None]
        positions = low * (1 - _ZOOM) + high * _ZOOM
        found = np.nan_to_num(lines(np.repeat(line[active], len(_ZOOM)), positions.ravel()), nan=-np.inf)
        found = found.reshape(positions.shape)
        index, rows = found.argmax(1), np.arange(len(active))
        peaks.position[active], peaks.value[active] = positions[rows, index], found[rows, index]
        width[active], room = (high - low)[:, 0] * _ZOOM[1], _headroom(found, index)
    return peaks


def _headroom(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """How far a concave function can rise above its best sample: as far as the chords beside it reach."""
    centre = np.clip(index, 1, values.shape[1] - 2)
    left, middle, right = (values[np.arange(len(index)), centre + shift] for shift in (-1, 0, 1))
    return np.where(index == centre, middle - np.minimum(left, right), 2 * middle - left - right)


def quadrature(peaks: Peaks, lines: int, samples: int, levels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Trapezoid nodes (line, position, weight) that crowd towards each peak, so no violation is too narrow."""
    offsets = 0.5 ** np.arange(levels + 1) / max(samples - 1, 1)
    crowd = np.clip(peaks.position[:, None] + np.concatenate([-offsets, [0], offsets]), 0, 1)
    even = 2.0 * np.arange(lines)[:, None] + np.linspace(0, 1, samples)
    keys = np.unique(np.concatenate([even.ravel(), (2.0 * peaks.line[:, None] + crowd).ravel()]))
    line = (keys // 2).astype(int)
    gaps = np.diff(keys) * (np.diff(line) == 0)
    return line, keys - 2 * line, (np.append(gaps, 0) + np.insert(gaps, 0, 0)) / 2 + (samples == 1)
