"""Fewer points of a result, so that its page stays small. The worst point of each margin is kept."""

from dataclasses import replace
from typing import Any

import numpy as np

from ocpdsl.records import Drifts, Margin, MonteCarlo, Result, Zone

_FEWEST_POINTS = 30
_FEWEST_CURVES = 4
_LAST_STRIDE = 8  # Beyond it, sets are left out too: those with the most room first.


def thinned(result: Result, stride: int) -> Result:
    if stride == 1:
        return result
    rank = {(one.name, one.phase): index for index, one in enumerate(result.verification.checks)}
    order = sorted(
        range(len(result.zones)), key=lambda n: rank.get((result.zones[n].name, result.zones[n].phase), 0)
    )
    kept = sorted(order[: -(-len(order) * _LAST_STRIDE // max(stride, _LAST_STRIDE))])
    flown = _rows(len(result.flown_times), stride)
    return replace(
        result,
        flown_times=result.flown_times[flown],
        series={name: _taken(one, flown, "flown", "sigma") for name, one in result.series.items()},
        zones=tuple(_zone(result.zones[index], stride) for index in kept),
        margins=tuple(_margin(one, stride) for one in result.margins),
        limits=tuple(_taken(one, _rows(len(one.times), stride), "times", "values") for one in result.limits),
        monte_carlo=result.monte_carlo and _samples(result.monte_carlo, kept, stride),
    )


def _rows(count: int, stride: int, fewest: int = _FEWEST_POINTS) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, max(count // stride, fewest))).round().astype(int)


def _taken(record: Any, index: Any, *names: str) -> Any:
    return replace(
        record, **{one: rows[index] for one in names if (rows := getattr(record, one)) is not None}
    )


def _least(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=np.inf).argmin(axis=-1)


def _margin(margin: Margin, stride: int) -> Margin:
    return _taken(
        margin, np.union1d(_rows(len(margin.times), stride), _least(margin.values)), "times", "values"
    )


def _zone(zone: Zone, stride: int) -> Zone:
    zone = _taken(zone, _rows(len(zone.times), stride), "times", "path", "covariances", "frames")
    margins = zone.drift_distances if zone.drift_margins is None else zone.drift_margins
    if zone.drifts is None or margins is None:
        return zone
    rows = np.union1d(_rows(len(margins), stride, _FEWEST_CURVES), _least(np.fmin.reduce(margins, axis=1)))
    points = np.tile(_rows(margins.shape[1], stride), (len(rows), 1))
    points = np.sort(np.column_stack([points, _least(margins[rows])]))
    fields = "drift_times", "drifts", "drift_distances", "drift_margins", "drift_covariances", "drift_frames"
    return _taken(_taken(zone, (rows[:, None], points), *fields), rows, "drift_shares")


def _samples(outcome: MonteCarlo, kept: list[int], stride: int) -> MonteCarlo:
    def some(curves: np.ndarray) -> np.ndarray:
        return curves[_rows(len(curves), stride, _FEWEST_CURVES)][:, _rows(curves.shape[1], stride)]

    drifts = [outcome.zone_drifts[index] for index in kept if index < len(outcome.zone_drifts)]
    return replace(
        outcome,
        zone_paths=tuple(
            some(outcome.zone_paths[index]) for index in kept if index < len(outcome.zone_paths)
        ),
        zone_drifts=tuple(
            one and Drifts(some(one.times), some(one.points), some(one.distances)) for one in drifts
        ),
    )
