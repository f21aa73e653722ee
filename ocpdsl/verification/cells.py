"""Cells of a flight, on which polynomials describe what a condition needs."""

from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Condition, HoldKind
from ocpdsl.verification import chebyshev
from ocpdsl.verification.batch import Batch
from ocpdsl.verification.flight import Flight


@dataclass(frozen=True)
class Cells(Batch):
    """Values at nodes on lines: (cells, lines, nodes, ...). A path, or one drift, has a single line.

    The drifts from a burn have a line for each of several instants of failure.
    """

    points: np.ndarray  # time, states and controls
    spread: np.ndarray  # of the states and perhaps the controls; without a chance margin it has no columns
    diffusion: np.ndarray
    loss: np.ndarray  # (cells, lines): the latest time at which control may have been lost
    error: np.ndarray  # (cells, point): of the polynomials
    segment: np.ndarray  # of the flight, that the cell lies on or drifts from
    owner: np.ndarray  # the condition
    extent: np.ndarray  # (cells, 2): the share of each axis that is left after cropping

    def cropped(self, shares: np.ndarray) -> "Cells":
        """A part of each cell. `shares` is (cells, across and along its lines, from and to)."""
        widths, (count, lines) = shares[..., 1] - shares[..., 0], self.loss.shape
        across, along = (
            chebyshev.weights(shares[:, axis, :1] + widths[:, axis, None] * chebyshev.nodes(nodes), nodes)
            for axis, nodes in enumerate(self.points.shape[1:3])
        )

        def part(values: np.ndarray) -> np.ndarray:
            if not values.size:
                return values
            flat = values.reshape(count, lines, chebyshev.POINTS, -1)
            changes = along[:, None] @ (flat - flat[:, :1, :1])  # so that a constant gains no rounding errors
            if lines > 1:
                changes = (across @ changes.reshape(count, lines, -1)).reshape(flat.shape)
            return np.add(changes, flat[:, :1, :1], out=changes).reshape(values.shape)

        values = {name: part(getattr(self, name)) for name in ("points", "spread", "diffusion")}
        return replace(
            self, **values, loss=(across @ self.loss[..., None])[..., 0], extent=self.extent * widths
        )


def along_path(flight: Flight, condition: Condition, chance: bool) -> Cells:
    """The parts of the flight that a condition binds."""
    pieces = flight.pieces
    own = np.flatnonzero(flight.stretches.phase[pieces.stretch] == condition.phase)
    if condition.instant is not None:
        side = int(condition.instant == "end")
        own, shares = own[[-side]], np.full((1, 2), float(side))
    else:
        own, shares = _in_window(flight, condition, _bound(flight, condition, own))
    columns = slice(None if chance else 0)
    points, spread, diffusion = (
        pieces.points[own],
        pieces.spread[own, ..., columns],
        pieces.diffusion[own, ..., columns],
    )
    whole = np.ones((len(own), 2))
    cells = Cells(
        points[:, None],
        spread[:, None],
        diffusion[:, None],
        whole[:, :1],
        pieces.error[own] + flight.grown[own],
        own,
        0 * own,
        whole,
    )
    if (shares != (0, 1)).any():
        cells = cells.cropped(np.stack([whole * (0, 1), shares], axis=1))
    return replace(cells, loss=cells.points[:, :, -1, 0], extent=whole)


def _bound(flight: Flight, condition: Condition, own: np.ndarray) -> np.ndarray:
    """A condition on controls alone says nothing while they are all off."""
    controls, stretch = condition.uses[flight.layout.u], flight.pieces.stretch[own]
    if condition.uses[flight.layout.x].any() or not controls.any():
        return own
    impulsive = flight.compiled.stages[condition.phase].holds == HoldKind.IMPULSE
    acting = flight.stretches.on[stretch] & (impulsive == flight.stretches.impulse[stretch, None])
    return own[(controls & acting).any(1)]


def _in_window(flight: Flight, condition: Condition, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segments that lie in the window, and from which share to which."""
    compiled, plan, shares = flight.compiled, flight.plan, np.tile([0.0, 1.0], (len(own), 1))
    impulse = flight.stretches.impulse[flight.pieces.stretch[own]]
    if np.isfinite(condition.window).any():
        first, last = compiled.window(condition, guess.anchors(compiled, plan), plan.parameters)
        start, end = flight.pieces.points[own, 0, 0], flight.pieces.points[own, -1, 0]
        times = plan.times[condition.phase]
        overlap, slack = np.minimum(end, last) - np.maximum(start, first), 1e-12 * np.abs(times).max()
        # A control that is held up to the window's edge, or from it, does not act within it.
        touch_counts = (first == last) & ((end > first + slack) | (end >= times[-1] - slack))
        touch_counts |= impulse | (not condition.uses[flight.layout.u].any())
        partial = ~impulse & ((start < first) | (last < end))
        inside = (overlap > slack) | ((overlap >= -slack) & touch_counts) | (~partial & ~impulse)
        shares[partial] = np.clip(([first, last] - start[:, None]) / (end - start + 1e-300)[:, None], 0, 1)[
            partial
        ]
        own, shares, impulse = own[inside], shares[inside], impulse[inside]
    if condition.drift is not None or not impulse.any():
        return own, shares
    # An impulse has two sides. Only a drift can start from within it, when a burn is cut short.
    stretch = flight.pieces.stretch
    opens, closes = (impulse & (np.diff(stretch, prepend=-1, append=-1)[own + side] != 0) for side in (0, 1))
    sides = [shares[~impulse], np.zeros((opens.sum(), 2)), np.ones((closes.sum(), 2))]
    return np.concatenate([own[~impulse], own[opens], own[closes]]), np.concatenate(sides)
