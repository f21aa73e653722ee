"""Fly the closed loop on the nonlinear model with every noise source, in batches of bounded size."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import Region
from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Drifts
from ocpdsl.verification import chebyshev, excursions, places, readings
from ocpdsl.verification.sampling import Flights, Sampler

DRAWN = 40  # samples whose paths are kept for figures
_DRAWN_FAILURES = 5  # of half of those, in a phase
_DRIFT_POINTS = 97


@dataclass(frozen=True)
class Batch:
    """What became of each sample."""

    costs: np.ndarray
    burns: np.ndarray  # (samples, burns)
    violations: dict[str, np.ndarray]  # (samples, 2): outside and inside the window
    errors: (
        np.ndarray
    )  # (samples, intervals + 1, states), from the plan at each interval's start and at the end
    zone_paths: tuple[np.ndarray, ...]
    zone_drifts: tuple[Drifts | None, ...]


def fly_batch(sampler: Sampler, scales: Scales, seed: int, number: int, samples: int) -> Batch:
    """A batch depends only on the seed and its own number, so not on who flies it."""
    compiled, random = sampler.compiled, np.random.default_rng([seed, number, 1, 1])
    draws = random.standard_normal((samples, sampler.dimension))
    flights, violations = sampler.fly(draws, bridges=random), dict[str, np.ndarray]()
    for condition, tolerance in zip(compiled.conditions, scales.tolerances, strict=True):
        if condition.equality or not len((scope := sampler.itinerary.scope(condition)).piece):
            continue
        failed = violations.setdefault(condition.name, np.zeros((samples, 2), dtype=bool))
        for inside in np.unique(scope.inside).tolist():
            path = excursions.origins(flights, condition, scope.within(inside))
            worst = excursions.worst(flights, condition, path, path.owner % samples, tolerance)
            failed[:, int(inside)] |= worst > tolerance
    rows = compiled.kernel(compiled.boundary.stated)(flights.ends)
    # The first row is the objective. A limit on a statistic says nothing of a single flight.
    for row, values, tolerance in zip(
        compiled.boundary.rows[1:], rows.T[1:], scales.row_tolerances[1:], strict=True
    ):
        if not (row.equality or row.statistical):
            violations.setdefault(row.name, np.zeros((samples, 2), dtype=bool))[:, 1] |= ~(
                values <= tolerance
            )
    last = flights.arrivals[-1] - sampler.fly(0 * draws[:1]).arrivals[-1]
    drawn = _drawn(sampler, draws) if number == 0 else ((), ())
    burns = readings.burn_sizes(compiled, sampler.flight.plan, np.stack(flights.corrections, axis=1))
    return Batch(
        compiled.sign * rows[:, 0], burns, violations, np.stack([*flights.errors, last], axis=1), *drawn
    )


def _drawn(sampler: Sampler, draws: np.ndarray) -> tuple[tuple[np.ndarray, ...], tuple[Drifts | None, ...]]:
    flights, compiled, paths = sampler.fly(draws[:DRAWN]), sampler.compiled, []
    for region in compiled.regions:
        phase = compiled.conditions[region.condition].phase
        points = _at_times(flights, phase, readings.zone_times(sampler.flight.plan.times[phase]))
        paths.append(
            compiled.kernel(region.position)(sampler.flight.full(points)).reshape(*points.shape[:2], -1)
        )
    return tuple(paths), tuple(_drifts(flights, region) for region in compiled.regions)


def _drifts(flights: Flights, region: Region) -> Drifts | None:
    compiled, nominal = flights.sampler.compiled, flights.sampler.flight
    if (condition := compiled.conditions[region.condition]).drift is None:
        return None
    nodes = nominal.plan.times[condition.phase]
    times = nodes[np.unique(np.linspace(0, len(nodes) - 1, _DRAWN_FAILURES).round().astype(int))]
    starts = _at_times(flights, condition.phase, times)[: DRAWN // 2]
    flown, starts = np.arange(len(starts)).repeat(len(times)), starts.reshape(-1, 1, starts.shape[-1])
    with np.errstate(all="ignore"):
        drifts = flights.drifts(condition, starts, flown, starts[..., 0])
        points = drifts.at(np.arange(len(starts))[:, None], chebyshev.nodes(_DRIFT_POINTS))
        position, inner = (
            compiled.kernel(function)(nominal.full(points)).reshape(*points.shape[:2], -1)
            for function in (region.position, condition.stated.inner)
        )
        return Drifts(points[..., 0], position, -excursions.plain(condition.stated.shape, inner))


def _at_times(flights: Flights, phase: int, times: np.ndarray) -> np.ndarray:
    """At a node, the point before its impulse."""
    itinerary = flights.sampler.itinerary
    own = np.flatnonzero([one.phase == phase for one in itinerary.pieces])
    piece = own[np.minimum(np.searchsorted(itinerary.ends[own], times - itinerary.slack), len(own) - 1)]
    lengths = np.maximum(itinerary.ends - itinerary.starts, itinerary.slack)[piece]
    return places.on_path(flights, piece, np.clip((times - itinerary.starts[piece]) / lengths, 0, 1)).points
