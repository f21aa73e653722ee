"""The same places on many flights and their drifts, so that differences give the linear response there."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Condition, Form
from ocpdsl.verification.sampling import Flights

_ON_A_PATH = 96  # places in a phase, at least
_FAILURES = 16  # in a phase, at least
_ON_A_DRIFT = 24  # even in the root of time, since distance and spread change fastest just after a failure


@dataclass(frozen=True)
class Places:
    flights: Flights
    points: np.ndarray  # (flights, places, time + states + controls)
    piece: np.ndarray
    time: np.ndarray  # on the path; for a drift, when control is lost
    along: int = 1  # places on each drift, which follow each other
    # Where the points are a stencil of their own: (drifts, its steps, the steps of the flights' stencil).
    mixing: np.ndarray | None = None

    def inner(self, form: Form) -> np.ndarray:
        """(flights, places, entries)."""
        flights = self.flights
        rows = flights.whole(self.points, np.arange(len(self.points)))
        return flights.sampler.compiled.kernel(form.inner)(rows).reshape(*self.points.shape[:2], -1)

    def response(self, form: Form) -> tuple[np.ndarray, np.ndarray]:
        """For a stencil: the values at its centre, and (places, entries, steps) of their changes."""
        y = np.nan_to_num(self.inner(form), posinf=0, neginf=0)
        changes = differences(y)
        if self.mixing is not None:
            by_drift = changes.reshape(len(self.mixing), -1, changes.shape[2]) @ self.mixing
            changes = by_drift.reshape(*changes.shape[:2], -1)
        return y[0], changes


def differences(values: np.ndarray) -> np.ndarray:
    """A stencil is a centre, some steps from it, and then the same backwards. From its (flights, places,
    entries), the central differences (places, entries, steps)."""
    half = len(values) // 2
    return np.nan_to_num(values[1 : 1 + half] - values[1 + half :]).transpose(1, 2, 0) / 2


def on_path(flights: Flights, piece: np.ndarray, share: np.ndarray) -> Places:
    points = flights.path.at(np.arange(flights.count)[:, None] + flights.count * piece, share)
    return Places(flights, points, piece, points[0, :, 0])


def of(flights: Flights, condition: Condition, density: int = 1, is_stencil: bool = False) -> Places | None:
    """None where the condition binds nowhere. Conditions with one scope and one drift share their places."""
    itinerary, drift = flights.sampler.itinerary, condition.drift
    scope = itinerary.scope(condition).within()
    if not len(scope.piece):
        return None
    key = (
        scope.piece.tobytes(),
        scope.high.tobytes(),
        drift and (id(drift.rate), drift.horizon),
        density,
        is_stencil,
    )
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
        found = _on_drifts(found, condition, (coasts * lengths).repeat(counts), density, is_stencil)
    flights.memory[key] = found
    return found


def _on_drifts(
    path: Places, condition: Condition, coasts: np.ndarray, density: int, is_stencil: bool
) -> Places:
    flights, starts, mixing, x = path.flights, path.points, None, path.flights.sampler.layout.x
    # Without process noise a drift depends only on its start, so a step for each state spans a stencil's.
    if is_stencil and not flights.sampler.process and (flights.constants == flights.constants[0]).all():
        axes, sizes, mixing = np.linalg.svd(differences(starts[..., x]), full_matrices=False)
        steps = (axes * sizes[:, None]).transpose(2, 0, 1)
        starts = starts[:1].repeat(1 + 2 * len(steps), axis=0)
        starts[1:, :, x] += np.concatenate([steps, -steps])
    latest, flat = starts[..., 0] + coasts, starts.reshape(-1, 1, starts.shape[-1])
    with np.errstate(all="ignore"):
        drifts = flights.drifts(
            condition, flat, np.arange(len(starts)).repeat(len(coasts)), latest.reshape(-1, 1)
        )
    along = np.linspace(0, 1, density * _ON_A_DRIFT) ** 2
    points = drifts.at(np.arange(len(flat))[:, None], along).reshape(len(starts), -1, flat.shape[-1])
    losses = np.minimum(latest[0].repeat(len(along)), points[0, :, 0])
    return Places(flights, points, path.piece.repeat(len(along)), losses, len(along), mixing)
