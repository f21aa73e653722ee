"""Drifts from a few instants of failure in each span, at even times, to interpolate between."""

from dataclasses import replace
from functools import cache, lru_cache

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.safety.search import Spreads, Target
from ocpdsl.safety.spans import Spans
from ocpdsl.safety.summits import ACROSS, ALONG, lagrange
from ocpdsl.shooting.shot import Leg, Sites

_LEAST_STEPS, _MOST_STEPS = 10, 320  # of a drift
_MOST_FAILURES = 33  # of a span
_COARSE = 3e3  # a search only places the cuts, so its drifts may be this much less accurate
_FAR = 0.002  # of its distance from a set: an error that cannot misplace a cut
_DIFFERENCES = {ACROSS: 0.04, ALONG: 0.01}  # the error of interpolation, over the difference of that order


class DriftTable:
    """For all the conditions that have these spans and this drift. It starts as fine as the `earlier` one.

    While nothing acts, every drift lies on one curve, so a coast has a `single`, longer drift.
    """

    def __init__(self, leg: Leg, spans: Spans, target: Target, earlier: "DriftTable | None") -> None:
        grid, drift = leg.grid, target.condition.drift
        assert drift is not None
        idle = ~((grid.on > 0) & (grid.stage.holds != HoldKind.IMPULSE)).any(1) & ~grid.kicks
        self.leg, self.spans, self._index = leg, spans, target.index
        self.single = (idle[spans.piece] & drift.unforced) | (spans.progress[:, 0] == spans.progress[:, 1])
        failures = min(leg.steps[spans.piece[~self.single]].max(initial=0) + 1, _MOST_FAILURES)
        self.steps: int = earlier.steps if earlier else _LEAST_STEPS
        self.failures: int = earlier.failures if earlier else max(int(failures), ACROSS)
        self._spreads: Spreads = earlier._spreads if earlier else Spreads()
        self._fly()

    def clouds(self, target: Target) -> np.ndarray:
        """By line and time, from a table that is first made fine enough for this target."""
        # A cut that is misplaced by d along a set of radius R misses d^2 / 2R of the violation.
        harmless = np.sqrt(40 * target.reach * target.precision)
        while True:
            cloud = self._spreads.cloud(target, self._reading)
            cloud = cloud.reshape(-1, self.steps + 1, *cloud.shape[1:])
            y = cloud[..., 0]
            along, across = _misfit(y, ALONG, harmless), 0.0
            if not self.single.all():
                across = _misfit(
                    y[self.firsts[~self.single, None] + np.arange(self.failures)], ACROSS, harmless
                )
            steps = self.steps if along <= 1 else int(self.steps * min(1.3 * along ** (1 / ALONG), 4))
            failures = (
                self.failures if across <= 1 else int(1 + self.failures * min(across ** (1 / ACROSS), 2))
            )
            if (finer := (min(steps, _MOST_STEPS), min(failures, _MOST_FAILURES))) == (
                self.steps,
                self.failures,
            ):
                return cloud
            self.steps, self.failures = finer
            self._fly()

    def lines(self, span: np.ndarray, failure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ACROSS lines about each share of a span, and its place among them."""
        place = failure * (self.failures - 1)
        first = np.minimum(np.maximum(place.astype(int) - 1, 0), self.failures - ACROSS)
        lines = self.firsts[span, None] + (first[:, None] + np.arange(ACROSS)) * ~self.single[span, None]
        return lines, place - first

    def times(self, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ALONG entries about each share of a drift, and its place among them."""
        place = along * self.steps
        first = np.minimum(np.maximum(place.astype(int) - (ALONG // 2 - 1), 0), self.steps + 1 - ALONG)
        return first[:, None] + np.arange(ALONG), place - first

    def between(self, values: np.ndarray, span: np.ndarray, failure: np.ndarray) -> np.ndarray:
        """The lines of values from any shares of the spans."""
        lines, place = self.lines(span, failure)
        found = _weights(ACROSS)(place[:, None])[:, None] @ values.reshape(len(values), -1).take(lines, 0)
        return found.reshape(len(span), *values.shape[1:])

    def at(self, rows: np.ndarray, row: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The values at any shares of some lines."""
        times, place = self.times(along)
        entries = rows.reshape(len(rows) * rows.shape[1], -1).take(row[:, None] * rows.shape[1] + times, 0)
        return (_weights(ALONG)(place[:, None])[:, None] @ entries).reshape(len(row), *rows.shape[2:])

    def sites(self, span: np.ndarray, failure: np.ndarray, along: np.ndarray | float, index: int) -> Sites:
        start = self.spans.sites(span, failure)
        until = np.where(self.single[span], self.spans.progress[span, 1], start.progress)
        return Sites.at(start.piece, start.progress, start.time, index, until, along)

    def evenly(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The span and the share of it of so many failures in each, but of one in a single drift's."""
        return _evenly(self.single.tobytes(), count)

    def _fly(self) -> None:
        span, failure = self.evenly(self.failures)
        self.firsts, accuracy = np.flatnonzero(failure == 0), self.leg.accuracy
        coarse = replace(
            accuracy, drift_tolerance=_COARSE * accuracy.tolerance, least_steps=self.steps, is_survey=True
        )
        self._reading = self.leg.fans(self.sites(span, failure, 1.0, self._index), coarse)


@lru_cache(maxsize=64)
def _evenly(single: bytes, count: int) -> tuple[np.ndarray, np.ndarray]:
    counts = np.where(np.frombuffer(single, bool), 1, count)
    span = np.arange(len(counts)).repeat(counts)
    return span, (np.arange(len(span)) - (counts.cumsum() - counts)[span]) / (count - 1)


@lru_cache(maxsize=32)
def resampler(steps: int, gaps: int) -> np.ndarray:
    """From a line's entries to samples that are even in the square root of time, because distance and
    spread change fastest, in proportion, just after the failure."""
    place, matrix = np.linspace(0, 1, gaps + 1) ** 2 * steps, np.zeros((gaps + 1, steps + 1))
    first = (place.astype(int) - (ALONG // 2 - 1)).clip(0, steps + 1 - ALONG)[:, None]
    np.put_along_axis(matrix, first + np.arange(ALONG), _weights(ALONG)(place[:, None] - first), 1)
    return matrix


def _misfit(y: np.ndarray, order: int, harmless: float) -> float:
    """The error of interpolating on the second axis, in multiples of what is harmless there. With no entry
    to spare, it is foretold from the decay of the last two differences."""
    flat = y.reshape(*y.shape[:2], -1)
    sizes = np.abs(_differences(y.shape[1], min(order, y.shape[1] - 1)) @ flat)
    sizes = sizes.reshape(len(y), -1, *y.shape[2:])
    errors = np.einsum("...i,...i", sizes, sizes)
    if y.shape[1] == order:
        lower = np.abs(_differences(order, order - 2) @ flat).max(axis=(1, 2))[:, None, None]
        errors *= np.minimum(errors.max(axis=(1, 2), keepdims=True) / (lower**2 + 1e-300), 1)
    middle = y[:, order // 2 :][:, : errors.shape[1]]
    allowed = harmless**2 + _FAR**2 * np.einsum("...i,...i", middle, middle)
    return _DIFFERENCES[order] * float(np.sqrt(np.fmax.reduce(errors / allowed, None, initial=0)))


@lru_cache(maxsize=64)
def _differences(count: int, order: int) -> np.ndarray:
    return np.diff(np.eye(count), order, axis=0)


@cache
def _weights(order: int) -> Kernel:
    place = ca.SX.sym("place")
    return Kernel(graph.function("lagrange", place, lagrange(place, order)))
