"""The instants at which each condition is imposed, and how they follow the iterate."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.compile.sizes import Scales
from ocpdsl.dispersion.covariance import Covariance
from ocpdsl.geometry.shapes import Obstacle, Plane, Shape, violation
from ocpdsl.safety.drift_survey import DriftSurvey
from ocpdsl.safety.drift_table import DriftTable
from ocpdsl.safety.path_survey import PathSurvey
from ocpdsl.safety.search import Found, Spreads, Target
from ocpdsl.safety.spans import Spans, edges_of, spans_of
from ocpdsl.safety.treatments import Treatment
from ocpdsl.shooting.mesh import Grid
from ocpdsl.shooting.shot import Leg, Reading, Shot, Sites

_PATIENCE = 3  # refreshes that an unused cut is kept for
_OLD_ON_A_PATH, _OLD_ON_DRIFTS = 2, 8  # cuts that are kept for each peak: enough to surround it


@dataclass
class Cuts:
    """One part of one condition at some sites: first the fixed ones, then fresh peaks, then older ones."""

    target: Target
    sites: Sites
    fixed: int
    fresh: Found
    is_integral: bool  # the fresh ones are its nodes, and there are no others
    multipliers: np.ndarray
    idle: np.ndarray

    def penetration(self, reading: Reading, rows: np.ndarray, size: float) -> float:
        """How deep a nominal drift runs into the set, as a share of its size."""
        if self.target.condition.drift is None:
            return 0.0
        y = reading.values[rows, self.target.columns]
        return float(self.target.shape.violations(y[..., None]).max(initial=0) / size)

    def planes(
        self, reading: Reading, rows: np.ndarray, size: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cut's normal and constant, and the offset that takes its inner vector to its worst case."""
        target = self.target
        cloud = target.cloud(reading, rows)
        y, spread, _ = target.split(cloud)
        normal, constant = target.plane(cloud)
        if isinstance(target.shape, Obstacle):
            self._steer_round(target.shape, (normal, constant), y, size, uncertain=spread is not None)
        if spread is None:
            return normal, constant, np.zeros_like(y)
        pull = normal[:, None] @ spread
        sigma = np.sqrt(pull @ pull.swapaxes(1, 2))
        return normal, constant, (spread @ (pull / (sigma + 1e-300)).swapaxes(1, 2))[..., 0]

    def _steer_round(
        self, obstacle: Obstacle, planes: Plane, y: np.ndarray, size: float, uncertain: bool
    ) -> None:
        """Replace, in place, the planes that would push the path along itself and not round the obstacle."""
        normal, constant = planes
        depth = obstacle.violations(y[..., None])
        deep = depth > 0.1 * size
        passing = np.flatnonzero(self.fresh.heading.any(1))
        if uncertain:  # outside the set, the covariance's own plane is the better guide
            passing = passing[depth[self.fixed + passing] > 0]
        at, heading = self.fixed + passing, self.fresh.heading[passing]

        # An old cut that is now deep inside would push along the path, against the fresh one.
        stale = (np.arange(len(y)) >= self.fixed + len(self.fresh.sites)) & deep
        normal[stale], constant[stale] = 0.0, -size
        if not len(at):
            return
        side_normal, side_constant = obstacle.plane_along(y[at], heading)
        sideways = violation((side_normal, side_constant), y[at], None)
        short_detour = sideways < np.maximum(depth[at], 30 * depth[at]) + 1e-3 * size
        better = np.isfinite(sideways) & (deep[at] | short_detour)
        normal[at[better]], constant[at[better]] = side_normal[better], side_constant[better]

        # With no way round, stay on the near side.
        blocked = ~np.isfinite(sideways) & deep[at]
        forwards = heading[blocked] / np.linalg.norm(heading[blocked], axis=1)[:, None]
        normal[at[blocked]], constant[at[blocked]] = obstacle.plane(y[at[blocked]] - 2 * size * forwards)

    def remember(self, multipliers: np.ndarray, active: np.ndarray) -> None:
        self.multipliers, self.idle = multipliers, (self.idle + 1) * ~active

    def extended(self, sites: Sites, multipliers: np.ndarray, idle: np.ndarray) -> "Cuts":
        records = np.concatenate([self.multipliers, multipliers]), np.concatenate([self.idle, idle])
        return Cuts(
            self.target, Sites.join([self.sites, sites]), self.fixed, self.fresh, self.is_integral, *records
        )


