"""Drifts to draw: from failures all along a phase, and from the worst that verification found."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition
from ocpdsl.compile.noise import square_root
from ocpdsl.verification import chebyshev
from ocpdsl.verification.drifts import sampled
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.readings.track import PhaseFlight, Track, grid, in_order

POINTS = 97  # of each drift
_FAILURES = 24  # in a phase, beside the worst
_COAST_FAILURES = 12  # spread over a phase's time; those that fall on a coast are kept
# A drift's closest point lies between its neighbours, where a quartic through five points finds it.
_STENCIL = np.arange(-2, 3)
_BETWEEN = np.linspace(-1, 1, 17)


@dataclass(frozen=True)
class Bundle:
    """Drifts as the integrator's values, (drifts, points, time and values)."""

    flight: Flight
    values: np.ndarray
    spread: slice | None
    diffusion: slice | None

    def track(self, values: np.ndarray | None = None) -> Track:
        layout, flat = self.flight.layout, self.values if values is None else values
        flat = flat.reshape(-1, flat.shape[-1])
        points = np.hstack([flat[:, : layout.x.stop], np.zeros((len(flat), layout.controls))])
        spread, diffusion = (
            None if part is None else flat[:, 1:][:, part].reshape(len(flat), layout.states, -1)
            for part in (self.spread, self.diffusion)
        )
        return Track(self.flight.compiled, self.flight.full(points), spread, diffusion)

    def closest(self, condition: Condition) -> tuple[Track, np.ndarray]:
        """The drifts and their margins, with one point of each moved to where it comes closest."""
        count = len(self.values)
        rows, margins = np.arange(count), self.track().margins(condition).reshape(count, POINTS)
        least = np.nan_to_num(margins, nan=np.inf).argmin(axis=1)
        middle = np.clip(least, 2, POINTS - 3)
        offsets = np.clip(least[:, None] + 0.99 * _BETWEEN, 0, POINTS - 1)
        offsets[least % (POINTS - 1) == 0] = least[least % (POINTS - 1) == 0, None]  # The ends stay.
        powers = (offsets - middle[:, None])[..., None] ** np.arange(len(_STENCIL))
        weights = powers @ np.linalg.inv(np.vander(_STENCIL, increasing=True))
        near = weights @ self.values[rows[:, None], middle[:, None] + _STENCIL]
        finer = self.track(near).margins(condition).reshape(count, -1)
        best = np.nan_to_num(finer, nan=np.inf).argmin(axis=1)
        values = self.values.copy()
        values[rows, least], margins[rows, least] = near[rows, best], finer[rows, best]
        return self.track(values), margins


def failures(phase: PhaseFlight, condition: Condition, worst: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places at which control is lost: nodes, inside burns, along coasts, and at the `worst` times."""
    if condition.instant is not None:
        return phase.instant(condition)
    every, burning = np.arange(len(phase.segments)), np.asarray(phase.on.any(axis=1))
    which, shares = phase.places(np.linspace(phase.nodes[0], phase.nodes[-1], _COAST_FAILURES + 2)[1:-1])
    edges = np.clip(phase.window(condition), *phase.nodes[[0, -1]])
    which, shares = in_order(
        grid(every, np.zeros(1)),
        grid(every[burning], np.array([0.5])),
        grid(every[-1:], np.ones(1)),
        (which[~burning[which]], shares[~burning[which]]),
        phase.places(edges),
    )
    kept = thinned(np.flatnonzero(phase.within(condition, phase.times(which, shares))), _FAILURES)
    # A check names the time of an impulse, but not how much of it was delivered.
    cut_short = phase.impulse & (np.abs(phase.points[:, :1, 0] - worst) <= phase.slack).any(axis=1)
    return in_order(
        (which[kept], shares[kept]), phase.places(worst), grid(every[cut_short], np.linspace(0, 1, 9))
    )


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]


def fly(flight: Flight, condition: Condition, starts: Track) -> Bundle:
    layout, spread = flight.layout, np.zeros((len(starts.points), flight.layout.states, 0))
    if starts.spread is not None:
        spread = starts.spread[:, : layout.states]
        if starts.diffusion is not None:
            spread = square_root(spread @ spread.swapaxes(1, 2) + starts.diffusion)
    with np.errstate(all="ignore"):
        values = sampled(
            flight, condition, starts.points[:, : layout.u.stop], spread, chebyshev.nodes(POINTS)
        )
    edges = layout.states, layout.states + spread[0].size, values.shape[2] - 1
    return Bundle(
        flight, values, *(slice(a, b) if b > a else None for a, b in zip(edges, edges[1:], strict=False))
    )
