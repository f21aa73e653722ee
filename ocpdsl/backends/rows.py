"""Write a mesh and its cuts as the rows of a `Program`."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from ocpdsl.backends.program import PENALTY, Group, Point, Program, Rank, Terms
from ocpdsl.compile import graph
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.compile.scales import Scales
from ocpdsl.compile.shapes import Kind, Sum
from ocpdsl.safety.cuts import Cuts
from ocpdsl.safety.search import Target
from ocpdsl.shooting.mesh import Grid
from ocpdsl.shooting.shot import Reading, Shot, Sites
from ocpdsl.shooting.tape import Accuracy

_SHARE = 0.2  # of a tolerance that the solver may use; the rest is for integration error
_LEAST_PANELS = 32  # of Simpson's rule in a phase, for a norm under an integral


@dataclass(frozen=True)
class Demands:
    """What is asked of the solver. Verification raises these when a plan falls short."""

    accuracy: Accuracy
    epsilon: float
    backoffs: np.ndarray  # for each condition, then each boundary row
    cost_size: float  # of the optimum, once an earlier solve has shown it
    penalty: float = PENALTY  # to begin with
    horizon: float = 1.0  # the share of each horizon of passive safety that is imposed
    rough: bool = False  # only a start for the next solve is wanted
    rounding: float = 0.0  # of kinks in the dynamics, as a share of the controls' scales
    samples: int = 96  # of a phase, at least, in the search for worst instants


class RowWriter:
    def __init__(
        self, shot: Shot, cuts: list[Cuts], scales: Scales, demands: Demands, as_published: bool
    ) -> None:
        self.shot, self.mesh, self.compiled = shot, shot.mesh, shot.mesh.compiled
        self.scales, self.demands, self.as_published = scales, demands, as_published
        self.groups: list[Group] = []
        self.cut_rows: list[np.ndarray] = []
        self._places: list[tuple[Reading, np.ndarray]] = []
        self._rows: list[np.ndarray] = []  # scale, allowance, equality, rank, provisional
        self._terms: list[np.ndarray] = []  # row, kind, size
        self._links: list[
            tuple[np.ndarray, ...]
        ] = []  # entry, raw value, coefficient; arguments count down from -1
        self._offsets: list[tuple[np.ndarray, ...]] = []
        self._bundled: list[tuple[np.ndarray, np.ndarray]] = []
        self._row_count = self._argument_count = 0

        by_phase = [
            [one for one in cuts if one.target.condition.phase == grid.phase] for grid in self.mesh.grids
        ]
        self.cuts = [one for own in by_phase for one in own]
        rules = [_quadrature(self.compiled, grid) for grid in self.mesh.grids]
        lists = [
            [sites for sites, _ in rule] + [one.sites for one in own]
            for rule, own in zip(rules, by_phase, strict=True)
        ]
        distinct = [_distinct(parts) for parts in lists]
        self.sites = [sites for sites, _ in distinct]
        self.readings = [leg.read(sites) for leg, sites in zip(shot.legs, self.sites, strict=True)]

        self._raw = self.mesh.size + self.mesh.boundary.values.outputs
        self._boundary_rows()
        for grid, reading, rule, own, (_, places) in zip(
            self.mesh.grids, self.readings, rules, by_phase, distinct, strict=True
        ):
            ends = self._take((len(grid.starts), grid.frame.size))
            outputs = self._take(reading.values.shape)
            self._dynamics(grid, ends)
            for (row, kind, _), columns, (_, weights), at in zip(
                grid.stage.convex_integrands, grid.readout.terms, rule, places, strict=False
            ):
                arguments = self._add_terms(np.full(len(at), row), kind, columns.stop - columns.start)
                self._link(arguments, outputs[at, columns], weights[:, None])
            for one, at in zip(own, places[len(rule) :], strict=True):
                self._places.append((reading, at))
                self._cuts(one, reading, at, outputs[at, one.target.columns])

    def tangle(self) -> float:
        return max(
            (
                one.tangle(*place, self.scales.sizes[one.target.index])
                for one, place in zip(self.cuts, self._places, strict=True)
            ),
            default=0.0,
        )

    def point(self) -> Point:
        scales, allowances, equalities, ranks, provisional = np.concatenate(self._rows, axis=1)
        terms = Terms(*np.concatenate([np.zeros((3, 0), dtype=int), *self._terms], axis=1))
        bundles = np.arange(self._row_count)
        for rows, intervals in self._bundled:
            _, first, same = np.unique(intervals, return_index=True, return_inverse=True)
            bundles[rows] = rows[first[same]]
        divisors = np.concatenate([scales, scales[terms.rows[terms.owners]]])
        entry, raw, coefficient = map(np.concatenate, zip(*self._links, strict=True))
        shifted, offset = map(np.concatenate, zip(*self._offsets, strict=True))
        entry, shifted = (
            np.where(index < 0, self._row_count - 1 - index, index) for index in (entry, shifted)
        )
        used = coefficient != 0
        matrix = sparse.csr_array(
            ((coefficient / divisors[entry])[used], (entry[used], raw[used])),
            shape=(len(divisors), self._raw),
        )
        program = Program(
            self.mesh,
            self.scales,
            self.demands.accuracy,
            self.sites,
            matrix,
            np.bincount(shifted, offset, len(divisors)) / divisors,
            terms,
            scales,
            np.maximum(allowances / scales, 1e-12),
            equalities > 0,
            ranks,
            provisional > 0,
            np.unique(bundles, return_inverse=True)[1],
            self.groups,
        )
        return Point(program, self.shot, self.readings)

    def _boundary_rows(self) -> None:
        mesh, boundary, timeline = self.mesh, self.compiled.boundary, self.compiled.timeline
        decisions, first = self.shot.decisions, mesh.size
        for source in boundary.sources.tolist():
            stated, scale = boundary.rows[source], self.scales.rows[source]
            if source == 0:
                scale = np.clip(10 * self.demands.cost_size, 1e-6 * scale, scale)
            time = (
                np.nan
                if stated.instant is None
                else decisions[mesh.grids[stated.instant[0]].stage.anchors[-stated.instant[1]]]
            )
            allowance = _SHARE * self.scales.row_tolerances[source]
            row = self._add_rows(
                stated.name, stated.phase, time, scale, allowance, stated.equality, Rank.POINT
            )
            self._link(row, first + row, 1.0, self.demands.backoffs[len(self.compiled.conditions) + source])
        first += len(boundary.sources)
        for row, kind, size in boundary.terms:
            self._link(self._add_terms(np.array([row]), kind, size), first + np.arange(size), 1.0)
            first += size
        for before, after in zip(mesh.grids, mesh.grids[1:], strict=False):
            rows = self._continuity(after, after.states[:1], decisions[after.stage.anchors[:1]])
            self._link(
                rows, before.states[-1] if before.stage.jump is None else first + np.arange(rows.size), 1.0
            )
            first += 0 if before.stage.jump is None else rows.size
        for anchor, least, most, phase in timeline.gaps:
            scale = self.scales.points[phase, 0]
            for sign, gap in [(1, most)] if least == most else [(-1, least), (1, most)]:
                if np.isfinite(gap):
                    row = self._add_rows(
                        "duration", phase, decisions[anchor], scale, 1e-9 * scale, least == most, Rank.HARD
                    )
                    self._link(row, np.array([anchor, anchor - 1]), [sign, -sign])
                    self._offsets.append((row, np.array([-sign * gap])))

    def _dynamics(self, grid: Grid, ends: np.ndarray) -> None:
        states = self.compiled.layout.states
        times = grid.times(self.shot.decisions, np.flatnonzero(grid.slots == 0), 0.0)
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

    def _cuts(self, cuts: Cuts, reading: Reading, at: np.ndarray, outputs: np.ndarray) -> None:
        target, condition = cuts.target, cuts.target.condition
        scale, size = self.scales.conditions[target.index], self.scales.sizes[target.index]
        allowance, backoff = (
            _SHARE * self.scales.tolerances[target.index],
            self.demands.backoffs[target.index],
        )
        times = reading.grid.times(self.shot.decisions, cuts.sites.piece, cuts.sites.progress)
        normal, constant, offset = cuts.planes(reading, at, size)
        margin, weights = np.sum(normal * offset, 1), np.ones(len(at))
        if cuts.is_integral:
            weights = np.sqrt(cuts.fresh.weight)
            if target.in_state_space:
                weights /= np.linalg.norm(
                    np.einsum("pi,pij->pj", normal, target.split(target.cloud(reading, at))[2]), axis=1
                )
            present = weights * (np.sum(normal * reading.values[at, target.columns], 1) + constant + margin)
            entries, factors = self._integrals(target, reading.intervals[at], times, present)
            weights = weights * factors
        else:
            provisional = not isinstance(target.shape, Sum) or target.covariance is not None
            provisional |= reading.grid.frame.timed and bool(np.isfinite(condition.window).any())
            rank = Rank.PATH if condition.instant is None else Rank.POINT
            entries = self._add_rows(
                condition.name,
                condition.phase,
                times,
                scale,
                allowance,
                condition.equality,
                rank,
                provisional,
            )
            self.cut_rows.append(entries)
            if not condition.equality:
                self._bundled.append((entries, reading.intervals[at]))
        if not cuts.is_integral and isinstance(target.shape, Sum) and target.shape.terms:
            self._convex_cuts(
                target.shape, entries, outputs, reading.values[at, target.columns], offset, margin, backoff
            )
        else:
            self._link(entries[:, None], outputs, weights[:, None] * normal)
            self._offsets.append((entries, weights * (constant + margin + backoff)))
        if target.covariance is not None and self.compiled.timeline.gaps:
            lifted = np.zeros((len(at), reading.values.shape[1]))
            lifted[:, target.columns] = normal
            slopes = (
                condition.quantile * weights[:, None] * target.covariance.time_slopes(reading, at, lifted)
            )
            self._link(
                entries[:, None], self.mesh.anchors, slopes, -slopes * self.shot.decisions[self.mesh.anchors]
            )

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
        scale = self.scales.conditions[target.index]
        scale, allowance = (scale * size, 0.2 * limit**2) if self.as_published else (scale, 0.1 * limit)
        rows = self._add_rows(
            condition.name, condition.phase, times[first], scale, allowance, False, Rank.PATH, True
        )
        self.cut_rows.append(rows[interval])
        if self.as_published:  # the tangent of the sum of squares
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
        margin: np.ndarray,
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
        indices = self._raw + np.arange(np.prod(shape)).reshape(shape)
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
        table = np.array(
            np.broadcast_arrays(times, scale, allowance, equality, rank, provisional), dtype=float
        ).reshape(6, -1)
        rows = self._row_count + np.arange(table.shape[1])
        self._rows.append(table[1:])
        self.groups.append(Group(name, phase, rows, table[0]))
        self._row_count += len(rows)
        return rows

    def _add_terms(self, rows: np.ndarray, kind: Kind, size: int) -> np.ndarray:
        self._terms.append(np.array(np.broadcast_arrays(rows, kind.value, size)))
        arguments = -1 - self._argument_count - np.arange(len(rows) * size).reshape(len(rows), size)
        self._argument_count += arguments.size
        return arguments

    def _link(self, entries: np.ndarray, raw: np.ndarray, coefficients: Any, offsets: Any = None) -> None:
        linked = np.broadcast_arrays(entries, raw, np.asarray(coefficients, dtype=float))
        self._links.append(tuple(array.ravel() for array in linked))
        if offsets is not None:
            self._offsets.append((self._links[-1][0], np.broadcast_to(offsets, linked[0].shape).ravel()))


def _distinct(parts: list[Sites]) -> tuple[Sites, list[np.ndarray]]:
    """All sites, with those on the path that repeat merged, and where each part's are among them."""
    sites = Sites.join(parts)
    plain = (sites.drift < 0) & np.isnan(sites.time)
    keys = np.where(plain, 2.0 * sites.piece + sites.progress, -1.0 - np.arange(len(sites)))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return sites[first], np.split(places, np.cumsum([len(part) for part in parts])[:-1]) if parts else []


