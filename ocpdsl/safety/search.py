"""What a search for the worst instants of a condition is about, what it finds, and its shared steps."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.geometry.shapes import NO_FORMULA, Formula, Obstacle, Plane, Shape, violation
from ocpdsl.safety import peaks
from ocpdsl.safety.peaks import Peaks
from ocpdsl.safety.spans import Spans
from ocpdsl.shooting.shot import Leg, Reading, Sites

NUDGE = 1e-5  # of a position in [0, 1], for a direction of travel by differences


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

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def quantile(self) -> float:
        return 0.0 if self.covariance is None else self.covariance.quantiles[self.index]

    @property
    def aim(self) -> peaks.Aim:
        return peaks.Aim(self.precision, -self.reach, self.shallow)

    @property
    def shallow(self) -> float:
        """A violation below this is a graze, not a passage through the set."""
        return 0.2 * self.reach

    def cloud(self, reading: Reading, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """For each site: the inner vector as a column, then its spread, then any metric of its own."""
        values = reading.values[rows, self.columns, None]
        if self.covariance is None:
            return values
        layers = [values, self.quantile * self.covariance.spread(reading, self.columns, rows)]
        if self.in_state_space:
            layers.append(self.covariance.drift_slopes(reading, self.columns, rows))
        return np.concatenate(layers, axis=2)

    @cached_property
    def in_state_space(self) -> bool:
        """Whether the plane is the paper's: from the Euclidean distance to the backward reachable set."""
        return bool(self.covariance and self.covariance.stochastics.state_distance and self.condition.drift)

    def split(self, cloud: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """The inner vectors, their spreads, and the metrics in which distance is measured."""
        if self.covariance is None:
            return cloud[:, :, 0], None, None
        if not self.in_state_space:
            return cloud[:, :, 0], cloud[:, :, 1:], cloud[:, :, 1:]
        states = self.covariance.layout.states
        return cloud[:, :, 0], cloud[:, :, 1:-states], cloud[:, :, -states:]

    def plane(self, cloud: np.ndarray) -> Plane:
        y, spread, metric = self.split(cloud)
        if isinstance(self.shape, Obstacle) and spread is not None and not self.in_state_space:
            return self.shape.widest_plane(y, spread)
        return self.shape.plane(y, metric)

    def formula(self, columns: int) -> Formula:
        return NO_FORMULA if self.in_state_space else self.shape.formula(columns)

    def violations(self, cloud: np.ndarray) -> np.ndarray:
        """Of clouds that are stacked in any shape."""
        flat = cloud.reshape(-1, *cloud.shape[-2:])
        if not self.in_state_space:
            return self.shape.violations(flat).reshape(cloud.shape[:-2])
        y, spread, metric = self.split(flat)
        return violation(self.shape.plane(y, metric), y, spread).reshape(cloud.shape[:-2])


class Spreads:
    """A survey's clouds, which borrow the last spread while the closed loop stays as it was.

    Spreads are the dear part of a survey, and one that is off by a share e misses only about e^2 of a peak.
    """

    def __init__(self) -> None:
        self._known: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}  # the factors that gave each cloud

    def cloud(self, target: Target, reading: Reading) -> np.ndarray:
        """Of a reading whose sites depend on nothing but their number, unless times are free."""
        if target.covariance is None or reading.grid.frame.timed or not target.condition.affine:
            return target.cloud(reading)
        key, factors = (
            (target.index, target.columns.start, len(reading.nodes)),
            target.covariance.factors[reading.grid.phase],
        )
        if key in self._known:
            before, cloud = self._known[key]
            change, size = (np.einsum("pij,pij->pi", one, one) for one in (factors - before, factors))
            if (change <= target.precision / target.reach * size).all():
                cloud[..., 0] = reading.values[:, target.columns]
                return cloud
        self._known[key] = factors, target.cloud(reading)
        return self._known[key][1]


@dataclass(frozen=True)
class Found:
    """Sites at which a condition is violated, or nearly so."""

    sites: Sites
    violation: np.ndarray
    heading: np.ndarray  # the direction of travel at a peak on the way past an obstacle, or zero
    weight: np.ndarray  # in an integral over the interval

    @staticmethod
    def at(
        sites: Sites, violation: np.ndarray, heading: np.ndarray, weight: np.ndarray | float = 0.0
    ) -> "Found":
        return Found(sites, violation, heading, weight + np.zeros(len(sites)))

    @staticmethod
    def empty(target: Target) -> "Found":
        return Found.at(Sites.join([]), np.zeros(0), np.zeros((0, target.width)))

    @staticmethod
    def join(parts: "list[Found]") -> "Found":
        if len(parts) == 1:
            return parts[0]
        arrays = (np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Found)[1:])
        return Found(Sites.join([part.sites for part in parts]), *arrays)

    def __getitem__(self, which: np.ndarray) -> "Found":
        return Found(*(values[which] for values in vars(self).values()))


def relevant(tops: Peaks, target: Target) -> Peaks:
    """Those within reach. An obstacle also keeps its nearest, so that no step jumps into it blindly."""
    nearest = isinstance(target.shape, Obstacle) & (tops.value == tops.value.max(initial=-np.inf))
    return tops[(tops.value > -target.reach) | nearest]


def headings(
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
    around = np.clip(tops.position[:, None] + [-NUDGE, 0, NUDGE], 0, 1)
    before, here, after = clouds(tops.line, around)[..., 0].swapaxes(0, 1)
    flat, index = samples.reshape(-1, samples.shape[2]), np.arange(samples.shape[1])
    clear = (target.shape.violations(flat[..., None]) < 0).reshape(samples.shape[:2])[row]
    # The last clear sample before each peak, and the first one after it.
    earlier = index < np.maximum(nearest, 1)[:, None]
    later = index > np.minimum(nearest, index[-1] - 1)[:, None]
    entry = np.where(clear & earlier, index, -1).max(1)
    leaving = np.where(clear & later, index, len(index)).min(1)
    first, last = samples[row, entry], samples[row, np.minimum(leaving, index[-1])]
    chord = last - first
    between = (np.sum((here - first) * chord, 1) > 0) & (np.sum((last - here) * chord, 1) > 0)
    return (after - before) * ((entry >= 0) & (leaving < len(index)) & between)[:, None]


def interval_shares(leg: Leg, spans: Spans) -> np.ndarray:
    """Each span's share of its interval. An impulse or a lone instant counts as a whole one."""
    grid = leg.grid
    lengths = np.diff(grid.frame.edges(leg.tape.inputs[grid.intervals], grid.data), axis=0)[0]
    totals = np.bincount(grid.intervals, lengths)[grid.intervals]
    shares = (lengths / np.where(totals > 0, totals, 1))[spans.piece] * np.ptp(spans.progress, axis=1)
    return np.where(shares > 0, shares, 1.0)


def integrand(
    sites: Sites, values: np.ndarray, weight: np.ndarray, line: np.ndarray, target: Target
) -> Found:
    """The nodes that are violated, and on each line a few that are next to be."""
    order = np.lexsort((-values, line))
    rank = np.empty(len(order), dtype=int)
    rank[order] = np.arange(len(order)) - np.searchsorted(line[order], line[order])
    kept = (values > 0) | ((values > -target.reach) & (rank < 24))
    return Found.at(sites, values, np.zeros((len(sites), target.width)), weight)[kept]
