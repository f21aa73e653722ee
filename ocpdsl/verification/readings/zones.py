"""The path and the drifts as each set sees them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Condition, Region
from ocpdsl.records import Check, Zone
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.readings import drawn_drifts
from ocpdsl.verification.readings.track import PhaseFlight, Track

_POINTS = 240  # of a phase, beside its nodes


def zones(flight: Flight, checks: tuple[Check, ...]) -> tuple[Zone, ...]:
    return of_phases([PhaseFlight(flight, phase) for phase in range(len(flight.plan.times))], checks)


def of_phases(phases: Sequence[PhaseFlight], checks: tuple[Check, ...]) -> tuple[Zone, ...]:
    compiled, found = phases[0].flight.compiled, []
    paths: dict[int, Track] = {}
    bundles: dict[
        Hashable, tuple[drawn_drifts.Bundle, np.ndarray]
    ] = {}  # The sets of one list share their drifts.
    for region in compiled.regions:
        condition = compiled.conditions[region.condition]
        phase = phases[condition.phase]
        if condition.phase not in paths:
            paths[condition.phase] = _path(phase)
        zone = _zone(phase, condition, region, paths[condition.phase])
        if (drift := condition.drift) is not None:
            worst = worst_times(checks, condition.name, phase.name)
            which, shares = drawn_drifts.failures(phase, condition, worst)
            key = (condition.phase, id(drift.rate), drift.horizon, which.tobytes(), shares.tobytes())
            if len(which) and key not in bundles:
                bundle = drawn_drifts.fly(phase.flight, condition, phase.track(which, shares))
                bundles[key] = bundle, np.where(phase.impulse[which], shares, np.nan)
            if len(which):
                zone = _with_drifts(zone, condition, region, *bundles[key])
        found.append(zone)
    return tuple(found)


def worst_times(checks: tuple[Check, ...], name: str, phase: str) -> np.ndarray:
    times = np.array([one.time for one in checks if (one.name, one.phase) == (name, phase)], dtype=float)
    return times[np.isfinite(times)]


def zone_times(nodes: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _POINTS))


def _path(phase: PhaseFlight) -> Track:
    """It starts before the phase's first impulse, and ends after its last."""
    times = zone_times(phase.nodes)
    which, shares = phase.places(times)
    which[0], which[-1], shares[-1] = 0, len(phase.segments) - 1, 1.0
    track = phase.track(which, shares)
    track.points[:, 0] = times
    return track


def _zone(phase: PhaseFlight, condition: Condition, region: Region, path: Track) -> Zone:
    times, positions = path.points[:, 0].copy(), path.values(region.position)
    return Zone(
        condition.name,
        phase.name,
        region.rule,
        region.shape,
        region.geometry,
        region.center,
        region.moving,
        region.labels,
        region.unit,
        times,
        positions,
        positions[np.searchsorted(times, phase.nodes)],
        covariances=path.covariances(region.position),
        quantile=condition.quantile,
        frames=_frames(region, path),
    )


def _with_drifts(
    zone: Zone, condition: Condition, region: Region, bundle: drawn_drifts.Bundle, shares: np.ndarray
) -> Zone:
    track, margins = bundle.closest(condition)
    covariances, frames = track.covariances(region.position), _frames(region, track)
    return replace(
        zone,
        drift_times=_by_drift(track.points[:, 0].copy()),
        drifts=_by_drift(track.values(region.position)),
        drift_distances=_by_drift(track.form_margins(condition.stated)) if condition.quantile else margins,
        drift_margins=margins,
        drift_shares=shares,
        drift_covariances=None if covariances is None else _by_drift(covariances),
        drift_frames=None if frames is None else _by_drift(frames),
    )


def _frames(region: Region, track: Track) -> np.ndarray | None:
    if region.frame is None:
        return None
    return track.values(region.frame).reshape(len(track.points), -1, len(region.labels)).swapaxes(1, 2)


def _by_drift(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, drawn_drifts.POINTS, *values.shape[1:])
