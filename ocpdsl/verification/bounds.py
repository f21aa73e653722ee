"""Bound conditions on cells, and split them until the worst case of each is known.

Between the nodes of a cell a condition's vector stays within a known distance of the polygon through them. On
that polygon a convex condition is worst at a node, and one separating plane proves an obstacle clear at every
point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ocpdsl.geometry.shapes import Obstacle, Plane, Shape, Sum, violation
from ocpdsl.verification import chebyshev
from ocpdsl.verification.cells import Cells
from ocpdsl.verification.deadline import heed
from ocpdsl.verification.inner import Reading, sags

_INSTANT = 1e-13  # share of a segment whose nodes say all there is
_UNBOUNDED = 1e100
_MOST_NODES = 100_000  # in the cells of one batch
_MOST_WORK = 20_000_000  # nodes in one search, after which the bounds stand as they are
_SHARPENING = 500_000  # and after which they only have to decide
_SHARP = 0.1  # of the tolerance: how well a margin is known
_PARTS = ((300, 1000, 5000), (8, 4, 2))  # by the nodes in doubt: a few cost less than the calls on them


class Worst:
    """By condition and segment: the worst violation seen, where, and a bound on any that was not."""

    def __init__(self, conditions: int, segments: int) -> None:
        self.violation, self.bound = np.full((2, conditions, segments), -np.inf)
        self.time, self.latest_loss = np.full((2, conditions, segments), np.nan)


@dataclass(frozen=True)
class _Assessment:
    """What is known of the violation on each cell."""

    nodal: np.ndarray  # (cells, lines, nodes): with the same strays as `bound`, the bounds near each node
    seen: np.ndarray  # a violation that the cell has
    node: np.ndarray  # where it has that one
    bound: np.ndarray  # on all its violations
    fixed: np.ndarray  # the part of the bound that no splitting removes
    across: np.ndarray  # it is best split across its lines


@dataclass(frozen=True)
class Judge:
    """Judges cells of any conditions that share a shape, or whose shapes are all obstacles."""

    shapes: dict[int, Shape]  # by condition
    read: Callable[[Cells], Reading]
    tolerances: np.ndarray  # of all conditions
    worst: Worst
    deadline: float | None

    def search(self, cells: Cells) -> None:
        """Update `worst`."""
        pending, work = [cells], 0
        while pending:
            heed(self.deadline)
            cells = pending.pop()
            if (nodes := cells.points[..., 0].size) > _MOST_NODES:
                pending += [cells[: len(cells) // 2], cells[len(cells) // 2 :]]
                continue
            found, work = self._assess(cells), work + nodes
            self._record(cells, found)
            instant = np.where(found.across, cells.extent[:, 0], cells.extent[:, 1]) < _INSTANT
            bound = np.where(instant, np.minimum(found.bound, found.seen + found.fixed), found.bound)
            enough = self._enough(found, cells.owner, work > _SHARPENING)
            unsettled = (bound > enough) & ~instant & (work < _MOST_WORK)
            np.maximum.at(self.worst.bound, (cells.owner, cells.segment), np.where(unsettled, enough, bound))
            if unsettled.any():
                suspect = ~(found.nodal[unsettled] <= enough[unsettled, None, None])
                pending.append(_around(cells, np.flatnonzero(unsettled), suspect, found.across[unsettled]))

    def _record(self, cells: Cells, found: _Assessment) -> None:
        # In rising order, so that the worst cell of a group is written last.
        worst, order = self.worst, np.argsort(found.seen)
        worse = order[found.seen[order] > worst.violation[cells.owner[order], cells.segment[order]]]
        group = cells.owner[worse], cells.segment[worse]
        line, node = np.divmod(found.node[worse], cells.points.shape[2])
        worst.violation[group], worst.time[group] = found.seen[worse], cells.points[worse, line, node, 0]
        worst.latest_loss[group] = cells.loss[worse, line]

    def _enough(self, found: _Assessment, owner: np.ndarray, verdict_only: bool) -> np.ndarray:
        """For each cell, a bound below which it could change neither the margin nor the verdict."""
        worst_seen, tolerance = self.worst.violation.max(1)[owner], self.tolerances[owner]
        sharp = worst_seen + np.maximum(_SHARP * tolerance, 1e-3 * np.abs(worst_seen)) + found.fixed
        attainable = found.seen + found.fixed + 0.01 * np.maximum(found.fixed, tolerance)
        decisive = np.where(worst_seen > tolerance, np.inf, np.maximum(tolerance, attainable))
        return decisive if verdict_only else np.minimum(sharp, decisive)

    def _planes(self, owner: np.ndarray, y: np.ndarray, spread: np.ndarray | None) -> Plane:
        normal, constant = np.empty_like(y), np.empty(len(y))
        edges = [0, *(np.flatnonzero(owner[1:] != owner[:-1]) + 1).tolist(), len(owner)]
        for own in map(slice, edges, edges[1:]):
            shape = self.shapes[owner[own.start]]
            normal[own], constant[own] = shape.plane(y[own], None if spread is None else spread[own])
        return normal, constant

    def _assess(self, cells: Cells) -> _Assessment:
        reading, shape = self.read(cells), self.shapes[cells.owner[0]]
        nodes = reading.values.reshape(len(cells), -1, reading.values.shape[-1])
        spreads = None if reading.spread is None else reading.spread.reshape(*nodes.shape, -1)
        if isinstance(shape, Obstacle):
            nodal, node, seen, plane, (heights, pulls) = _against_one_plane(
                partial(self._planes, cells.owner), nodes, spreads
            )
            weights = np.abs(plane[0])
        else:
            nodal = _at_every_node(shape, nodes, spreads)
            node, seen, weights = nodal.argmax(1), nodal.max(1), np.ones(1)
        if reading.strays is None and isinstance(shape, Obstacle):  # only the sag along the normal counts
            grid = (*reading.values.shape[:3], 1)
            found = sags(heights.reshape(grid), None if pulls is None else pulls.reshape(*grid, -1))
            across, along = (one[:, 0] for one in found)
        else:
            across, along = (
                (weights * one).sum(1) for one in reading.strays or sags(reading.values, reading.spread)
            )
        fixed = (weights * reading.fixed).sum(1)
        strays = across + along + fixed
        bound = nodal.max(1) + strays
        if reading.box is not None and spreads is None:  # across a jump, the range says more
            low, high = reading.box
            if isinstance(shape, Obstacle):
                ceiling = violation(plane, np.where(plane[0] > 0, high, low), None)
            else:
                middle, half = (high + low) / 2, (high - low) / 2
                middle[:, 0], half[:, 0] = high[:, 0], 0
                ceiling = _at_every_node(shape, middle[:, None], None)[:, 0] + half.sum(1)
            bound = np.fmin(bound, np.maximum(ceiling, seen))
            fixed = np.fmin(fixed, np.maximum(bound - seen, 0))
        lines = reading.values.shape[1]
        if isinstance(shape, Obstacle) and lines > 1:  # one plane is least enough where the nodes differ most
            sheet = nodal.reshape(len(cells), lines, -1)
            across, along = across + np.ptp(sheet, axis=1).max(1), along + np.ptp(sheet, axis=2).max(1)
        broken = ~np.isfinite(nodal).all(1)  # a condition that cannot be evaluated does not hold
        return _Assessment(
            nodal=(nodal + strays[:, None]).reshape(len(cells), lines, -1),
            seen=np.where(broken, np.inf, seen),
            node=np.where(broken, np.isfinite(nodal).argmin(1), node),
            bound=np.where(broken | ~(bound < _UNBOUNDED), np.inf, bound),
            fixed=np.where(broken, 0, fixed),
            across=np.where(
                np.isfinite(across + along), across > along, cells.extent[:, 0] > cells.extent[:, 1]
            )
            & (lines > 1),
        )


def _at_every_node(shape: Sum, nodes: np.ndarray, spreads: np.ndarray | None) -> np.ndarray:
    if not shape.terms:
        return (
            nodes[..., 0]
            if spreads is None
            else nodes[..., 0] + np.sqrt(np.sum(spreads[..., 0, :] ** 2, axis=-1))
        )
    y = nodes.reshape(-1, nodes.shape[-1])
    spread = None if spreads is None else spreads.reshape(-1, *spreads.shape[2:])
    return violation(shape.plane(y, spread), y, spread).reshape(len(nodes), -1)


def _against_one_plane(
    planes: Callable[[np.ndarray, np.ndarray | None], Plane], nodes: np.ndarray, spreads: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Plane, tuple[np.ndarray, np.ndarray | None]]:
    """Judge each cell by the plane of its middle node.

    Returns the plane's bound at every node, the worst node found, its exact violation, the plane, and the
    nodes and their spreads along its normal.
    """
    rows, middle = np.arange(len(nodes)), nodes.shape[1] // 2

    def exact(at: np.ndarray | int) -> tuple[np.ndarray, Plane]:
        y, spread = nodes[rows, at], None if spreads is None else spreads[rows, at]
        plane = planes(y, spread)
        return violation(plane, y, spread), plane

    at_middle, (normal, constant) = exact(middle)
    nodal = heights = (nodes @ normal[:, :, None])[..., 0] + constant[:, None]
    pulls = None
    if spreads is not None:  # as one product, which is far quicker than a sum over so short an axis
        through = normal[:, :, None, None] * np.eye(spreads.shape[3])
        pulls = spreads.reshape(*nodal.shape, -1) @ through.reshape(len(nodes), -1, spreads.shape[3])
        nodal = heights + np.sqrt(np.einsum("cnj,cnj->cn", pulls, pulls))
    suspect = nodal.argmax(1)
    at_suspect, _ = exact(suspect)
    node = np.where(at_suspect > at_middle, suspect, middle)
    return nodal, node, np.maximum(at_suspect, at_middle), (normal, constant), (heights, pulls)


def _around(cells: Cells, which: np.ndarray, suspect: np.ndarray, across: np.ndarray) -> Cells:
    """Of some cells, the parts between suspect nodes and their neighbours, cut along the axis at fault."""
    shares = np.empty((len(which), 2, 2))
    for side, marked in enumerate(np.asarray(suspect.any(other)) for other in (2, 1)):
        last = marked.shape[1] - 1
        ends = np.column_stack([marked.argmax(1) - 1, last + 1 - marked[:, ::-1].argmax(1)])
        shares[:, side] = chebyshev.nodes(last + 1)[np.clip(ends, 0, last)] if last else (0, 1)
    axis = np.where(across, 0, 1)
    low, high = shares[np.arange(len(which)), axis].T
    counts = np.ceil((high - low) * np.interp(suspect.size, *_PARTS) - 0.2).clip(1).astype(int)
    cell = np.repeat(np.arange(len(which)), counts)
    number, shares = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell], shares[cell]
    shares[np.arange(len(cell)), axis[cell]] = low[cell, None] + ((high - low) / counts)[cell, None] * (
        number[:, None] + (0, 1)
    )
    return cells[which[cell]].cropped(shares)
