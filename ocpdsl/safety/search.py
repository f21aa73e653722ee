"""Find where a condition is worst: along each piece, or over the plane of failure time and drift time."""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from ocpdsl.compile.compiled import Condition, HoldKind
from ocpdsl.compile.shapes import Obstacle, Plane, Shape, violation
from ocpdsl.safety import peaks
from ocpdsl.safety.covariance import Covariance
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.spans import Spans
from ocpdsl.shooting.shot import Leg, Reading, Sites

_LEAST_STEPS, _MOST_STEPS = 10, 256  # of a drift in the table
_ORDER = 6
_COARSE = 3e3  # a search only places the cuts, so its drifts may be this much less accurate


@dataclass(frozen=True)
class Target:
    """One part of a condition, with what the search needs to judge it."""

    index: int
    condition: Condition
    shape: Shape
    columns: slice  # of the phase's readout
    covariance: Covariance | None  # for a chance constraint
    precision: float
    reach: float  # how far from active a peak is still worth a cut

    def cloud(self, reading: Reading, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """For each site: the inner vector as a column, then its spread, then any metric of its own."""
        layers = [reading.values[rows][:, self.columns, None]]
        if self.covariance is not None:
            layers.append(self.condition.quantile * self.covariance.spread(reading, self.columns, rows))
            if self.in_state_space:
                layers.append(self.covariance.drift_slopes(reading, self.columns, rows))
        return np.concatenate(layers, axis=2)

    @property
    def in_state_space(self) -> bool:
        """Whether the plane is the paper's: from the Euclidean distance to the backward reachable set."""
        return bool(self.covariance and self.covariance.stochastics.state_distance and self.condition.drift)

    def split(self, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        if self.covariance is None:
            return cloud[:, :, 0], None, None
        if not self.in_state_space:
            return cloud[:, :, 0], cloud[:, :, 1:], cloud[:, :, 1:]
        states = self.covariance.layout.states
        return cloud[:, :, 0], cloud[:, :, 1:-states], cloud[:, :, -states:]

    def plane(self, cloud: np.ndarray) -> Plane:
        y, _, metric = self.split(cloud)
        return self.shape.plane(y, metric)

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        return violation(self.plane(cloud), *self.split(cloud)[:2])


@dataclass(frozen=True)
class Found:
    sites: Sites
    violation: np.ndarray
    heading: (
        np.ndarray
    )  # the direction of travel where the site is a peak on the way past an obstacle, or zero
    weight: np.ndarray  # in an integral over the interval

    @staticmethod
    def at(
        sites: Sites, violation: np.ndarray, heading: np.ndarray, weight: np.ndarray | float = 0.0
    ) -> "Found":
        return Found(sites, violation, heading, weight + np.zeros(len(sites)))

    @staticmethod
    def empty(target: Target) -> "Found":
        return Found.at(
            Sites.join([]), np.zeros(0), np.zeros((0, target.columns.stop - target.columns.start))
        )

    @staticmethod
    def join(parts: "list[Found]") -> "Found":
        arrays = (np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Found)[1:])
        return Found(Sites.join([part.sites for part in parts]), *arrays)

    def __getitem__(self, which: np.ndarray) -> "Found":
        return Found(*(getattr(self, one.name)[which] for one in fields(Found)))


class PathSurvey:
    """Samples along spans of a leg, shared by all the conditions that have those spans."""

    def __init__(self, leg: Leg, spans: Spans, least: int) -> None:
        self.leg, self.spans = leg, spans
        wanted = max(leg.steps[spans.piece].max(), least // len(spans), 4)
        self.samples = (
            1 + int(min(wanted, max(4, 20_000 // len(spans)))) if np.ptp(spans.progress, axis=1).any() else 1
        )
        self._reading = leg.read(spans.sites(np.arange(len(spans))[:, None], np.linspace(0, 1, self.samples)))

    def search(self, target: Target, integrate: bool) -> Found:
        def clouds(line: np.ndarray, position: np.ndarray) -> np.ndarray:
            return target.cloud(self.leg.read(self.spans.sites(line, position)))

        def lines(line: np.ndarray, position: np.ndarray) -> np.ndarray:
            return target.violations(clouds(line, position))

        cloud = target.cloud(self._reading)
        values = target.violations(cloud).reshape(len(self.spans), -1)
        # An impulse takes no time, so only its two ends are instants of the path.
        values[self.leg.grid.kicks[self.spans.piece], 1:-1] = np.nan
        is_obstacle = isinstance(target.shape, Obstacle)
        if (
            not is_obstacle
            and np.nanmax(values, initial=-np.inf) + np.nanmax(np.abs(np.diff(values)), initial=0)
            < -target.reach
        ):
            return Found.empty(target)
        tops = peaks.find(lines, values, target.precision, -target.reach, 1 + self.samples // 4)
        tops = _relevant(tops, target)
        if integrate:
            line, position, weight = peaks.quadrature(tops, len(values), self.samples, 8)
            sites = self.spans.sites(line, position)
            return _integrand(
                sites, lines(line, position), weight * _shares(self.leg, self.spans)[line], line, target
            )
        heading = np.zeros((len(tops.line), cloud.shape[1]))
        if is_obstacle:
            nearest = (tops.line * self.samples + np.rint(tops.position * (self.samples - 1))).astype(int)
            crest = _is_crest(values.ravel(), nearest, tops)
            heading = (
                _headings(target, clouds, tops, cloud[None, :, :, 0], 0 * nearest, nearest) * crest[:, None]
            )
            # The rest of a passage through the set would only be pushed along the path.
            kept = crest | (tops.value < 0.2 * target.reach)
            tops, heading = tops[kept], heading[kept]
        return Found.at(self.spans.sites(tops.line, tops.position), tops.value, heading)


class DriftSurvey:
    """A table of drifts from spans of a leg, interpolated between its entries.

    While nothing acts, every drift lies on one curve, so a coast has a single, longer drift.
    """

    def __init__(self, leg: Leg, spans: Spans, target: Target, single: bool, least: int) -> None:
        self.leg, self.spans, self.target, self.single = leg, spans, target, single
        index, steps = np.arange(len(spans)), _LEAST_STEPS
        failures = 1 if single else int(np.clip(leg.steps[spans.piece].max() + 1, 4, 33))
        coarse = replace(leg.accuracy, tolerance=_COARSE * leg.accuracy.tolerance)
        # The integrator's own steps show how fine the table must be.
        while True:
            grid = np.meshgrid(
                index, np.linspace(0, 1, failures), np.linspace(0, 1, steps + 1), indexing="ij"
            )
            reading = leg.read(self._sites(*grid), replace(coarse, least_steps=steps))
            if reading.drift_steps <= 1.5 * steps or steps == _MOST_STEPS:
                break
            steps = min(reading.drift_steps, _MOST_STEPS)
        cloud = target.cloud(reading)
        self.table = cloud.reshape(*grid[0].shape, *cloud.shape[1:])
        # Enough failure times that a drift cannot jump the set from one to the next.
        gaps = np.abs(target.violations(self.table[:, failures // 2].reshape(-1, *cloud.shape[1:]))).reshape(
            len(index), -1
        )
        sweeps = np.linalg.norm(np.ptp(self.table[..., 0], axis=1), axis=-1)
        needed = 2 * np.nan_to_num(sweeps / (np.maximum(gaps - sweeps / 2, 0) + 2 * target.reach)).max()
        self.failures = (
            1 if single else int(np.clip(max(needed, min(least // 10, 12 * failures)), 2 * failures, 100)) + 1
        )
        # Distance and spread change fastest, in proportion, just after the failure. So a drift is searched
        # in the square root of its time.
        roots = np.linspace(0, 1, int(np.clip(least // 3, 2 * steps, 6 * steps)) + 1)
        self._resampler = _interpolate(np.eye(steps + 1)[None], np.zeros(len(roots), dtype=int), roots**2)

    def search(self, integrate: bool) -> Found:
        """The inner search is along each drift, and the outer one over the failure times."""
        target, count = self.target, len(self.table)

        def envelope(
            span: np.ndarray, failure: np.ndarray, sharpness: float = peaks.SHARPNESS / 10
        ) -> np.ndarray:
            worst = np.full(len(span), -np.inf)
            tops = self._along(span, failure, sharpness)[1]
            np.maximum.at(worst, tops.line, tops.value)
            return worst

        span, failure, weight = np.arange(count), np.zeros(count), np.ones(count)
        if not self.single:
            worst = envelope(
                np.repeat(span, self.failures), np.tile(np.linspace(0, 1, self.failures), count), 0.03
            )
            worst = worst.reshape(count, -1)
            if (
                worst.max() < 0.2 * target.reach
            ):  # fine detail only matters once the gross violations are gone
                worst = peaks.densified(envelope, worst, -0.02 * target.reach)
            crests = _relevant(peaks.find(envelope, worst, target.precision, -target.reach, 3), target)
            span, failure = crests.line, crests.position
            if integrate:
                span, failure, weight = peaks.quadrature(crests, count, 5, 3)
        rows, tops = self._along(span, failure, peaks.SHARPNESS)
        tops = _relevant(tops, target)
        if integrate:
            line, root, share = peaks.quadrature(tops, len(span), len(self._resampler) // 2, 6)
            weight = (
                weight[line]
                * 2
                * np.maximum(root, share / 2)
                * share
                * _shares(self.leg, self.spans)[span[line]]
            )
            values = target.violations(_interpolate(rows, line, root**2))
            return _integrand(
                self._sites(span[line], failure[line], root**2), values, weight, span[line], target
            )
        tops.position = tops.position**2
        nearest = np.rint(tops.position * (rows.shape[1] - 1)).astype(int)
        heading = _headings(
            target, lambda line, at: _interpolate(rows, line, at), tops, rows[..., 0], tops.line, nearest
        )
        # Where no drift passes by, it may be the failure time that sweeps the drifts past a corner.
        span, failure = span[tops.line], failure[tops.line]
        sweeping = np.flatnonzero(
            ~heading.any(1) & (failure > 0) & (failure < 1) & (tops.value < 0.2 * target.reach)
        )
        for sign in (1, -1) if len(sweeping) else ():
            beside = _interpolate(self.table[..., 0], span[sweeping], failure[sweeping] + sign * 1e-5)
            heading[sweeping] += sign * _interpolate(
                beside, np.arange(len(sweeping)), tops.position[sweeping]
            )
        sites = self._sites(span, failure, tops.position)
        return Found.at(sites, tops.value, heading)

    def _along(self, span: np.ndarray, failure: np.ndarray, sharpness: float) -> tuple[np.ndarray, Peaks]:
        """The drifts from these failures, and the peaks along them."""
        target, rows = self.target, _interpolate(self.table, span, failure)
        samples = self._resampler @ rows.reshape(*rows.shape[:2], self.table[0, 0, 0].size)
        values = target.violations(samples.reshape(-1, *rows.shape[2:])).reshape(samples.shape[:2])

        def lines(line: np.ndarray, root: np.ndarray) -> np.ndarray:
            return target.violations(_interpolate(rows, line, root**2))

        return rows, peaks.find(
            lines, values, target.precision, -target.reach, 1 + rows.shape[1] // 4, sharpness
        )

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
    """Lagrange interpolation through the nearest entries of the second axis, which is evenly spaced on [0, 1]."""
    last, order = table.shape[1] - 1, min(table.shape[1], _ORDER)
    first = np.clip(np.rint(position * last - (order - 1) / 2).astype(int), 0, last + 1 - order)
    weights = np.vander(position * last - first - (order - 1) / 2, order) @ _lagrange(order)
    entries = table[row[:, None], first[:, None] + np.arange(order)]
    return (weights[:, None] @ entries.reshape(len(row), order, table[0, 0].size)).reshape(
        len(row), *table.shape[2:]
    )


@cache
def _lagrange(order: int) -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(order) - (order - 1) / 2))


def _relevant(tops: Peaks, target: Target) -> Peaks:
    """Those within reach. An obstacle also keeps its nearest, so that no step jumps into it blindly."""
    nearest = isinstance(target.shape, Obstacle) & (tops.value == tops.value.max(initial=-np.inf))
    return tops[(tops.value > -target.reach) | nearest]


def _is_crest(values: np.ndarray, nearest: np.ndarray, tops: Peaks) -> np.ndarray:
    """Whether each peak of a span is one of the whole path, and not just the span's higher end."""
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), 2, constant_values=-np.inf)
    beyond = np.where(
        tops.position == 0, padded[nearest], np.where(tops.position == 1, padded[nearest + 4], -np.inf)
    )
    return tops.value >= beyond


def _headings(
    target: Target,
    clouds: peaks.Lines,
    tops: Peaks,
    samples: np.ndarray,
    row: np.ndarray,
    nearest: np.ndarray,
) -> np.ndarray:
    """The direction of travel at each peak where the path goes on past the obstacle, and zero elsewhere.

    A plane along that direction moves the path sideways. Any other would let it slide along itself, and
    put the collision at another instant.
    """
    if not len(nearest):
        return np.zeros((0, samples.shape[2]))
    around = np.clip(tops.position[:, None] + [-1e-5, 0, 1e-5], 0, 1)
    before, here, after = (
        clouds(np.repeat(tops.line, 3), around.ravel())[:, :, 0].reshape(len(around), 3, -1).swapaxes(0, 1)
    )
    flat, index = samples.reshape(-1, samples.shape[2]), np.arange(samples.shape[1])
    clear = (violation(target.shape.plane(flat), flat, None) < 0).reshape(samples.shape[:2])[row]
    entry = np.where(clear & (index < np.maximum(nearest, 1)[:, None]), index, -1).max(1)
    leaving = np.where(clear & (index > np.minimum(nearest, index[-1] - 1)[:, None]), index, len(index)).min(
        1
    )
    first, last = samples[row, entry], samples[row, np.minimum(leaving, index[-1])]
    between = (np.sum((here - first) * (last - first), 1) > 0) & (
        np.sum((last - here) * (last - first), 1) > 0
    )
    return (after - before) * ((entry >= 0) & (leaving < len(index)) & between)[:, None]


def _shares(leg: Leg, spans: Spans) -> np.ndarray:
    """Each span's share of its interval. An impulse or a lone instant counts as a whole one."""
    grid = leg.grid
    anchors = leg.tape.inputs[grid.intervals, -2:]
    clocks = grid.data[:, 3:6] - grid.data[:, 0:3]
    lengths = np.sum(clocks[:, :2] * anchors, 1) + clocks[:, 2]
    totals = np.bincount(grid.intervals, lengths)[grid.intervals]
    shares = (lengths / np.where(totals > 0, totals, 1))[spans.piece] * np.ptp(spans.progress, axis=1)
    return np.where(shares > 0, shares, 1.0)


def _integrand(
    sites: Sites, values: np.ndarray, weight: np.ndarray, line: np.ndarray, target: Target
) -> Found:
    """The nodes that are violated, and on each line a few that are next to be."""
    order = np.lexsort((-values, line))
    rank = np.empty(len(order), dtype=int)
    rank[order] = np.arange(len(order)) - np.searchsorted(line[order], line[order])
    kept = (values > 0) | ((values > -target.reach) & (rank < 24))
    return Found.at(
        sites, values, np.zeros((len(sites), target.columns.stop - target.columns.start)), weight
    )[kept]
