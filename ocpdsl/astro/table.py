"""A path through tabulated states. The forces fill the gaps, so the table may be sparse."""

import math
from typing import NamedTuple

import numpy as np

from ocpdsl.astro.forces import Field
from ocpdsl.astro.propagation import Track
from ocpdsl.model.errors import ModelError


class Rows(NamedTuple):
    """States at ascending times, usable from `low` to `high`. Times are in seconds."""

    times: np.ndarray
    states: np.ndarray
    low: float = -math.inf
    high: float = math.inf


class Table:
    def __init__(self, field: Field, segments: list[Rows]) -> None:
        self._field, self._segments = field, segments

    def __call__(self, seconds: np.ndarray) -> np.ndarray:
        """Position and velocity, one row for each time. Where segments meet, the later one counts."""
        states = np.full((len(seconds), 6), np.nan)
        for segment in self._segments:
            inside = np.flatnonzero((seconds >= segment.low - 1e-6) & (seconds <= segment.high + 1e-6))
            gaps = np.maximum(np.searchsorted(segment.times, seconds[inside], side="right") - 1, 0)
            for gap in set(gaps.tolist()):
                chosen = inside[gaps == gap]
                states[chosen] = self._across(segment, gap, seconds[chosen])
        missing = seconds[np.isnan(states[:, 0])]
        if missing.size:
            raise ModelError(
                f"The orbit is needed {missing[0]:g} s from its epoch, between two segments of its file. "
                "Keep to times that one of them covers."
            )
        return states

    def _across(self, segment: Rows, gap: int, seconds: np.ndarray) -> np.ndarray:
        """Fly from one row, and spread the miss at the next over the gap by a cubic."""
        start = segment.times[gap]
        track = Track(self._field, segment.states[gap], start)
        states = track(seconds)
        if gap + 1 == len(segment.times) or seconds.max() <= start:
            return states
        width = segment.times[gap + 1] - start
        miss, rate = (segment.states[gap + 1] - track(segment.times[gap + 1 : gap + 2])).reshape(2, 3)
        square, cube = 3 * miss - width * rate, width * rate - 2 * miss
        share = ((seconds - start) / width)[:, None]
        return states + np.hstack(
            [share**2 * (square + share * cube), share * (2 * square + 3 * share * cube) / width]
        )
