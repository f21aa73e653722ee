"""Write a mesh and its cuts as the rows of a `Program`."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ocpdsl.compile.sizes import Scales
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.dispersion.policy import Policy
from ocpdsl.dispersion.worst_norms import worst_norm
from ocpdsl.geometry.shapes import Kind, Sum
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.safety.cuts import Cuts
from ocpdsl.safety.search import Target
from ocpdsl.shooting.mesh import Grid
from ocpdsl.shooting.shot import Leg, Reading, Shot, Sites, tabled
from ocpdsl.shooting.tape import Accuracy
from ocpdsl.transcription.program import PENALTY, Group, Point, Program, Rank, Terms
from ocpdsl.transcription.quadrature import Rule, rules_of

_NUDGE = 1e-5  # of a phase's duration, for a rate by differences
_PLAIN = Sum()
_SHARE = 0.2  # of a tolerance that the solver may use; the rest is for integration error
_DRIFT_SHARE = 0.5  # a drift's integration is held to a few hundredths of its tolerance


@dataclass(frozen=True)
class Demands:
    """What is asked of the solver. Verification raises these when a plan falls short."""

    accuracy: Accuracy
    epsilon: float
    backoffs: np.ndarray  # for each condition, then each boundary row
    cost_size: float  # of the optimum, once an earlier solve has shown it
    penalty: float = PENALTY  # to begin with
    drifts: bool = True  # passive safety is imposed
    keeps_time: bool = False  # the flight may not end before the starting plan does
    rough: bool = False  # only a start for the next solve is wanted
    interim: bool = False  # a finer mesh follows, so a violation only matters by what it does to the cost
    optimality: float = 0.0  # the relative change of cost that counts as none, if looser than usual
    rounding: float = 0.0  # of kinks in the dynamics, as a share of the controls' scales
    as_published: bool = False  # scales soon stay as they are, and integrals of violation are linearised
    may_refine: bool = False  # a backend may hand back a mesh that is too coarse
    policy: Policy = Policy()  # gains and margins that are tuned between solves
    events: tuple[tuple[float, float], ...] = ()  # the start and end of each brief feature of the dynamics
    deadline: float = np.inf  # by `time.perf_counter`; past it, integration raises `OutOfTime`
    samples: int = 96  # of a phase, at least, in the search for worst instants


class RowWriter:
    """An entry is a row or an argument of a term, and is a weighted sum of raw values plus an offset.

    Until the number of rows is known, the arguments are numbered downwards from -1.
    """

    def __init__(
        self,
        shot: Shot,
        cuts: list[Cuts],
        covariance: Covariance | None,
        scales: Scales,
        demands: Demands,
        blur: float,
    ) -> None:
        self.shot, self.mesh, self.compiled = shot, shot.mesh, shot.mesh.compiled
        self.covariance, self.scales, self.demands = covariance, scales, demands
        self.accuracy = replace(demands.accuracy, drift_tolerance=blur)
        self.groups: list[Group] = []
        self.cut_rows: list[np.ndarray] = []
        self._places: list[tuple[Reading, np.ndarray]] = []
        self._rows: list[np.ndarray] = []  # scale, allowance, equality, rank, provisional
        self._terms: list[np.ndarray] = []  # row, kind, size
        self._links: list[np.ndarray] = []  # entry, raw value, coefficient
        self._offsets: list[tuple[np.ndarray, ...]] = []  # entry, offset
        self._bundled: list[tuple[np.ndarray, np.ndarray]] = []
        self._row_count = self._argument_count = 0
        self.cuts: list[Cuts] = []
        self.sites: list[Sites] = []
        self.readings: list[Reading] = []

        self._raw: int = self.mesh.size + self.mesh.boundary.values.outputs
        self._boundary_rows()
        for leg in shot.legs:
            self._phase_rows(leg, [one for one in cuts if one.target.condition.phase == leg.grid.phase])

    def penetration(self) -> float:
        return max(
            (
                one.penetration(*place, self.scales.sizes[one.target.index])
                for one, place in zip(self.cuts, self._places, strict=True)
            ),
            default=0.0,
        )

    def point(self) -> Point:
        scales, allowances, equalities, ranks, provisional = np.concatenate(self._rows, axis=1)
        terms = Terms(*np.concatenate([np.zeros((3, 0), dtype=int), *self._terms], axis=1))
        divisors = np.concatenate([scales, scales[terms.rows[terms.owners]]])
        entry, raw, coefficient = np.concatenate(self._links, axis=1)
        shifted, offset = map(np.concatenate, zip(*self._offsets, strict=True))
        entry, shifted = (
            np.where(index < 0, self._row_count - 1 - index, index).astype(int) for index in (entry, shifted)
        )
        used = coefficient != 0
        links = Triplets(entry[used], raw[used].astype(int), (coefficient / divisors[entry])[used])
        program = Program(
            self.mesh,
            self.scales,
            self.accuracy,
            self.sites,
            links.where(links.rows.argsort(kind="stable")),
            self._raw,
            np.bincount(shifted, offset, len(divisors)) / divisors,
            terms,
            scales,
            np.maximum(allowances / scales, 1e-12),
            equalities > 0,
            ranks,
            provisional > 0,
            self._bundles(),
            self.groups,
            list(zip(self.cuts, self.cut_rows, strict=True)),
        )
        return Point(program, self.shot, self.readings)

    def _bundles(self) -> np.ndarray:
        """A number for each row, which the cuts of one inequality in one interval share."""
        leaders, width = np.arange(self._row_count), self._row_count + self.mesh.intervals
        for rows, intervals in self._bundled:
            leaders[rows] = (rows[0] + 1) * width + intervals
        return np.unique(leaders, return_inverse=True)[1]

    def _boundary_rows(self) -> None:
        """The raw values after the decisions: the stated rows, their terms' arguments, then the jumps."""
        boundary, first = self.compiled.boundary, self.mesh.size
        for source in boundary.sources.tolist():
            self._stated_row(source)
        first += len(boundary.sources)
        for row, kind, size in boundary.terms:
            self._link(self._add_terms(np.array([row]), kind, size), first + np.arange(size), 1.0)
            first += size
        for before, after in pairwise(self.mesh.grids):
            rows = self._continuity(after, after.states[:1], self.shot.decisions[after.stage.anchors[:1]])
            if before.stage.jump is None:
                self._link(rows, before.states[-1], 1.0)
            else:
                self._link(rows, first + np.arange(rows.size), 1.0)
                first += rows.size
        self._durations()

    def _stated_row(self, source: int) -> None:
        stated, scale = self.compiled.boundary.rows[source], self.scales.rows[source]
        if source == 0:  # the cost
            scale = np.clip(10 * self.demands.cost_size, 1e-6 * scale, scale)
        time = np.nan
        if stated.instant is not None:
            phase, end = stated.instant
            time = self.shot.decisions[self.mesh.grids[phase].stage.anchors[-end]]
        allowance = _SHARE * self.scales.row_tolerances[source]
        backoff = self.demands.backoffs[len(self.compiled.conditions) + source]
        row = self._add_rows(stated.name, stated.phase, time, scale, allowance, stated.equality, Rank.POINT)
        self._link(row, self.mesh.size + row, 1.0, backoff)

    def _durations(self) -> None:
        for anchor, least, most, phase in self.compiled.timeline.gaps:
            time, scale, exact = self.shot.decisions[anchor], self.scales.points[phase, 0], least == most
            for sign, gap in [(1, most)] if exact else [(-1, least), (1, most)]:
                if np.isfinite(gap):
                    row = self._add_rows("duration", phase, time, scale, 1e-9 * scale, exact, Rank.HARD)
                    self._link(row, np.array([anchor, anchor - 1]), [sign, -sign])
                    self._offsets.append((row, np.array([-sign * gap])))

    def _phase_rows(self, leg: Leg, cuts: list[Cuts]) -> None:
        """A phase's raw values are the ends of its intervals, then its readout at every site."""
        grid, rules = leg.grid, rules_of(self.compiled, leg.grid)
        sites, places = _distinct([sites for sites, _ in rules] + [one.sites for one in cuts])
        reading = leg.read(sites, self.accuracy)
        self.cuts += cuts
        self.sites.append(sites)
        self.readings.append(reading)
        self._dynamics(grid, self._take((len(grid.starts), grid.frame.size)))
        outputs = self._take(reading.values.shape)
        self._convex_integrands(reading, rules, places[: len(rules)], outputs)
        times = grid.times(self.shot.decisions, sites.piece, sites.progress)
        for one, at in zip(cuts, places[len(rules) :], strict=True):
            self._places.append((reading, at))
            self._cuts(one, reading, at, outputs[at, one.target.columns], times[at])

    def _convex_integrands(
        self, reading: Reading, rules: list[Rule], places: list[np.ndarray], outputs: np.ndarray
    ) -> None:
        grid, boundary = reading.grid, self.compiled.boundary
        for (row, kind, _), columns, (_, weights), at in zip(
            grid.stage.convex_integrands, grid.readout.terms, rules, places, strict=True
        ):
            size = columns.stop - columns.start
            is_mean = kind is Kind.NORM and boundary.rows[boundary.sources[row]].statistical
            arguments = self._add_terms(np.full(len(at), row), kind, size + is_mean)
            self._link(arguments[:, :size], outputs[at, columns], weights[:, None])
            if is_mean:  # the mean of |w| is at most sqrt(|nominal|^2 + trace)
                assert self.covariance is not None
                self._offsets.append(
                    (arguments[:, size], weights * self.covariance.scatter(reading, columns, at))
                )

    def _dynamics(self, grid: Grid, ends: np.ndarray) -> None:
        states = self.compiled.layout.states
        times = grid.times(self.shot.decisions, grid.pieces[0], 0.0)
        self._link(self._continuity(grid, grid.states[1:], times), ends[:, :states], 1.0)
        self._link(self.compiled.boundary.integrating, ends[:, states:], 1.0)

    def _continuity(self, grid: Grid, nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Rows for arriving at these nodes, still without the state that arrives."""
        scales = self.scales.points[grid.phase, self.compiled.layout.x]
        allowed = 10 * self.demands.accuracy.tolerance * scales
        rows = self._add_rows(
            "dynamics", grid.phase, times[:, None], scales, allowed, True, Rank.DYNAMICS
        ).reshape(nodes.shape)
        self._link(rows, nodes, -1.0)
        return rows

    def _cuts(
        self, cuts: Cuts, reading: Reading, at: np.ndarray, outputs: np.ndarray, times: np.ndarray
    ) -> None:
        target, shape = cuts.target, cuts.target.shape
        backoff, covariance = self.demands.backoffs[target.index], target.covariance
        is_steady = target.condition.tied is None and not (covariance and self.compiled.timeline.gaps)
        if shape == _PLAIN and is_steady and not cuts.is_integral:  # most are, and need no geometry
            if covariance is not None:
                backoff = backoff + target.quantile * covariance.deviations(reading)[at, target.columns.start]
            self._link(self._pointwise(target, reading, at, times), outputs[:, 0], 1.0, backoff)
            return
        y = reading.values[at, target.columns]
        normal, constant, offset = cuts.planes(reading, at, self.scales.sizes[target.index])
        margin = (normal * offset).sum(1)
        if cuts.is_integral:
            weights = _node_weights(cuts, reading, at, normal)
            present = weights * (np.sum(normal * y, 1) + constant + margin)
            entries, factors = self._integrals(target, reading.intervals[at], times, present)
            weights = weights * factors
        else:
            entries, weights = self._pointwise(target, reading, at, times), np.ones(len(at))
        is_norm = isinstance(shape, Sum) and [kind for kind, _ in shape.terms] == [Kind.NORM]
        if is_norm and not cuts.is_integral and offset.any():
            _, spread, _ = target.split(target.cloud(reading, at))
            assert spread is not None
            matrix, shift, margin = worst_norm(y, spread, normal)
            self._link(entries, outputs[:, 0], 1.0, margin + backoff)
            arguments = self._add_terms(entries, Kind.NORM, shift.shape[1])
            self._link(arguments[:, :, None], outputs[:, None, 1:], matrix)
            self._offsets.append((arguments.ravel(), shift.ravel()))
        elif not cuts.is_integral and isinstance(shape, Sum) and shape.terms:
            self._convex_cuts(shape, entries, outputs, y, offset, backoff)
        else:
            self._link(entries[:, None], outputs, weights[:, None] * normal)
            self._offsets.append((entries, weights * (constant + margin + backoff)))
        if target.condition.tied is not None:
            self._tied_edges(cuts, reading, at, entries, weights)
        if target.covariance is not None and self.compiled.timeline.gaps:
            # Free times change the spread too, so the margin is linearised in them.
            direction = np.zeros((len(at), reading.values.shape[1]))
            direction[:, target.columns] = normal
            deviation_slopes = target.covariance.time_slopes(reading, at, direction)
            slopes, anchors = (
                target.quantile * weights[:, None] * deviation_slopes,
                self.mesh.anchors,
            )
            self._link(entries[:, None], anchors, slopes, -slopes * self.shot.decisions[anchors])

    def _tied_edges(
        self, cuts: Cuts, reading: Reading, at: np.ndarray, entries: np.ndarray, weights: np.ndarray
    ) -> None:
        """A cut at a tied window's edge stays at its time, and its row follows the edge to first order."""
        target, anchors = cuts.target, self.shot.decisions[self.mesh.anchors]
        edges = np.flatnonzero(~np.isnan(cuts.sites.time))
        if not len(edges):
            return
        assert target.condition.tied is not None
        sites, leg = cuts.sites[edges], self.shot.legs[reading.grid.phase]
        nudge = _NUDGE * self.scales.points[reading.grid.phase, 0]
        later = target.cloud(leg.read(replace(sites, time=sites.time + nudge), self.accuracy))
        rates = (target.violations(later) - target.violations(target.cloud(reading, at[edges]))) / nudge
        window = self.compiled.window(target.condition, anchors, self.mesh.parameters)
        side = np.abs(sites.time[:, None] - window).argmin(1)
        slopes = (weights[edges] * rates)[:, None] * target.condition.tied.slopes[side]
        self._link(entries[edges, None], self.mesh.anchors, slopes, -slopes * anchors)

    def _pointwise(self, target: Target, reading: Reading, at: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row for each cut."""
        condition, scale = target.condition, self.scales.conditions[target.index]
        allowance = (_DRIFT_SHARE if condition.drift else _SHARE) * self.scales.tolerances[target.index]
        moving_window = reading.grid.frame.timed and bool(np.isfinite(condition.window).any())
        provisional = not isinstance(target.shape, Sum) or target.covariance is not None or moving_window
        rank = Rank.PATH if condition.instant is None else Rank.POINT
        rows = self._add_rows(
            condition.name, condition.phase, times, scale, allowance, condition.equality, rank, provisional
        )
        self.cut_rows.append(rows)
        if not condition.equality:
            self._bundled.append((rows, reading.intervals[at]))
        return rows

    def _integrals(
        self, target: Target, intervals: np.ndarray, times: np.ndarray, present: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row for each interval: the sum of squares of the positive weighted violations is at most
        epsilon times the squared size. Returns the entry that each one adds to, and a factor on it."""
        condition, size = target.condition, self.scales.sizes[target.index]
        _, first, interval, counts = np.unique(
            intervals, return_index=True, return_inverse=True, return_counts=True
        )
        limit, excess = np.sqrt(self.demands.epsilon) * size, np.maximum(present, 0)
        scale, allowance = self.scales.conditions[target.index], 0.1 * limit
        if self.demands.as_published:  # the penalty is on the very number that epsilon bounds
            scale, allowance = size**2, 0.2 * limit**2
        rows = self._add_rows(
            condition.name, condition.phase, times[first], scale, allowance, False, Rank.PATH, True
        )
        self.cut_rows.append(rows[interval])
        if self.demands.as_published:  # the tangent of the sum of squares
            self._offsets.append((rows, -np.bincount(interval, excess**2) - limit**2))
            return rows[interval], 2 * excess
        # Its square root is a cone, which needs no linearisation.
        self._offsets.append((rows, np.full(len(rows), -limit)))
        entries = np.empty(len(interval), dtype=int)
        arguments = [self._add_terms(rows[[n]], Kind.EXCESS, count)[0] for n, count in enumerate(counts)]
        entries[np.argsort(interval, kind="stable")] = np.concatenate(arguments)
        return entries, np.ones(len(interval))

    def _convex_cuts(
        self,
        shape: Sum,
        rows: np.ndarray,
        outputs: np.ndarray,
        y: np.ndarray,
        offset: np.ndarray,
        backoff: float,
    ) -> None:
        """Keep the terms exact, at the worst point of the spread. Near a norm's tip that point swings
        about, so there a plain margin takes its place."""
        if offset.any():
            plain, worst = (np.sum(shape.plane(point)[0] * point, 1) for point in (y, y + offset))
            steady = np.linalg.norm(offset[:, 1:], axis=1) < 0.5 * np.linalg.norm(y[:, 1:], axis=1)
            offset = np.where(steady[:, None], offset, np.outer(worst - plain, np.eye(y.shape[1])[0]))
        self._link(rows, outputs[:, 0], 1.0, offset[:, 0] + backoff)
        first = 1
        for kind, size in shape.terms:
            part = slice(first, first + size)
            self._link(self._add_terms(rows, kind, size), outputs[:, part], 1.0, offset[:, part])
            first += size

    def _take(self, shape: tuple[int, ...]) -> np.ndarray:
        """The indices of the next raw values."""
        indices = np.arange(self._raw, self._raw + math.prod(shape)).reshape(shape)
        self._raw += indices.size
        return indices

    def _add_rows(
        self,
        name: str,
        phase: int | None,
        times: Any,
        scale: Any,
        allowance: Any,
        equality: bool,
        rank: Rank,
        provisional: bool = False,
    ) -> np.ndarray:
        table = tabled(float, times, scale, allowance, equality, rank.value, provisional)
        rows = self._row_count + np.arange(table.shape[1])
        self._rows.append(table[1:])
        self.groups.append(Group(name, phase, rows, table[0]))
        self._row_count += len(rows)
        return rows

    def _add_terms(self, rows: np.ndarray, kind: Kind, size: int) -> np.ndarray:
        self._terms.append(tabled(int, rows, kind.value, size))
        arguments = -1 - self._argument_count - np.arange(len(rows) * size).reshape(len(rows), size)
        self._argument_count += arguments.size
        return arguments

    def _link(self, entries: np.ndarray, raw: np.ndarray, coefficients: Any, offsets: Any = None) -> None:
        table = tabled(float, entries, raw, coefficients, 0.0 if offsets is None else offsets)
        self._links.append(table[:3])
        if offsets is not None:
            self._offsets.append((table[0], table[3]))


def _node_weights(cuts: Cuts, reading: Reading, at: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The factor on each violation in an integral of their squares."""
    target, weights = cuts.target, np.sqrt(cuts.fresh.weight)
    if not target.in_state_space:
        return weights
    _, _, metric = target.split(target.cloud(reading, at))
    assert metric is not None
    return weights / np.linalg.norm(np.einsum("pi,pij->pj", normal, metric), axis=1)


def _distinct(parts: list[Sites]) -> tuple[Sites, list[np.ndarray]]:
    """All sites, with those on the path that repeat merged, and where each part's are among them."""
    sites = Sites.join(parts)
    plain = (sites.drift < 0) & np.isnan(sites.time)
    keys = np.where(plain, 2.0 * sites.piece + sites.progress, -1.0 - np.arange(len(sites)))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return sites[first], [places[a:b] for a, b in pairwise(accumulate(map(len, parts), initial=0))]
