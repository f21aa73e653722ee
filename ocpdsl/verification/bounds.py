"""Bound a condition on cells, and split them until its worst case is known.

Between the nodes of a cell the path stays within a known distance of the polygon through them. On that
polygon a convex condition is worst at a node, and one separating plane proves an obstacle clear at every
point. Interval arithmetic covers whatever a nonlinear expression does in between.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.compile.compiled import Compiled, Condition, Form
from ocpdsl.compile.noise import square_root
from ocpdsl.geometry.shapes import Obstacle, Plane, Sum, violation
from ocpdsl.kernels import graph
from ocpdsl.verification import chebyshev
from ocpdsl.verification.cells import Cells, Columns
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.intervals import Enclosure

_AXES = (1, 2)  # of the values of cells: failure nodes, and time nodes
_MOST_NODES = 4_000_000  # in the cells of one level
_MOST_LEVELS = 70
_TABLE_CELLS = 512  # at least, in a phase whose condition reads a lookup table


@dataclass
class Worst:
    """For each group of cells: the worst violation seen, where, and a bound on any that was not seen."""

    violation: np.ndarray
    bound: np.ndarray
    time: np.ndarray
    latest_loss: np.ndarray

    @staticmethod
    def unknown(groups: int) -> "Worst":
        return Worst(
            np.full(groups, -np.inf),
            np.full(groups, -np.inf),
            np.full(groups, np.nan),
            np.full(groups, np.nan),
        )


@dataclass(frozen=True)
class _Assessment:
    """What is known of the violation on each cell."""

    seen: np.ndarray  # a violation that the cell has
    node: np.ndarray  # where it has that one
    bound: np.ndarray  # on all its violations
    fixed: np.ndarray  # the part of the bound that no splitting removes
    axis: np.ndarray  # the one to split


@dataclass(frozen=True)
class _Departures:
    """How far each inner component may be from its polygon, on each cell."""

    by_axis: list[np.ndarray]
    fixed: np.ndarray  # from the polynomials' own error
    ceiling: np.ndarray | None  # the most that the component can be, where intervals say so


class _Inner:
    """A form's inner function, with enclosures of it and of its Jacobian unless it is affine."""

    def __init__(self, compiled: Compiled, form: Form) -> None:
        point = ca.SX.sym("point", compiled.layout.size)
        moving, value = point[: compiled.layout.u.stop], form.inner(point)
        self.used = np.flatnonzero(graph.depends(value, moving))
        self.is_affine = graph.is_affine(value, moving)
        if not self.is_affine:
            self.range = Enclosure(form.inner)
            self.slopes = Enclosure(
                graph.function("slopes", point, ca.jacobian(value, point[self.used.tolist()]).T)
            )


