"""One mesh's problem as it evolves: scales, covariance and cuts follow the iterate between solver steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.records import Plan
from ocpdsl.safety.cuts import CutPool, Cuts
from ocpdsl.safety.treatments import Treatment
from ocpdsl.scaling import scales as scaling
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Shot, Sites
from ocpdsl.transcription.program import PENALTY, Point, Rank
from ocpdsl.transcription.rows import Demands, RowWriter
from ocpdsl.verification.verify import Shortfall

_SETTLING = 15  # refreshes in which the published iteration's scales may still change
DEEP = 0.6  # the depth of a drift in its set, as a share of the set's size, at which it has lost its way
_MOST_STEPS = 200  # integrator steps in one piece, beyond which its interval should be split


_COST_NOISE = 3e-9  # of a scaled cost, from the tolerances of the integrator and the cone solver
_MOST_INTERVALS = 500  # beyond which the integrator's effort no longer splits them


class Unevaluable(Exception):
    def __init__(self, name: str, time: float) -> None:
        self.name, self.time = name, time


class Transcription:
    """A `warm` plan is a solution, and not a mere guess. `earlier` lends its multipliers and cuts, and
    `shortfalls` the instants at which verification found a condition wanting."""

    def __init__(
        self,
        compiled: Compiled,
        plan: Plan,
        expectation: np.ndarray,
        path: Treatment,
        demands: Demands,
        warm: bool,
        earlier: "Transcription | None" = None,
        shortfalls: Sequence[Shortfall] = (),
    ) -> None:
        # Steps land on several instants of each brief event, so that error control cannot miss it.
        stops = sorted({time for event in demands.events for time in np.linspace(*event, 5).tolist()})
        demands = replace(
            demands, accuracy=replace(demands.accuracy, stops=tuple(stops), deadline=demands.deadline)
        )
        self.compiled, self.expectation, self.demands, self.warm = compiled, expectation, demands, warm
        self.mesh = Mesh(compiled, plan)
        self.decisions = self.mesh.pack(plan)
        if demands.keeps_time:
            self.mesh.low[self.mesh.anchors[-1]] = self.decisions[self.mesh.anchors[-1]]
        suggested = {
            one.index: self._sites_of(one)
            for one in shortfalls
            if len(one.times) and path.between_nodes and not path.by_integral
        }
        self.pool = CutPool(path, demands.samples, self._cuts_from(earlier), suggested)
        self.blur = 0.0  # of the latest refresh
        self._inside_for = 0  # refreshes with a drift deep in its set
        self.penetration = 0.0  # how deep a nominal drift runs into its set, as a share of the set's size
        self.costates: list[np.ndarray] | None = None  # unscaled multipliers of each phase's dynamics
        self._settled: np.ndarray | None = None  # and of the boundary rows
        self._grace = 0 if warm else 2  # refreshes before a guess's zeros are believed
        self.scales = scaling.measure(compiled, plan, expectation * (1 if warm else 10))
        for grid, sizes in zip(self.mesh.grids, self.scales.points, strict=True):
            grid.roundings[:] = demands.rounding * sizes[compiled.layout.u]
        self._measured_cost = np.nan
        if earlier is not None and earlier.costates is not None:
            self._inherit_multipliers(earlier)

    def optimality(self, point: Point) -> float:
        """The relative change of cost that counts as none. Provisional rows shift it at each refresh."""
        if self.demands.rough:
            return 3e-3
        has_drifts = any(condition.drift for condition in self.compiled.conditions)
        usual = 5e-7 if not point.program.provisional.any() else 1e-5 if has_drifts else 3e-6
        return max(usual, self.demands.optimality)

    def negligible(self, point: Point) -> float:
        """The change of the scaled cost that counts as none, given how much the cost varies over the plan."""
        size = np.clip(min(self.scales.cost, self.demands.cost_size) / point.program.row_scales[0], 1e-3, 1.0)
        return max(self.optimality(point) * float(size), _COST_NOISE)

    def refresh(self, point: Point | None = None, blur: float = 0.0) -> Point:
        """The program about a point, or about the stored decisions, with new cuts and margins.

        `blur` is the share of their scales to which conditions need only be searched and flown.
        """
        self.blur = blur = blur * any(condition.drift for condition in self.compiled.conditions)
        if point is not None:
            self.decisions = point.decisions
        self._grace -= 1
        if (
            point is not None
            and self._grace < 0
            and (not self.demands.as_published or self._grace > -_SETTLING)
            and self._scales_are_stale(point)
        ):
            self.scales = scaling.measure(self.compiled, self.mesh.unpack(self.decisions), self.expectation)
            self._measured_cost = point.cost
        shot = (
            Shot(self.mesh, self.decisions, self.scales, self.demands.accuracy)
            if point is None
            else point.shot
        )
        chance = any(condition.probability is not None for condition in self.compiled.conditions)
        covariance = self.covariance(shot) if chance or self.compiled.boundary.statistics else None
        cuts = self.pool.refresh(shot, covariance, self.scales, self.demands.drifts, blur)
        writer = RowWriter(shot, cuts, covariance, self.scales, self.demands, blur)
        point, self.penetration = writer.point(), writer.penetration()
        self._inside_for = self._inside_for + 1 if self.penetration > DEEP else 0
        for group in () if np.isfinite(point.rows).all() else point.program.groups:
            if (broken := ~np.isfinite(point.rows[group.rows])).any():
                raise Unevaluable(group.name, group.times[broken.argmax()])
        return point

    def covariance(self, shot: Shot) -> Covariance | None:
        stochastics = self.compiled.stochastics
        return None if stochastics is None else Covariance(shot, stochastics, self.demands.policy)

    def plan(self, point: Point) -> Plan:
        covariance = self.covariance(point.shot)
        return replace(self.mesh.unpack(point.decisions), gains=covariance.gains if covariance else None)

    def is_too_coarse(self, point: Point) -> bool:
        has_room = self.demands.may_refine and self.mesh.intervals < _MOST_INTERVALS
        return has_room and any(
            leg.grid.stage.refinable and leg.steps.max() > _MOST_STEPS for leg in point.shot.legs
        )

    def advance(self, point: Point, trial: Point, blur: float = 0.0) -> tuple[Point, float]:
        """Refresh at a trial, or part of the way there, and say how far. A step that sends drifts deep into
        a set would leave no hint of the way back, so it is cut short. Its cuts stay, to warn the next."""
        before, share = self.penetration, 1.0
        refreshed = self.refresh(trial, blur)
        while before < DEEP < self.penetration and share > 0.02:
            share *= 0.4
            refreshed = self.refresh(
                point.program.evaluate(point.decisions + share * (trial.decisions - point.decisions)), blur
            )
        return refreshed, share

    def is_feasible(self, point: Point) -> bool:
        if self.demands.rough:
            return bool(point.violations.max() < 1e-3)
        return point.excess <= 1 and not self.blur

    def is_stuck_in_a_set(self, patience: int) -> bool:
        """Under a low first penalty, drifts are meant to take their time."""
        return self._inside_for > patience * (1 if self.demands.penalty >= PENALTY else 4)

    def is_unbounded(self, point: Point) -> bool:
        return bool((np.abs(point.decisions) > 1e10 * self.mesh.spread(self.expectation)).any())

    def multipliers(self, point: Point) -> np.ndarray:
        """The last known multipliers, for the rows of a point."""
        program, raw = point.program, np.zeros(point.program.rows)
        if self._settled is not None:
            raw[: len(self._settled)] = self._settled
        for rows, costates in zip(self.dynamics_rows(point), self.costates or (), strict=False):
            raw[rows] = costates.ravel()
        for cuts, rows in point.program.cuts:
            raw[rows] = cuts.multipliers
        scaled = raw * program.row_scales / program.row_scales[0]
        scaled[0] = 1.0
        return scaled

    def remember(self, point: Point, multipliers: np.ndarray, active: np.ndarray) -> None:
        raw = multipliers * point.program.row_scales[0] / point.program.row_scales
        dynamics = self.dynamics_rows(point)
        self._settled = raw[: dynamics[0][0]]
        self.costates = [raw[rows].reshape(-1, self.compiled.layout.states) for rows in dynamics]
        sizes = np.abs(multipliers) * active
        for cuts, rows in point.program.cuts:
            own = sizes[rows]
            cuts.remember(raw[rows], own > 1e-3 * own.max())

    def _cuts_from(self, earlier: "Transcription | None") -> dict[tuple[int, int], Cuts]:
        if earlier is None or earlier.costates is None:
            return {}
        is_alike = earlier.mesh.size == self.mesh.size and earlier.demands.drifts == self.demands.drifts
        return earlier.pool.cuts if is_alike else {}

    def _sites_of(self, shortfall: Shortfall) -> Sites:
        """The places on the mesh of the instants that verification names."""
        condition = self.compiled.conditions[shortfall.index]
        grid = self.mesh.grids[condition.phase]
        pieces = np.flatnonzero(~grid.kicks)
        start, end = (grid.times(self.decisions, pieces, progress) for progress in (0.0, 1.0))
        which = np.clip(np.searchsorted(start, shortfall.times, side="right") - 1, 0, len(pieces) - 1)
        progress = np.clip((shortfall.times - start[which]) / np.maximum(end - start, 1e-300)[which], 0, 1)
        if condition.drift is None:
            return Sites.at(pieces[which], progress)
        along = np.clip((shortfall.drift_times - shortfall.times) / condition.drift.horizon, 0, 1)
        return Sites.at(pieces[which], progress, np.nan, shortfall.index, progress, along)

    def _inherit_multipliers(self, coarse: "Transcription") -> None:
        assert coarse.costates is not None
        self._settled, self.costates = coarse._settled, []
        for old, new, costates in zip(coarse.mesh.grids, self.mesh.grids, coarse.costates, strict=True):
            if old.count != new.count:
                costates = np.column_stack(
                    [np.interp(new.shares[:, 1], old.shares[:, 1], column) for column in costates.T]
                )
            self.costates.append(costates)

    def dynamics_rows(self, point: Point) -> list[np.ndarray]:
        ranks = point.program.ranks
        groups = [one.rows for one in point.program.groups if one.name == "dynamics"]
        return [rows for rows in groups if ranks[rows[0]] == Rank.DYNAMICS.value][-len(self.mesh.grids) :]

    def _scales_are_stale(self, point: Point) -> bool:
        plan, scales = self.mesh.unpack(self.decisions), self.scales
        ratio = scaling.point_sizes(self.compiled, plan, self.expectation) / scales.hinted
        drifted = not abs(point.cost - self._measured_cost) < 2 * self.scales.rows[0]
        return bool(drifted or ratio.max() > 2 or ratio.min() < 0.4)