class CutPool:
    """The cuts of every condition, carried from one iterate to the next."""

    def __init__(
        self, path: Treatment, samples: int, known: dict[tuple[int, int], Cuts], suggested: dict[int, Sites]
    ) -> None:
        self.path, self.samples = path, samples
        self.cuts = known  # by condition and part
        self.suggested = suggested  # by condition: places that verification found wanting
        self._places: dict[int, tuple[Spans, Sites]] = {}  # by condition, where they never move
        self._spreads = Spreads()  # of the paths
        self._tables: dict[tuple, DriftTable] = {}  # the latest of each kind

    def refresh(
        self, shot: Shot, covariance: Covariance | None, scales: Scales, drifts: bool, blur: float
    ) -> list[Cuts]:
        """`blur` is the share of a condition's scale to which its worst case need only be found."""
        conditions, old, self.cuts = shot.mesh.compiled.conditions, self.cuts, {}
        for leg in shot.legs:
            surveys: dict[bytes, PathSurvey] = {}
            for (index, part), columns in leg.grid.readout.parts.items():
                condition = conditions[index]
                spans, edges = self._places_of(index, leg, shot.decisions)
                if not len(spans) or (condition.drift and not drifts) or scales.idle[index]:
                    continue
                shape = condition.parts[part].shape
                chance = None if condition.probability is None else covariance
                precision = max(0.02 * scales.tolerances[index], blur * scales.conditions[index])
                reach = _reach(index, condition, shape, scales)
                target = Target(index, condition, shape, columns, chance, precision, reach)
                found = self._search(target, leg, spans, surveys)
                self.cuts[index, part] = self._renewed(
                    old.get((index, part)), target, leg, spans, edges, found
                )
        return [cuts for cuts in self.cuts.values() if len(cuts.sites)]

    def _places_of(self, index: int, leg: Leg, decisions: np.ndarray) -> tuple[Spans, Sites]:
        """Where a condition applies, and the edges at which it is always imposed."""
        if index in self._places:
            return self._places[index]
        condition, grid = leg.compiled.conditions[index], leg.grid
        spans = spans_of(condition, grid, decisions, not self.path.between_nodes)
        is_obstacle = isinstance(condition.stated.shape, Obstacle)
        places = spans, Sites.join([]) if is_obstacle else edges_of(condition, grid, spans)
        if np.isinf(condition.window).all() or not grid.frame.timed:
            self._places[index] = places
        return places

    def _renewed(
        self, old: Cuts | None, target: Target, leg: Leg, spans: Spans, edges: Sites, found: Found
    ) -> Cuts:
        condition, grid, count = target.condition, leg.grid, len(found.sites)
        if self._is_integral(target, grid):
            return Cuts(target, found.sites, 0, found, True, np.zeros(count), np.zeros(count))
        if old is not None and not count and 0 < old.fixed == len(old.sites) and target.index in self._places:
            cuts = Cuts(
                target, old.sites, old.fixed, found, False, old.multipliers, old.idle
            )  # the edges alone, as before
        else:
            cuts = _fresh_cuts(target, leg, edges, found)
            if old is not None and len(old.sites):
                cuts = _inheriting(cuts, old, grid, spans)
        if target.index in self.suggested:
            extra = self.suggested[target.index]
            extra = extra[~_among(extra, cuts.sites, grid, condition)]
            cuts = cuts.extended(extra, np.zeros(len(extra)), np.zeros(len(extra)))
        return cuts

    def _search(self, target: Target, leg: Leg, spans: Spans, surveys: dict[bytes, PathSurvey]) -> Found:
        if not self._needs_search(target, leg.grid):
            return Found.empty(target)
        integrate = self._is_integral(target, leg.grid)
        if target.condition.drift is not None:
            # A table over whole spans is too coarse for what only verification saw, so look closer there.
            closer = [spans.around(self.suggested[target.index])] if target.index in self.suggested else []
            tables = (
                self._table(leg, own, target, look) for look, own in enumerate([spans, *closer]) if len(own)
            )
            return Found.join([DriftSurvey(one, target, self.samples).search(integrate) for one in tables])
        key = spans.piece.tobytes() + spans.progress.tobytes()
        if key not in surveys:
            surveys[key] = PathSurvey(leg, spans, self.samples, self._spreads)
        return surveys[key].search(target, integrate)

    def _table(self, leg: Leg, spans: Spans, target: Target, look: int) -> DriftTable:
        """Conditions with one scope and one drift share a table, but not that of a closer look."""
        one, drift = target.condition, target.condition.drift
        assert drift is not None
        key = (
            one.phase,
            one.window,
            one.tied,
            one.instant,
            id(drift.rate),
            drift.horizon,
            look and target.index + 1,
        )
        known = self._tables.get(key)
        if known is None or known.leg is not leg:
            known = self._tables[key] = DriftTable(leg, spans, target, known)
        return known

    def _is_integral(self, target: Target, grid: Grid) -> bool:
        return self.path.by_integral and target.condition.instant is None and self._needs_search(target, grid)

    def _needs_search(self, target: Target, grid: Grid) -> bool:
        """Not at nodes alone, not for an equality, and not for a convex function of held controls."""
        condition = target.condition
        only_controls = not condition.uses[: grid.frame.layout.u.start].any()
        settled = condition.equality or condition.instant is not None or (only_controls and condition.affine)
        return isinstance(target.shape, Obstacle) or (self.path.between_nodes and not settled)


