"""Find where a condition is worst over the plane of failure time and drift time."""

from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.safety import peaks
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.search import NUDGE, Found, Target, headings, integrand, interval_shares, relevant
from ocpdsl.safety.spans import Spans
from ocpdsl.shooting.shot import Leg, Sites

_LEAST_STEPS, _MOST_STEPS = 10, 256  # of a drift in the table
_ORDER = 6
_COARSE = 3e3  # a search only places the cuts, so its drifts may be this much less accurate


class DriftSurvey:
    """A table of drifts from spans of a leg, interpolated between its entries.

    While nothing acts, every drift lies on one curve, so a coast has a single, longer drift.
    """

    def __init__(self, leg: Leg, spans: Spans, target: Target, single: bool, least: int) -> None:
        self.leg, self.spans, self.target, self.single = leg, spans, target, single
        self.table = self._tabulate()  # by span, failure time and drift time: a cloud
        self.failures = 1 if single else self._failures_to_sample(least)
        steps = self.table.shape[2] - 1
        self._resampler = _resampler(steps, int(np.clip(least // 3, 2 * steps, 6 * steps)), 2)

    def search(self, integrate: bool) -> Found:
        """The inner search is along each drift, and the outer one over the failure times."""
        span, failure, weight = self._worst_failures(integrate)
        rows = _at(self.table, span, failure)
        tops = self._along(rows, peaks.SHARPNESS, only_worst=False)
        tops = relevant(tops, self.target)
        if integrate:
            return self._integral_nodes(rows, tops, span, failure, weight)
        tops.position = tops.position**2
        span, failure = span[tops.line], failure[tops.line]
        heading = self._headings(rows, tops, span, failure)
        return Found.at(self._sites(span, failure, tops.position), tops.value, heading)

    def _tabulate(self) -> np.ndarray:
        """Fly the drifts. The integrator's own steps show how fine the table must be."""
        leg, steps = self.leg, _LEAST_STEPS
        failures = 1 if self.single else int(np.clip(leg.steps[self.spans.piece].max() + 1, 4, 33))
        coarse = replace(leg.accuracy, drift_tolerance=_COARSE * leg.accuracy.tolerance)
        while True:
            axes = np.arange(len(self.spans)), np.linspace(0, 1, failures), np.linspace(0, 1, steps + 1)
            grid = np.meshgrid(*axes, indexing="ij")
            reading = leg.read(self._sites(*grid), replace(coarse, least_steps=steps))
            if reading.drift_steps <= 1.5 * steps or steps == _MOST_STEPS:
                break
            steps = min(reading.drift_steps, _MOST_STEPS)
        cloud = self.target.cloud(reading)
        return cloud.reshape(*grid[0].shape, *cloud.shape[1:])

    def _failures_to_sample(self, least: int) -> int:
        """Enough failure times that a drift cannot jump the set from one to the next."""
        tabulated = self.table.shape[1]
        gaps = np.abs(self.target.violations(self.table[:, tabulated // 2]))
        sweeps = np.linalg.norm(np.ptp(self.table[..., 0], axis=1), axis=-1)
        room = np.maximum(gaps - sweeps / 2, 0) + 2 * self.target.reach
        needed = 2 * np.nan_to_num(sweeps / room).max()
        asked = min(least // 10, 12 * tabulated)
        return int(np.clip(max(needed, asked), 2 * tabulated, 100)) + 1

    def _worst_failures(self, integrate: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The span and time of each failure worth following, and its weight in an integral."""
        target, count = self.target, len(self.table)
        spans = np.arange(count)
        if self.single:
            return spans, np.zeros(count), np.ones(count)
        evenly = _resampler(self.table.shape[1] - 1, self.failures - 1, 1)
        rows = evenly @ self.table.reshape(*self.table.shape[:2], -1)
        worst = self._worst_along(rows.reshape(count, self.failures, *self.table.shape[2:]), sharpness=0.03)
        if worst.max() < target.shallow:  # fine detail only matters once the gross violations are gone
            worst = peaks.densified(self._envelope, worst, -0.02 * target.reach, target.precision)
        crests = relevant(peaks.find(self._envelope, worst, target.precision, -target.reach, 3), target)
        if integrate:
            return peaks.quadrature(crests, count, 5, 3)
        return crests.line, crests.position, np.ones(len(crests.line))

    def _envelope(self, span: np.ndarray, failure: np.ndarray) -> np.ndarray:
        """The worst violation along the drift from each failure. Each span has a row of nearby ones."""
        return self._worst_along(_interpolate(self.table, span, failure), peaks.SHARPNESS / 10)

    def _worst_along(self, drifts: np.ndarray, sharpness: float) -> np.ndarray:
        worst = np.full(drifts.shape[:2], -np.inf)
        tops = self._along(drifts.reshape(-1, *drifts.shape[2:]), sharpness, only_worst=True)
        np.maximum.at(worst.ravel(), tops.line, tops.value)
        return worst

    def _integral_nodes(
        self, rows: np.ndarray, tops: Peaks, span: np.ndarray, failure: np.ndarray, weight: np.ndarray
    ) -> Found:
        line, root, share = peaks.quadrature(tops, len(span), len(self._resampler) // 2, 6)
        span, failure = span[line], failure[line]
        stretch = 2 * np.maximum(root, share / 2)  # the derivative of time by its root, kept above zero
        weight = weight[line] * stretch * share * interval_shares(self.leg, self.spans)[span]
        values = self.target.violations(_at(rows, line, root**2))
        return integrand(self._sites(span, failure, root**2), values, weight, span, self.target)

    def _headings(self, rows: np.ndarray, tops: Peaks, span: np.ndarray, failure: np.ndarray) -> np.ndarray:
        nearest = np.rint(tops.position * (rows.shape[1] - 1)).astype(int)
        heading = headings(self.target, partial(_interpolate, rows), tops, rows[..., 0], tops.line, nearest)
        # Where no drift passes by, it may be the failure time that sweeps the drifts past a corner.
        inside = (failure > 0) & (failure < 1)
        sweeping = np.flatnonzero(~heading.any(1) & inside & (tops.value < self.target.shallow))
        if len(sweeping):
            lines = np.arange(len(sweeping))
            for sign in (1, -1):
                beside = _at(self.table[..., 0], span[sweeping], failure[sweeping] + sign * NUDGE)
                heading[sweeping] += sign * _at(beside, lines, tops.position[sweeping])
        return heading

    def _along(self, rows: np.ndarray, sharpness: float, only_worst: bool) -> Peaks:
        """The peaks along these drifts."""
        target = self.target
        samples = self._resampler @ rows.reshape(*rows.shape[:2], self.table[0, 0, 0].size)
        values = target.violations(samples.reshape(*samples.shape[:2], *rows.shape[2:]))
        floor = np.fmax.reduce(values, axis=1, initial=-target.reach) if only_worst else -target.reach

        def lines(line: np.ndarray, root: np.ndarray) -> np.ndarray:
            return target.violations(_interpolate(rows, line, root**2))

        return peaks.find(lines, values, target.precision, floor, 1 + rows.shape[1] // 4, sharpness)

    def _sites(self, span: np.ndarray, failure: np.ndarray, along: np.ndarray) -> Sites:
        start = self.spans.sites(span, failure)
        until = self.spans.progress[span.ravel(), 1] if self.single else start.progress
        return Sites.at(start.piece, start.progress, start.time, self.target.index, until, along.ravel())


def search_drifts(leg: Leg, spans: Spans, target: Target, integrate: bool, least: int) -> Found:
    grid, drift = leg.grid, target.condition.drift
    assert drift is not None
    idle = ~((grid.on > 0) & (grid.stage.holds != HoldKind.IMPULSE)).any(1) & ~grid.kicks
    single = (idle[spans.piece] & drift.unforced) | (spans.progress[:, 0] == spans.progress[:, 1])
    kinds = [kind for kind in (True, False) if (single == kind).any()]
    return Found.join(
        [DriftSurvey(leg, spans[single == kind], target, kind, least).search(integrate) for kind in kinds]
    )


def _interpolate(table: np.ndarray, row: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Lagrange interpolation through the nearest entries of the second axis, evenly spaced on [0, 1].

    Each row has several positions, which lie close enough together to share their entries.
    """
    last, order = table.shape[1] - 1, min(table.shape[1], _ORDER)
    offsets = position * last - (order - 1) / 2
    first = np.minimum(np.maximum(np.rint(offsets[:, position.shape[1] // 2]), 0), last + 1 - order)
    weights = np.vander((offsets - first[:, None]).ravel(), order) @ _lagrange(order)
    entries = table[row[:, None], first.astype(int)[:, None] + np.arange(order)]
    values = weights.reshape(*position.shape, order) @ entries.reshape(len(row), order, table[0, 0].size)
    return values.reshape(*position.shape, *table.shape[2:])


def _at(table: np.ndarray, row: np.ndarray, position: np.ndarray) -> np.ndarray:
    return _interpolate(table, row, position[:, None])[:, 0]


@lru_cache(maxsize=32)
def _resampler(steps: int, gaps: int, power: int) -> np.ndarray:
    """From even entries to the samples that are searched, which are even in a root of time.

    Along a drift that is the square root, because distance and spread change fastest, in proportion, just
    after the failure.
    """
    return _at(np.eye(steps + 1)[None], np.zeros(gaps + 1, dtype=int), np.linspace(0, 1, gaps + 1) ** power)


@cache
def _lagrange(order: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(order) - (order - 1) / 2))
