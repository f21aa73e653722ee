"""Bound a condition on cells, and split them until its worst case is known.

Between the nodes of a cell the path stays within a known distance of the polygon through them. On that
polygon a convex condition is worst at a node, and one separating plane proves an obstacle clear at every
point. Interval arithmetic covers whatever a nonlinear expression does in between.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocpdsl.analysis import chebyshev
from ocpdsl.analysis.cells import Cells
from ocpdsl.analysis.flight import Flight
from ocpdsl.analysis.intervals import Enclosure
from ocpdsl.compile import graph
from ocpdsl.compile.compiled import Compiled, Condition, Form
from ocpdsl.compile.noise import square_root
from ocpdsl.compile.shapes import Obstacle, Sum, violation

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
        self.flight, self.condition, self.form, self.tolerance, self.quantile = (
            flight,
            condition,
            form,
            tolerance,
            quantile,
        )
        self.inner = flight.compiled.derived(("inner", id(form.inner)), lambda: _Inner(flight.compiled, form))
        self.width = flight.layout.u.stop
        if self.inner.is_affine:
            # Exact, and cheaper than a Jacobian function: the values at the origin and a scale along each axis.
            sizes = flight.scales[condition.phase, : self.width]
            values = flight.compiled.kernel(form.inner)(
                flight.full(np.vstack([np.zeros(self.width), np.diag(sizes)]))
            )
            self._origin, self._slope = values[0], ((values[1:] - values[0]) / sizes[:, None]).T

    def allowance(self, values: np.ndarray) -> np.ndarray:
        """The error in each column that would not blur the verdict on these cells."""
        y, spread, slopes = self._evaluate(values, True)
        flat = y.reshape(-1, y.shape[-1])
        plane = self.form.shape.plane(flat[flat.shape[0] // len(y) // 2 :: flat.shape[0] // len(y)])
        margin = -violation((plane[0][:, None, None], plane[1][:, None, None]), y, spread).max(axis=(1, 2))
        # A share of the margin that one plane proves, or of the tolerance. A sample's verdict may be blurrier.
        least, share = (0.03, 1e-4) if self.flight.disturbances is None else (300.0, 0.1)
        room = np.fmax(least * self.tolerance, share * margin)[:, None]
        allowed, side = np.full((len(y), values.shape[-1]), np.inf), self.width - 1
        with np.errstate(divide="ignore"):
            allowed[:, : self.width] = room / np.abs(slopes).sum(-2).max(axis=(1, 2))
        if spread is not None:
            allowed[:, self.width + 1 :][:, : side**2] = np.repeat(allowed[:, 1 : self.width], side, axis=1)
        return allowed

    def search(
        self, cells: Cells, group: np.ndarray, worst: Worst, decide_only: bool, depth: int = 0
    ) -> None:
        """Update `worst`. With `decide_only`, a group is dropped once it is known to violate or not."""
        point = self.width
        for level in range(depth, _MOST_LEVELS):
            if decide_only and cells.values[..., 0].size > _MOST_NODES / 4 and group.min() < group.max():
                lower = group <= (group.min() + group.max()) // 2
                for half in lower, ~lower:
                    self.search(cells[half], group[half], worst, decide_only, level)
                return
            seen, node, bound, fixed, axis = self._assess(cells)
            order = np.argsort(seen)
            better = order[seen[order] > worst.violation[group[order]]]
            where = cells.values.reshape(len(cells), -1, cells.values.shape[-1])[better, node[better]]
            worst.violation[group[better]] = seen[better]
            worst.time[group[better]], worst.latest_loss[group[better]] = where[:, 0], where[:, point]
            best = worst.violation[group] if decide_only else worst.violation.max()
            if decide_only:
                bound = bound - fixed
                settled = (best > self.tolerance) | (
                    bound <= np.maximum(self.tolerance, best + 0.5 * self.tolerance)
                )
            else:
                with np.errstate(invalid="ignore"):
                    sharp = bound - fixed <= best + max(0.05 * self.tolerance, 1e-3 * abs(best))
                settled = sharp & (
                    (bound <= self.tolerance)
                    | (best > self.tolerance)
                    | (bound - fixed - seen < 0.01 * np.maximum(fixed, self.tolerance))
                )
            if not self.inner.is_affine and self.inner.range.is_sampled:
                lasts = np.ptp(cells.values[..., 0], axis=2).max(1)
                reach = np.ptp(self.flight.plan.times[self.condition.phase]) + (
                    self.condition.drift.horizon if self.condition.drift else 0
                )
                settled &= lasts <= reach / (
                    _TABLE_CELLS / 16 if decide_only or self.condition.drift else _TABLE_CELLS
                )
            # A cell as short as rounding can tell is an instant, and its nodes say all there is.
            points = cells.values[..., : self.width]
            instant = (
                np.ptp(points, axis=(1, 2))
                <= 1e-12
                * (self.flight.scales[self.condition.phase, : self.width] + np.abs(points).max(axis=(1, 2)))
            ).all(1)
            instant |= (np.ptp(points[..., 0], axis=(1, 2)) <= 1e-13 * np.abs(points[:, 0, 0, 0])) & (
                level > 36
            )
            bound, settled = np.where(instant, np.minimum(bound, seen + fixed), bound), settled | instant
            if (
                level == _MOST_LEVELS - 1
                or (~settled).sum() * cells.values[0, :, :, 0].size > _MOST_NODES / 2
            ):
                settled[:] = True
            np.maximum.at(worst.bound, group[settled], bound[settled])
            if settled.all():
                return
            parts = [
                (cells[open_].halved(n), np.tile(group[open_], 2))
                for n in (1, 2)
                if (open_ := ~settled & (axis == n)).any()
            ]
            cells, group = Cells.join([one for one, _ in parts]), np.concatenate([one for _, one in parts])

    def _evaluate(
        self, values: np.ndarray, with_slopes: bool
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """At each node: the inner vector, its spread times the quantile, and its slopes by the point."""
        flight, point, grid = self.flight, self.width, values.shape[:3]
        chance = values.shape[-1] > point + 1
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
        side, states = point - 1, flight.layout.states
        spread = slopes[..., 1:] @ values[..., point + 1 : point + 1 + side**2].reshape(*grid, side, side)
        if (diffusion := values[..., point + 1 + side**2 :]).size:
            by_states = slopes[..., 1 : 1 + states]
            added = by_states @ diffusion.reshape(*grid, states, states) @ by_states.swapaxes(-1, -2)
            spread = np.concatenate([spread, square_root(added)], axis=-1)
        return y, self.quantile * spread, slopes

    def _assess(self, cells: Cells) -> tuple[np.ndarray, ...]:
        """For each cell: a violation that it has and the node of it, a bound on all, the part of that
        bound which no splitting removes, and the axis to split."""
        y, spread, slopes = self._evaluate(cells.values, False)
        count, shape = len(cells), self.form.shape
        nodes = y.reshape(count, -1, y.shape[-1])
        spreads = None if spread is None else spread.reshape(*nodes.shape, -1)
        rows = np.arange(count)

        def exact(at: np.ndarray | int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
            own = (nodes[rows, at], None if spreads is None else spreads[rows, at])
            plane = shape.plane(*own)
            return violation(plane, *own), plane

        if isinstance(shape, Obstacle):
            middle, (normal, constant) = exact(nodes.shape[1] // 2)
            nodal = violation((normal[:, None], constant[:, None]), nodes, spreads)
            node = nodal.argmax(1)
            seen = exact(node)[0]
            node, seen, weights = (
                np.where(seen > middle, node, nodes.shape[1] // 2),
                np.maximum(seen, middle),
                np.abs(normal),
            )
        else:
            flat = (
                nodes.reshape(-1, nodes.shape[-1]),
                None if spreads is None else spreads.reshape(-1, *spreads.shape[2:]),
            )
            nodal = violation(shape.plane(*flat), *flat).reshape(count, -1)
            node, seen, weights = nodal.argmax(1), nodal.max(1), np.ones((count, y.shape[-1]))
        sags, fixed, ceiling = self._departures(cells, y, None if spread is None else slopes)
        if spread is not None:
            sags = [
                sag + np.linalg.norm(_sag(spread, axis), axis=-1)
                for sag, axis in zip(sags, (1, 2), strict=True)
            ]
        sags = [np.sum(weights * sag, 1) for sag in sags]
        fixed = np.sum(weights * fixed, 1)
        with np.errstate(invalid="ignore"):
            bound = nodal.max(1) + sags[0] + sags[1] + fixed
        if ceiling is not None and spread is None and isinstance(shape, Sum) and not shape.terms:
            bound = np.fmin(bound, np.maximum(ceiling[:, 0], seen))
            fixed = np.fmin(fixed, np.maximum(bound - seen, 0))
        # Split across whichever way the bound is least sure: where the polygon sags, or where one plane is too few.
        doubt = [
            sag + np.ptp(nodal.reshape(y.shape[:3]), axis=n).max(1) * isinstance(shape, Obstacle)
            for sag, n in zip(sags, (1, 2), strict=True)
        ]
        axis = np.where((doubt[0] > doubt[1]) & (y.shape[1] > 1), 1, 2)
        broken = ~np.isfinite(nodal).all(1)  # a condition that cannot be evaluated does not hold
        return (
            np.where(broken, np.inf, seen),
            node,
            np.where(broken | np.isnan(bound), np.inf, bound),
            np.where(broken, 0, fixed),
            axis,
        )

    def _sigmas(self, cells: Cells) -> np.ndarray:
        """The largest standard deviation on each cell of each entry of the point."""
        side, states, extra = self.width - 1, self.flight.layout.states, cells.values[..., self.width + 1 :]
        variances = np.sum(extra[..., : side**2].reshape(*extra.shape[:3], side, side) ** 2, axis=-1)
        if extra.shape[-1] > side**2:
            variances[..., :states] += np.abs(extra[..., side**2 :: states + 1])
        return np.pad(np.sqrt(variances.max(axis=(1, 2))), ((0, 0), (1, 0)))

    def _departures(
        self, cells: Cells, y: np.ndarray, slopes: np.ndarray | None
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray | None]:
        """How far each inner component may be from its polygon: for each axis, and from the polynomials'
        own error. Also the most that it can be, where intervals say so."""
        if self.inner.is_affine:
            return [_sag(y, axis) for axis in (1, 2)], cells.error @ np.abs(self._slope).T, None
        points, used = cells.values[..., : self.width], self.inner.used
        sags = [_sag(points, axis) for axis in (1, 2)]
        margin = sags[0] + sags[1] + cells.error
        low, high = (
            self.flight.full(points.min(axis=(1, 2)) - margin),
            self.flight.full(points.max(axis=(1, 2)) + margin),
        )
        least, most, jumps = self.inner.range(low, high)
        flattest, steepest = (
            side.reshape(len(cells), y.shape[-1], -1) for side in self.inner.slopes(low, high)[:2]
        )
        slope, sway = np.maximum(-flattest, steepest), steepest - flattest
        with np.errstate(invalid="ignore"):
            # By the mean value theorem: the slope acts on the sag, and its variation on half a gap between nodes.
            gaps = [
                np.abs(np.diff(points[..., used], axis=axis)).max(axis=(1, 2), initial=0) for axis in (1, 2)
            ]
            departures = [
                np.nansum(slope * sag[:, None, used] + sway * gap[:, None] / 4, 2)
                for sag, gap in zip(sags, gaps, strict=True)
            ]
            fixed = np.nansum(slope * cells.error[:, None, used], 2)
            # Where the slope is no guide, the range is, and is shared out by how far each axis moves the point.
            useless = jumps[:, None] | ~(departures[0] + departures[1] + fixed <= most - least)
            moves = [
                (gap / self.flight.scales[self.condition.phase, used]).sum(1, keepdims=True) + 1e-300
                for gap in gaps
            ]
            departures = [
                np.where(useless, (most - least) * (move / sum(moves)), one)
                for one, move in zip(departures, moves, strict=True)
            ]
            if slopes is not None:
                # A slope that the nodes do not show would widen the spread too. Intervals overstate a few times.
                hidden = np.maximum(sway - 8 * np.ptp(slopes[..., used], axis=(1, 2)), 0)
                widening = self.quantile * np.nansum(hidden * self._sigmas(cells)[:, None, used], 2)
                departures = [
                    one + widening * (move / sum(moves)) for one, move in zip(departures, moves, strict=True)
                ]
        return departures, np.where(useless, 0, fixed), most


def _sag(values: np.ndarray, axis: int) -> np.ndarray:
    """For each cell and component. Between the other axis's nodes it may be up to twice as large."""
    return chebyshev.sag(values, axis).max(1) * (2 if values.shape[1] > 1 else 1)
