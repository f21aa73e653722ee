"""The same places on many flights and their drifts, so that differences give the linear response there."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition, Form
from ocpdsl.verification.sampling import Flights

_ON_A_PATH = 96  # places in a phase, at least
_FAILURES = 16  # in a phase, at least
_FILLING = (10, 4)  # parts between two places of a path, and of a drift; a burn sweeps its drifts quickly
_ON_A_DRIFT = 24  # even in the root of time, since distance and spread change fastest just after a failure


@dataclass(frozen=True)
class Places:
    flights: Flights
    points: np.ndarray  # (flights, places, time + states + controls)
    piece: np.ndarray
    time: np.ndarray  # on the path; for a drift, when control is lost
    along: int = 1  # places on each drift, which follow each other

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Values by place, with more between them by interpolation, since a path may pass a set quickly."""
        grid, pieces = values.reshape(-1, self.along, *values.shape[1:]), self.piece[:: self.along]
        pairs, shares = np.flatnonzero(np.diff(pieces) == 0), np.arange(1, _FILLING[0]) / _FILLING[0]
        grid = np.concatenate(
            [grid, *(grid[pairs] + share * (grid[pairs + 1] - grid[pairs]) for share in shares)]
        )
        steps, shares = np.diff(grid, axis=1), np.arange(1, _FILLING[1]) / _FILLING[1]
        grid = np.concatenate([grid, *(grid[:, :-1] + share * steps for share in shares)], axis=1)
        return grid.reshape(-1, *values.shape[1:])

    def inner(self, form: Form) -> np.ndarray:
        """(flights, places, entries)."""
        flights = self.flights
        rows = flights.whole(self.points, np.arange(flights.count))
        return flights.sampler.compiled.kernel(form.inner)(rows).reshape(*self.points.shape[:2], -1)


def on_path(flights: Flights, piece: np.ndarray, share: np.ndarray) -> Places:
    points = flights.path.at(np.arange(flights.count)[:, None] + flights.count * piece, share)
    return Places(flights, points, piece, points[0, :, 0])


def of(flights: Flights, condition: Condition, density: int = 1) -> Places | None:
    """None where the condition binds nowhere. Conditions with one scope and one drift share their places."""
    itinerary, drift = flights.sampler.itinerary, condition.drift
    scope = itinerary.scope(condition).within()
    if not len(scope.piece):
        return None
    key = (scope.piece.tobytes(), scope.high.tobytes(), drift and (id(drift.rate), drift.horizon), density)
    if key in flights.memory:
        return flights.memory[key]
    lengths = (itinerary.ends - itinerary.starts)[scope.piece] * (scope.high - scope.low)
    wanted = (_FAILURES if drift else _ON_A_PATH) * lengths / (lengths.sum() or 1)
    counts = 1 + density * np.ceil(np.maximum(wanted, 2 * (len(lengths) < _FAILURES))).astype(int)
    coasts = itinerary.idle[scope.piece] & bool(drift and drift.unforced)
    counts[coasts | (scope.low == scope.high)] = 1
    shares = [
        np.linspace(low, high, count) for low, high, count in zip(scope.low, scope.high, counts, strict=True)
    ]
    found = on_path(flights, scope.piece.repeat(counts), np.concatenate(shares))
    if drift is not None:
        latest = found.points[..., 0] + (coasts * lengths).repeat(counts)
        starts, flown = found.points.reshape(-1, 1, found.points.shape[-1]), np.arange(flights.count)
        with np.errstate(all="ignore"):
            drifts = flights.drifts(condition, starts, flown.repeat(len(found.piece)), latest.reshape(-1, 1))
        along = np.linspace(0, 1, density * _ON_A_DRIFT) ** 2
        points = drifts.at(np.arange(len(starts))[:, None], along).reshape(
            flights.count, -1, starts.shape[-1]
        )
        losses = np.minimum(latest[0].repeat(len(along)), points[0, :, 0])
        found = Places(flights, points, found.piece.repeat(len(along)), losses, len(along))
    flights.memory[key] = found
    return found