def _quadrature(compiled: Compiled, grid: Grid) -> list[tuple[Sites, np.ndarray]]:
    """For each norm or maximum under an integral, its sites and their weights."""
    panels = 1 if grid.stage.refinable else -(-_LEAST_PANELS // grid.count)
    simpson = np.where(np.arange(2 * panels + 1) % 2, 4.0, 2.0) - np.isin(
        np.arange(2 * panels + 1), [0, 2 * panels]
    )
    rules = []
    for _, _, arguments in grid.stage.convex_integrands:
        sites, weights = [], []
        for on, kick in {
            (tuple(on), kick) for on, kick in zip(grid.on.tolist(), grid.kicks.tolist(), strict=True)
        }:
            key = ("term", id(arguments), grid.stage.holds.tobytes(), on, kick)
            behaviour = compiled.derived(
                key, lambda f=arguments, o=on, k=kick: _behaviour(compiled, grid, f, np.array(o), k)
            )
            if behaviour != "zero":
                pieces = np.flatnonzero((grid.on == on).all(1) & (grid.kicks == kick))
                rule = simpson / (6 * panels) if behaviour == "changing" else np.ones(1)
                sites.append(Sites.at(pieces[:, None], np.linspace(0, 1, len(rule))))
                weights.append(np.tile(rule, len(pieces)))
        rules.append((Sites.join(sites), np.concatenate([np.zeros(0), *weights])))
    return rules


def _behaviour(compiled: Compiled, grid: Grid, arguments: ca.Function, on: np.ndarray, kick: bool) -> str:
    """Whether a term is "zero", "constant" or "changing" along a piece in which these controls are on."""
    layout, point = compiled.layout, ca.SX.sym("point", compiled.layout.size)
    mask = np.ones(layout.size)
    mask[layout.u] = on
    values = arguments(point * mask)
    uses = graph.depends(values, point)
    if values.is_zero() or (kick and not uses[layout.u][grid.stage.holds == HoldKind.IMPULSE].any()):
        return "zero"
    ramps = uses[0] or uses[layout.u][grid.frame.ramped].any()
    return "changing" if uses[layout.x].any() or (ramps and not kick) else "constant"