def _reach(index: int, condition: Condition, shape: Shape, scales: Scales) -> float:
    reach = 0.5 * scales.sizes[index] if isinstance(shape, Obstacle) else 0.01 * scales.conditions[index]
    return reach if condition.probability is None else max(reach, 0.05 * scales.conditions[index])


def _fresh_cuts(target: Target, leg: Leg, fixed: Sites, found: Found) -> Cuts:
    """Cuts at the fixed sites and the peaks, without any that repeat another or a bound."""
    condition, grid = target.condition, leg.grid
    if len(found.sites):
        keys = _keys(Sites.join([fixed, found.sites]), grid, condition)
        first = np.unique(keys, return_index=True)[1] - len(fixed)
        found = found[first[first >= 0]]
    if condition.is_bound or condition.equality:
        fixed = fixed[~_implied(condition, leg, fixed)]
    sites = Sites.join([fixed, found.sites])
    return Cuts(target, sites, len(fixed), found, False, np.zeros(len(sites)), np.zeros(len(sites)))


def _inheriting(cuts: Cuts, old: Cuts, grid: Grid, spans: Spans) -> Cuts:
    """With the old multipliers where sites coincide, and the other old cuts that were lately of most use.

    Those on either side of a peak keep it from slipping away. More than a few only slow the cone solver.
    """
    keys, old_keys = (_keys(one.sites, grid, cuts.target.condition) for one in (cuts, old))
    order = old_keys.argsort()
    match = order.take(old_keys[order].searchsorted(keys), mode="clip")
    is_same = old_keys[match] == keys
    cuts.multipliers[:] = old.multipliers[match] * is_same
    is_kept = (old.idle < _PATIENCE) & np.isnan(old.sites.time)
    is_kept[: old.fixed] = is_kept[match[is_same]] = False
    if not len(kept := np.flatnonzero(is_kept & _within(old.sites, spans))):
        return cuts
    kept = kept[np.lexsort((-np.abs(old.multipliers[kept]), old.sites.piece[kept]))]
    pieces, peaks = old.sites.piece[kept], np.bincount(cuts.fresh.sites.piece, minlength=len(grid.slots))
    most = _OLD_ON_A_PATH if cuts.target.condition.drift is None else _OLD_ON_DRIFTS
    kept = kept[np.arange(len(kept)) - pieces.searchsorted(pieces) < most * np.maximum(peaks[pieces], 1)]
    return cuts.extended(old.sites[kept], old.multipliers[kept], old.idle[kept])


def _among(sites: Sites, others: Sites, grid: Grid, condition: Condition) -> np.ndarray:
    return np.isin(_keys(sites, grid, condition), _keys(others, grid, condition))


def _keys(sites: Sites, grid: Grid, condition: Condition) -> np.ndarray:
    """Equal for sites that are as good as the same. A state at a piece's end is the next one's start."""
    progress = np.rint(sites.progress * 20_000)
    joined = not condition.uses[grid.frame.layout.u].any() and condition.drift is None
    return (sites.piece * (20_000 + (not joined)) + progress) * 2**18 + np.rint(sites.along * 200_000)


def _implied(condition: Condition, leg: Leg, sites: Sites) -> np.ndarray:
    """Sites where the bounds on the decisions already settle the condition."""
    grid, layout = leg.grid, leg.compiled.layout
    first = (sites.piece == 0) & (sites.progress == 0)
    last = (sites.piece == len(grid.slots) - 1) & (sites.progress == 1)
    if condition.is_bound:
        return last | ((grid.slots[sites.piece] == 0) & (sites.progress == 0))
    if not condition.equality or condition.uses[layout.u.start : layout.v.stop].any():
        return np.zeros(len(sites), dtype=bool)
    # A repeated equality would make the constraints dependent.
    given = ~np.isnan(leg.compiled.boundary_values(grid.parameters)[:, condition.uses[layout.x]]).any(1)
    return (first & given[0] & (grid.phase == 0)) | (
        last & given[1] & (grid.phase == len(leg.compiled.stages) - 1)
    )


def _within(sites: Sites, spans: Spans) -> np.ndarray:
    """A window moves over the mesh when times are free, and can leave old cuts behind."""
    span = np.minimum(np.searchsorted(spans.piece, sites.piece), len(spans) - 1)
    low, high = spans.progress[span].T
    return (
        (spans.piece[span] == sites.piece)
        & (low <= sites.progress)
        & (np.maximum(sites.progress, sites.until) <= high)
    )
