"""Find where a condition is worst over the plane of failure time and drift time."""

import numpy as np

from ocpdsl.safety import peaks
from ocpdsl.safety.drift_table import DriftTable, resampler
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.search import NUDGE, Found, Target, headings, integrand, interval_shares, relevant
from ocpdsl.safety.summits import climbed

Seeds = tuple[np.ndarray, np.ndarray, np.ndarray]  # spans, shares of them, and shares of the drifts


class DriftSurvey:
    """Drifts from evenly spaced stations of each span. Their peaks form ridges, with crests."""

    def __init__(self, table: DriftTable, target: Target, least: int) -> None:
        self.table, self.target, self.clouds = table, target, table.clouds(target)
        self._gaps = min(max(least // 3, 2 * table.steps), 6 * table.steps)  # between the samples of a drift
        self._stations = 1 + min(max(least // 12, 2 * (table.failures - 1)), 96)

    def search(self, integrate: bool) -> Found:
        table, target = self.table, self.target
        span, failure = table.evenly(self._stations)
        rows = table.between(self.clouds, span, failure)
        tops = self._along(rows, samples := self._sampled(rows))
        found = span[tops.line], failure[tops.line], tops
        if not table.single.all():
            found = self._crests(*found, self._swept(span, failure, samples[:, :, 1:, 0]))
        span, failure, tops = found
        kept = relevant(Peaks(np.arange(len(span)), tops.position, tops.value), target)
        span, failure = span[kept.line], failure[kept.line]
        if integrate:
            return self._integral_nodes(Peaks(span, failure, kept.value))
        tops = Peaks(np.arange(len(span)), kept.position, kept.value)
        sites = table.sites(span, failure, tops.position, target.index)
        return Found.at(sites, tops.value, self._headings(tops, span, failure))

    def _sampled(self, rows: np.ndarray) -> np.ndarray:
        samples = resampler(self.table.steps, self._gaps) @ rows.reshape(*rows.shape[:2], -1)
        return samples.reshape(*samples.shape[:2], *rows.shape[2:])

    def _along(self, rows: np.ndarray, samples: np.ndarray) -> Peaks:
        """The peaks along these drifts."""
        values = self.target.violations(samples)
        line, index = peaks.highest(values, 1 + rows.shape[1] // 4)
        times, place = self.table.times((index / self._gaps) ** 2)
        patches = rows[line[:, None], times][:, None]
        _, place, value = climbed(self.target, patches, (place, self._step(index / self._gaps)))
        return Peaks(line, (times[:, 0] + place) / self.table.steps, value)

    def _step(self, root: np.ndarray) -> np.ndarray:
        """From one sample to the next, in entries of the table."""
        return (2 * root + 1 / self._gaps) * (self.table.steps / self._gaps)

    def _swept(self, span: np.ndarray, failure: np.ndarray, y: np.ndarray) -> Seeds:
        """Where a burn sweeps the drifts past the set's centre between two stations, which both miss it."""
        start, chord = y[:-1], y[1:] - y[:-1]
        length, toward, far = (
            np.einsum("...i,...i", *pair) for pair in ((chord, chord), (start, chord), (start, start))
        )
        share = -toward / (length + 1e-300)
        nearest = far + share * toward
        is_swept = (share > 0) & (share < 1) & (nearest < length) & (failure[1:] > 0)[:, None]
        line, index = (
            peaks.highest(np.where(is_swept, -nearest, -np.inf), 3) if is_swept.any() else (span[:0],) * 2
        )
        return (
            span[line],
            failure[line] + share[line, index] / (self._stations - 1),
            (index / self._gaps) ** 2,
        )

    def _crests(
        self, span: np.ndarray, failure: np.ndarray, tops: Peaks, swept: Seeds
    ) -> tuple[np.ndarray, np.ndarray, Peaks]:
        """From the peaks at the stations, the span, failure time and peak of each ridge's crests.

        A highest peak answers for the failures up to the next stations. An optimiser flattens the worst
        ridge, so near zero any other may hide a crest too, among the failures that are nearest to it.
        """
        table, target, gap = self.table, self.target, 1 / (self._stations - 1)
        single, beside = table.single[span], self._neighbours(tops, failure) - tops.value
        is_highest, bend = ~(beside > 0).any(0), np.abs(np.where(beside == beside, beside, 0).sum(0))
        may_hide = (tops.value + bend > -3 * target.precision) & (tops.value < target.shallow)
        own, seeds = (is_highest | may_hide) & ~single, (span, failure, tops.position)
        spans, start, position = (
            np.concatenate([one[own], more]) for one, more in zip(seeds, swept, strict=True)
        )
        is_highest = np.concatenate([is_highest[own], swept[0] >= 0])

        reach, scale = np.where(is_highest, gap, gap / 2), table.failures - 1
        (lines, across), (times, along) = table.lines(spans, start), table.times(position)
        low, high = across - scale * np.minimum(reach, start), across + scale * np.minimum(reach, 1 - start)
        patches, step = self.clouds[lines[:, :, None], times[:, None]], self._step(np.sqrt(position))
        place, along, value = climbed(target, patches, (along, step), (across, low, high))
        crest = (start + (place - across) / scale).round(12).clip(0, 1)

        # A ridge that rises to the end of a peak's part goes on in the next.
        kept = is_highest | ((low < place) & (place < high)) | (crest == 0) | (crest == 1)
        found = zip(
            (*seeds, tops.value), (spans, crest, (times[:, 0] + along) / table.steps, value), strict=True
        )
        span, failure, position, value = (np.concatenate([one[single], more[kept]]) for one, more in found)
        return span, failure, Peaks(span, position, value)

    def _neighbours(self, tops: Peaks, failure: np.ndarray) -> np.ndarray:
        """The value of each peak's ridge at the station before and the one after, or else NaN."""
        keys = 4 * tops.line + np.sqrt(tops.position)
        order = keys.argsort()
        wanted = keys + [[-4], [4]]
        nearby = order.take(keys[order].searchsorted(wanted) - [[[1]], [[0]]], mode="clip")
        misses = np.abs(keys[nearby] - wanted)
        nearest = np.where(misses[0] < misses[1], nearby[0], nearby[1])
        exists = (misses.min(0) < 3 / self._gaps) & [failure > 0, failure < 1]
        return np.where(exists, tops.value[nearest], np.nan)

    def _integral_nodes(self, crests: Peaks) -> Found:
        table, target = self.table, self.target
        span, failure, weight = peaks.quadrature(crests, len(table.spans), 5, 3)
        kept, weight = ~table.single[span] | (failure == 0), np.where(table.single[span], 1, weight)
        span, failure, weight = span[kept], failure[kept], weight[kept]
        rows = table.between(self.clouds, span, failure)
        tops = relevant(self._along(rows, self._sampled(rows)), target)
        roots = Peaks(tops.line, np.sqrt(tops.position), tops.value)
        line, root, share = peaks.quadrature(roots, len(span), (self._gaps + 1) // 2, 6)
        span, failure = span[line], failure[line]
        stretch = 2 * np.maximum(root, share / 2)  # the derivative of time by its root, kept above zero
        weight = weight[line] * stretch * share * interval_shares(table.leg, table.spans)[span]
        values = target.violations(table.at(rows, line, root**2))
        return integrand(table.sites(span, failure, root**2, target.index), values, weight, span, target)

    def _headings(self, tops: Peaks, span: np.ndarray, failure: np.ndarray) -> np.ndarray:
        table, count, y = self.table, len(span), self.clouds[..., :1]
        if not count:
            return np.zeros((0, y.shape[2]))
        rows = table.between(y, span.repeat(3), (failure[:, None] + [-NUDGE, 0, NUDGE]).ravel())

        def clouds(line: np.ndarray, along: np.ndarray) -> np.ndarray:
            return table.at(rows, 3 * line.repeat(3) + 1, along.ravel()).reshape(count, 3, -1, 1)

        nearest = np.rint(tops.position * table.steps).astype(int)
        heading = headings(self.target, clouds, tops, rows[1::3, ..., 0], tops.line, nearest)
        # Where no drift passes by, it may be the failure time that sweeps the drifts past a corner.
        sweeping = ~heading.any(1) & (failure > 0) & (failure < 1) & (tops.value < self.target.shallow)
        if len(own := np.flatnonzero(sweeping)):
            heading[own] = table.at((rows[2::3] - rows[::3])[..., 0], own, tops.position[own])
        return heading