class Judge:
    """One form of one condition, on one flight."""

    def __init__(
        self, flight: Flight, condition: Condition, form: Form, tolerance: float, quantile: float
    ) -> None:
        self.flight, self.condition, self.form = flight, condition, form
        self.tolerance, self.quantile = tolerance, quantile
        self.columns = Columns(flight.layout)
        self.inner = flight.compiled.derived(("inner", id(form.inner)), lambda: _Inner(flight.compiled, form))
        self.width = flight.layout.u.stop
        if self.inner.is_affine:
            # Exact, and cheaper than a Jacobian: the values at the origin and a scale along each axis.
            sizes = flight.scales[condition.phase, : self.width]
            values = flight.compiled.kernel(form.inner)(
                flight.full(np.vstack([np.zeros(self.width), np.diag(sizes)]))
            )
            self._origin, self._slope = values[0], ((values[1:] - values[0]) / sizes[:, None]).T

    def allowance(self, values: np.ndarray) -> np.ndarray:
        """The error in each column that would not blur the verdict on these cells."""
        y, spread, slopes = self._evaluate(values, with_slopes=True)
        flat = y.reshape(-1, y.shape[-1])
        plane = self.form.shape.plane(flat[flat.shape[0] // len(y) // 2 :: flat.shape[0] // len(y)])
        margin = -violation((plane[0][:, None, None], plane[1][:, None, None]), y, spread).max(axis=(1, 2))
        # A share of the margin that one plane proves, or of the tolerance. A sample needs less precision.
        least, share = (0.03, 1e-4) if self.flight.disturbances is None else (300.0, 0.1)
        room = np.fmax(least * self.tolerance, share * margin)[:, None]
        allowed = np.full((len(y), values.shape[-1]), np.inf)
        with np.errstate(divide="ignore"):
            allowed[:, : self.width] = room / np.abs(slopes).sum(-2).max(axis=(1, 2))
        if spread is not None:
            allowed[:, self.columns.spread] = np.repeat(allowed[:, 1 : self.width], self.columns.side, axis=1)
        return allowed

    def search(
        self, cells: Cells, group: np.ndarray, worst: Worst, decide_only: bool, depth: int = 0
    ) -> None:
        """Update `worst`. With `decide_only`, a group is dropped once it is known to violate or not."""
        for level in range(depth, _MOST_LEVELS):
            if decide_only and cells.values[..., 0].size > _MOST_NODES / 4 and group.min() < group.max():
                lower = group <= (group.min() + group.max()) // 2
                for half in lower, ~lower:
                    self.search(cells[half], group[half], worst, decide_only, level)
                return
            found = self._assess(cells)
            self._record(cells, group, found, worst)
            if decide_only:
                bound = found.bound - found.fixed
                settled = self._is_decided(bound, worst.violation[group])
            else:
                bound = found.bound
                settled = self._is_sharp(found, worst.violation.max())
            if not self.inner.is_affine and self.inner.range.is_sampled:
                settled &= self._resolves_tables(cells, decide_only)
            instant = self._is_instant(cells, level)
            bound = np.where(instant, np.minimum(bound, found.seen + found.fixed), bound)
            settled |= instant
            open_nodes = (~settled).sum() * cells.values[0, :, :, 0].size
            if level == _MOST_LEVELS - 1 or open_nodes > _MOST_NODES / 2:
                settled[:] = True
            np.maximum.at(worst.bound, group[settled], bound[settled])
            if settled.all():
                return
            cells, group = _split(cells, group, ~settled, found.axis)

    def _record(self, cells: Cells, group: np.ndarray, found: _Assessment, worst: Worst) -> None:
        # In rising order, so that the worst cell of a group is written last.
        order = np.argsort(found.seen)
        worse = order[found.seen[order] > worst.violation[group[order]]]
        where = cells.values.reshape(len(cells), -1, cells.values.shape[-1])[worse, found.node[worse]]
        worst.violation[group[worse]] = found.seen[worse]
        worst.time[group[worse]] = where[:, 0]
        worst.latest_loss[group[worse]] = where[:, self.columns.latest_loss]

    def _is_decided(self, bound: np.ndarray, worst_seen: np.ndarray) -> np.ndarray:
        """Whether each cell's group is known to violate, or the cell can add nothing to the verdict."""
        harmless = bound <= np.maximum(self.tolerance, worst_seen + 0.5 * self.tolerance)
        return (worst_seen > self.tolerance) | harmless

    def _is_sharp(self, found: _Assessment, worst_seen: float) -> np.ndarray:
        """Whether splitting each cell could change neither the margin nor the verdict."""
        with np.errstate(invalid="ignore"):
            reducible = found.bound - found.fixed
            near_worst = reducible <= worst_seen + max(0.05 * self.tolerance, 1e-3 * abs(worst_seen))
        decided = (found.bound <= self.tolerance) | (worst_seen > self.tolerance)
        exhausted = reducible - found.seen < 0.01 * np.maximum(found.fixed, self.tolerance)
        return near_worst & (decided | exhausted)

    def _resolves_tables(self, cells: Cells, decide_only: bool) -> np.ndarray:
        """Whether each cell is short enough for a lookup table, which is only sampled."""
        drift = self.condition.drift
        reach = np.ptp(self.flight.plan.times[self.condition.phase]) + (drift.horizon if drift else 0)
        count = _TABLE_CELLS / 16 if decide_only or drift else _TABLE_CELLS
        return np.ptp(cells.values[..., 0], axis=2).max(1) <= reach / count

    def _is_instant(self, cells: Cells, level: int) -> np.ndarray:
        """A cell as short as rounding can tell is an instant, and its nodes say all there is."""
        points = cells.values[..., self.columns.point]
        first, last = points[:, 0, 0], points[:, -1, -1]
        rounding = 1e-12 * (self.flight.scales[self.condition.phase, self.columns.point] + np.abs(first))
        instant = (np.abs(last - first) <= rounding).all(1)  # which rules out most cells cheaply
        instant[instant] = (np.ptp(points[instant], axis=_AXES) <= rounding[instant]).all(1)
        if level > 36:
            instant |= np.ptp(points[..., 0], axis=_AXES) <= 1e-13 * np.abs(points[:, 0, 0, 0])
        return instant

    def _evaluate(
        self, values: np.ndarray, with_slopes: bool
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """At each node: the inner vector, its spread times the quantile, and its slopes by the point."""
        flight, point, grid = self.flight, self.width, values.shape[:3]
        chance = self.columns.has_spread(values)
        if self.inner.is_affine:
            y, slopes = self._origin + values[..., :point] @ self._slope.T, self._slope[None, None, None]
        else:
            rows = flight.full(values[..., :point])
            y, slopes = (
                flight.compiled.kernel(self.form.inner)(rows).reshape(*grid, -1),
                np.zeros((1, 1, 1, 1, point)),
            )
            if chance or with_slopes:
                slopes = (
                    flight.compiled.smooth(self.form.inner)
                    .jacobians(rows)[:, :, :point]
                    .reshape(*grid, -1, point)
                )
        if not chance:
            return y, None, slopes
        side, states = self.columns.side, flight.layout.states
        spread = slopes[..., 1:] @ values[..., self.columns.spread].reshape(*grid, side, side)
        if (diffusion := values[..., self.columns.diffusion]).size:
            by_states = slopes[..., 1 : 1 + states]
            added = by_states @ diffusion.reshape(*grid, states, states) @ by_states.swapaxes(-1, -2)
            spread = np.concatenate([spread, square_root(added)], axis=-1)
        return y, self.quantile * spread, slopes

    def _assess(self, cells: Cells) -> _Assessment:
        y, spread, slopes = self._evaluate(cells.values, with_slopes=False)
        shape = self.form.shape
        nodes = y.reshape(len(cells), -1, y.shape[-1])
        spreads = None if spread is None else spread.reshape(*nodes.shape, -1)
        if isinstance(shape, Obstacle):
            nodal, node, seen, weights = _against_one_plane(shape, nodes, spreads)
        else:
            nodal = _at_every_node(shape, nodes, spreads)
            node, seen, weights = nodal.argmax(1), nodal.max(1), np.ones((len(cells), y.shape[-1]))
        departures = self._departures(cells, y, None if spread is None else slopes)
        sags = []
        for axis, sag in zip(_AXES, departures.by_axis, strict=True):
            if spread is not None:
                sag = sag + np.linalg.norm(_sag(spread, axis), axis=-1)
            sags.append(np.sum(weights * sag, 1))
        fixed = np.sum(weights * departures.fixed, 1)
        with np.errstate(invalid="ignore"):
            bound = nodal.max(1) + sags[0] + sags[1] + fixed
        if departures.ceiling is not None and spread is None and isinstance(shape, Sum) and not shape.terms:
            bound = np.fmin(bound, np.maximum(departures.ceiling[:, 0], seen))
            fixed = np.fmin(fixed, np.maximum(bound - seen, 0))
        broken = ~np.isfinite(nodal).all(1)  # a condition that cannot be evaluated does not hold
        return _Assessment(
            seen=np.where(broken, np.inf, seen),
            node=node,
            bound=np.where(broken | np.isnan(bound), np.inf, bound),
            fixed=np.where(broken, 0, fixed),
            axis=self._least_sure_axis(nodal.reshape(y.shape[:3]), sags),
        )

    def _least_sure_axis(self, nodal: np.ndarray, sags: list[np.ndarray]) -> np.ndarray:
        """The one along which the polygon sags most, or one plane is furthest from enough."""
        across, along = sags
        if isinstance(self.form.shape, Obstacle):
            across = across + np.ptp(nodal, axis=1).max(1)
            along = along + np.ptp(nodal, axis=2).max(1)
        return np.where((across > along) & (nodal.shape[1] > 1), 1, 2)

    def _sigmas(self, cells: Cells) -> np.ndarray:
        """The largest standard deviation on each cell of each entry of the point."""
        side, states = self.columns.side, self.flight.layout.states
        spread = cells.values[..., self.columns.spread].reshape(*cells.values.shape[:3], side, side)
        variances = np.sum(spread**2, axis=-1)
        if (diffusion := cells.values[..., self.columns.diffusion]).size:
            variances[..., :states] += np.abs(diffusion[..., :: states + 1])  # its diagonal
        return np.pad(np.sqrt(variances.max(axis=_AXES)), ((0, 0), (1, 0)))

    def _departures(self, cells: Cells, y: np.ndarray, slopes: np.ndarray | None) -> _Departures:
        if self.inner.is_affine:
            return _Departures([_sag(y, axis) for axis in _AXES], cells.error @ np.abs(self._slope).T, None)
        points, used = cells.values[..., self.columns.point], self.inner.used
        sags = [_sag(points, axis) for axis in _AXES]
        low, high = self._box(points, margin=sags[0] + sags[1] + cells.error)
        least, most, jumps = self.inner.range(low, high)
        flattest, steepest = (
            side.reshape(len(cells), y.shape[-1], -1) for side in self.inner.slopes(low, high)[:2]
        )
        slope, sway = np.maximum(-flattest, steepest), steepest - flattest
        with np.errstate(invalid="ignore"):
            gaps = [
                np.abs(np.diff(points[..., used], axis=axis)).max(axis=_AXES, initial=0) for axis in _AXES
            ]
            # By the mean value theorem the slope acts on the sag, and its variation on half a gap.
            by_axis = [
                np.nansum(slope * sag[:, None, used] + sway * gap[:, None] / 4, 2)
                for sag, gap in zip(sags, gaps, strict=True)
            ]
            fixed = np.nansum(slope * cells.error[:, None, used], 2)
            # Where the slope is no guide, the range is.
            useless = jumps[:, None] | ~(by_axis[0] + by_axis[1] + fixed <= most - least)
            widening = None if slopes is None else self._hidden_spread(cells, slopes, sway)
            for index, share in enumerate(self._axis_shares(gaps)):
                by_axis[index] = np.where(useless, (most - least) * share, by_axis[index])
                if widening is not None:
                    by_axis[index] += widening * share
        return _Departures(by_axis, np.where(useless, 0, fixed), most)

    def _box(self, points: np.ndarray, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest whole point of each cell."""
        low, high = points.min(axis=_AXES) - margin, points.max(axis=_AXES) + margin
        return self.flight.full(low), self.flight.full(high)

    def _axis_shares(self, gaps: list[np.ndarray]) -> list[np.ndarray]:
        """Each axis's share in how far the point moves between nodes."""
        sizes = self.flight.scales[self.condition.phase, self.inner.used]
        moves = [(gap / sizes).sum(1, keepdims=True) + 1e-300 for gap in gaps]
        return [move / sum(moves) for move in moves]

    def _hidden_spread(self, cells: Cells, slopes: np.ndarray, sway: np.ndarray) -> np.ndarray:
        """How much a slope that the nodes do not show may widen the spread."""
        used = self.inner.used
        # Intervals overstate the sway a few times.
        hidden = np.maximum(sway - 8 * np.ptp(slopes[..., used], axis=_AXES), 0)
        return self.quantile * np.nansum(hidden * self._sigmas(cells)[:, None, used], 2)


def _at_every_node(shape: Sum, nodes: np.ndarray, spreads: np.ndarray | None) -> np.ndarray:
    y = nodes.reshape(-1, nodes.shape[-1])
    spread = None if spreads is None else spreads.reshape(-1, *spreads.shape[2:])
    return violation(shape.plane(y, spread), y, spread).reshape(len(nodes), -1)


def _against_one_plane(
    shape: Obstacle, nodes: np.ndarray, spreads: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Judge each cell by the plane of its middle node.

    Returns the plane's bound at every node, the worst node found, its exact violation, and how much each
    inner component counts on the plane.
    """
    rows, middle = np.arange(len(nodes)), nodes.shape[1] // 2

    def exact(at: np.ndarray | int) -> tuple[np.ndarray, Plane]:
        y, spread = nodes[rows, at], None if spreads is None else spreads[rows, at]
        plane = shape.plane(y, spread)
        return violation(plane, y, spread), plane

    at_middle, (normal, constant) = exact(middle)
    nodal = violation((normal[:, None], constant[:, None]), nodes, spreads)
    suspect = nodal.argmax(1)
    at_suspect, _ = exact(suspect)
    node = np.where(at_suspect > at_middle, suspect, middle)
    return nodal, node, np.maximum(at_suspect, at_middle), np.abs(normal)


def _split(cells: Cells, group: np.ndarray, chosen: np.ndarray, axes: np.ndarray) -> tuple[Cells, np.ndarray]:
    """The halves of the chosen cells, each along its own axis, and their groups."""
    halves, groups = [], []
    for axis in _AXES:
        if (own := chosen & (axes == axis)).any():
            halves.append(cells[own].halved(axis))
            groups.append(np.tile(group[own], 2))
    return Cells.join(halves), np.concatenate(groups)


def _sag(values: np.ndarray, axis: int) -> np.ndarray:
    """For each cell and component. Between the other axis's nodes it may be up to twice as large."""
    return chebyshev.sag(values, axis).max(1) * (2 if values.shape[1] > 1 else 1)
