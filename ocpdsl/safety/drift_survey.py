"""Find where a condition is worst over the plane of failure time and drift time."""

import math
from dataclasses import replace
from functools import cache, lru_cache, partial

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import HoldKind
from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel
from ocpdsl.safety import peaks
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.search import NUDGE, Found, Target, headings, integrand, interval_shares, relevant
from ocpdsl.safety.spans import Spans
from ocpdsl.shooting.shot import Leg, Sites

_LEAST_STEPS, _MOST_STEPS = 10, 256  # of a drift in the table
_MOST_FAILURES = 33  # of a span in the table
_ORDER = 6
_COARSE = 3e3  # a search only places the cuts, so its drifts may be this much less accurate


class DriftSurvey:
    """A table of drifts from spans of a leg, interpolated between its entries.

    While nothing acts, every drift lies on one curve, so a coast has a single, longer drift.
    """

    def __init__(self, leg: Leg, spans: Spans, target: Target, single: bool, least: int) -> None:
        self.leg, self.spans, self.target, self.single = leg, spans, target, single
        self.table = self._tabulate()  # by span, failure time and drift time: a cloud
        steps = self.table.shape[2] - 1
        self._resampler = _resampler(steps, int(np.clip(least // 3, 2 * steps, 6 * steps)), 2)
        self._root_gap = 1 / (len(self._resampler) - 1)
        self._stations = 1 if single else 1 + int(np.clip(least // 12, 2 * (self.table.shape[1] - 1), 96))

    def search(self, integrate: bool) -> Found:
        """The peaks of single drifts form ridges over the failure time. Their crests are the worst cases."""
        target, count = self.target, len(self.table)
        evenly = _resampler(self.table.shape[1] - 1, self._stations - 1, 1)
        rows = (evenly @ self.table.reshape(*self.table.shape[:2], -1)).reshape(-1, *self.table.shape[2:])
        tops = self._along(rows)
        span, failure = tops.line, np.zeros(len(tops.line))
        if not self.single:
            span, failure, tops = self._crests(tops)
        kept = relevant(replace(tops, line=np.arange(len(span))), target)
        span, failure = span[kept.line], failure[kept.line]
        if integrate:
            stations = np.arange(count), np.zeros(count), np.ones(count)
            return self._integral_nodes(
                *(
                    stations
                    if self.single
                    else peaks.quadrature(Peaks(span, failure, kept.value), count, 5, 3)
                )
            )
        tops = Peaks(np.arange(len(span)), kept.position**2, kept.value)
        heading = self._headings(_at(self.table[..., :1], span, failure), tops, span, failure)
        return Found.at(self._sites(span, failure, tops.position), tops.value, heading)

    def _tabulate(self) -> np.ndarray:
        """Fly the drifts. The integrator's own steps show how fine the table must be."""
        leg, steps = self.leg, _LEAST_STEPS
        failures = (
            1 if self.single else int(np.clip(leg.steps[self.spans.piece].max() + 1, 4, _MOST_FAILURES))
        )
        coarse = replace(leg.accuracy, drift_tolerance=_COARSE * leg.accuracy.tolerance)
        while True:
            axes = np.arange(len(self.spans)), np.linspace(0, 1, failures), np.linspace(0, 1, steps + 1)
            grid = np.meshgrid(*axes, indexing="ij")
            reading = leg.read(self._sites(*grid), replace(coarse, least_steps=steps))
            if reading.drift_steps > 1.5 * steps and steps < _MOST_STEPS:
                steps = min(reading.drift_steps, _MOST_STEPS)
                continue
            cloud = self.target.cloud(reading)
            table = cloud.reshape(*grid[0].shape, *cloud.shape[1:])
            # A cut that is misplaced by d along a set of radius R misses d^2 / 2R of the violation.
            harmless = np.sqrt(40 * self.target.reach * self.target.precision)
            if self.single or failures > _MOST_FAILURES // 2 or not _misfit(table[..., 0]) > harmless:
                return table
            failures = 2 * failures - 1

    def _crests(self, tops: Peaks) -> tuple[np.ndarray, np.ndarray, Peaks]:
        """From the peaks at evenly spaced failures, the span, failure time and peak of each ridge's crests.

        Each peak answers for the failures that are nearer to it than to the next. An optimiser flattens
        the worst ridge, so near zero any of them may hide a crest.
        """
        target, gap = self.target, 1 / (self._stations - 1)
        span, station = np.divmod(tops.line, self._stations)
        before, after = self._neighbours(tops, station)
        is_highest = tops.value >= np.fmax(np.fmax(before, after), -np.inf)
        bend = np.abs(np.nan_to_num(before - tops.value) + np.nan_to_num(after - tops.value))
        may_hide = (tops.value + bend > -3 * target.precision) & (tops.value < target.shallow)
        chosen = np.flatnonzero(is_highest | may_hide)
        low, high = (np.clip((station[chosen] + side) * gap, 0, 1) for side in (-0.5, 0.5))
        aim = target.aim._replace(floor=-np.inf, sharpness=target.aim.sharpness / 10)

        def followed(cell: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, Peaks]:
            failure = low[cell, None] + share * (high - low)[cell, None]
            rows = _interpolate(self.table, span[chosen[cell]], failure).reshape(-1, *self.table.shape[2:])
            seeds = tops.position[chosen[cell]].repeat(share.shape[-1])
            return failure, peaks.follow(partial(self._values, rows), seeds, self._root_gap, aim)

        def ridge(cell: np.ndarray, share: np.ndarray) -> np.ndarray:
            return followed(cell, share)[1].value.reshape(len(cell), share.shape[-1])

        crests = peaks.find(ridge, ridge(np.arange(len(chosen)), np.linspace(0, 1, 5)), target.aim, 2)
        # A ridge that rises to a cell's edge goes on in the next cell.
        cell, share = crests.line, crests.position
        goes_on = ((share == 0) & (low[cell] > 0)) | ((share == 1) & (high[cell] < 1))
        best = np.full(len(chosen), -np.inf)
        np.maximum.at(best, cell, crests.value)
        kept = ~goes_on | (is_highest[chosen[cell]] & (crests.value == best[cell]))
        failure, found = followed(cell[kept], share[kept, None])
        return span[chosen[cell[kept]]], failure.ravel(), found

    def _neighbours(self, tops: Peaks, station: np.ndarray) -> np.ndarray:
        """The value of each peak's ridge at the failure before and the one after, or else NaN."""
        keys = 4 * tops.line + tops.position
        order = keys.argsort()
        wanted = keys + [[-4], [4]]
        nearby = order[(keys[order].searchsorted(wanted) - [[[1]], [[0]]]).clip(0, max(len(keys) - 1, 0))]
        misses = np.abs(keys[nearby] - wanted)
        nearest = np.where(misses[0] < misses[1], nearby[0], nearby[1])
        exists = (misses.min(0) < 3 * self._root_gap) & [station > 0, station < self._stations - 1]
        return np.where(exists, tops.value[nearest], np.nan)

    def _integral_nodes(self, span: np.ndarray, failure: np.ndarray, weight: np.ndarray) -> Found:
        rows = _at(self.table, span, failure)
        tops = relevant(self._along(rows), self.target)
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

    def _along(self, rows: np.ndarray) -> Peaks:
        """The peaks along these drifts, by the square root of their time."""
        samples = self._resampler @ rows.reshape(*rows.shape[:2], self.table[0, 0, 0].size)
        values = self.target.violations(samples.reshape(*samples.shape[:2], *rows.shape[2:]))
        return peaks.find(partial(self._values, rows), values, self.target.aim, 1 + rows.shape[1] // 4)

    def _values(self, rows: np.ndarray, line: np.ndarray, root: np.ndarray) -> np.ndarray:
        return self.target.violations(_interpolate(rows, line, root**2))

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


def _misfit(points: np.ndarray) -> float:
    """About the error of interpolating between failures, from the decay of the last two differences."""
    order = min(points.shape[1], _ORDER) - 1
    lower, higher = (np.abs(np.diff(points, n, axis=1)).max(axis=(1, 3)) for n in (order - 1, order))
    return float(0.04 * np.max(higher * np.minimum(higher / (lower + 1e-300), 1)))


def _interpolate(table: np.ndarray, row: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Lagrange interpolation through the nearest entries of the second axis, evenly spaced on [0, 1].

    Each row has several positions, which lie close enough together to share their entries.
    """
    last, order = table.shape[1] - 1, min(table.shape[1], _ORDER)
    found = _lagrange(order, position.shape[1])(np.column_stack([position, np.full(len(row), last)]))
    flat = table.reshape(table.shape[0] * table.shape[1], -1)
    entries = flat.take((row * (last + 1) + found[:, 0].astype(int))[:, None] + np.arange(order), 0)
    values = found[:, 1:].reshape(*position.shape, order) @ entries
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
def _lagrange(order: int, count: int) -> Kernel:
    """From positions and the last entry, to the first entry to use and the weights of each position."""
    positions, last = ca.SX.sym("positions", count), ca.SX.sym("last")
    first = ca.fmin(ca.fmax(ca.floor(positions[count // 2] * last - order / 2 + 1), 0), last + 1 - order)
    weights = [
        math.prod(
            ((place - other) * (1 / (node - other)) for other in range(order) if other != node),
            start=ca.SX(1),
        )
        for place in (positions * last - first).nonzeros()
        for node in range(order)
    ]
    return Kernel(graph.function("lagrange", ca.vertcat(positions, last), ca.vertcat(first, *weights)))
