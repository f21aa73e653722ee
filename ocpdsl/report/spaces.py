"""The spaces that a page can show: each constrained expression, with its moving sets in motion."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocpdsl.records import Result, Zone
from ocpdsl.report.labels import with_unit
from ocpdsl.report.scenes import Scene, bare_scene, is_of_controls, projections, scenes
from ocpdsl.report.style import drawable

Document = dict[str, Any]


@dataclass(frozen=True)
class Space:
    """The scenes of one expression, seen on some of its components. A lone one is seen against time."""

    result: Result
    group: list[Scene]
    columns: tuple[int, ...]

    def points(self, times: Any, values: Any) -> np.ndarray:
        chosen = drawable(values)[..., self.columns]
        return chosen if len(self.columns) > 1 else np.stack(np.broadcast_arrays(times, chosen[..., 0]), -1)

    def covariances(self, matrices: np.ndarray | None) -> np.ndarray | None:
        """Flattened."""
        if matrices is None:
            return None
        chosen = matrices[:, self.columns][:, :, self.columns].reshape(len(matrices), -1)
        return chosen if len(self.columns) > 1 else chosen * [0, 0, 0, 1]

    def axes(self) -> list[str]:
        names = [self.group[0].axis_label(axis) for axis in self.columns]
        return names if len(names) > 1 else [with_unit("time", self.result.time_unit), *names]


def spaces_of(result: Result) -> Iterator[Space]:
    """A set that moves is seen twice: in motion, and from its own frame."""
    groups = scenes(_in_motion(result))
    if any(map(is_animated, result.zones)):
        own = [
            replace(zone, frames=None, drift_frames=None)
            if is_animated(zone)
            else replace(zone, path=zone.path[:0], nodes=zone.nodes[:0])
            for zone in result.zones
        ]
        groups += scenes(replace(result, zones=tuple(own)))
    # Of the states, only the first is likely to be a position.
    first = {one.name: one for one in [one for one in result.series.values() if one.role == "state"][:1]}
    bare = bare_scene(replace(result, series=first))
    if bare and all(is_of_controls(result, group[0]) for group in groups):
        groups.insert(0, [bare])
    for group in groups:
        dimension = group[0].dimension
        if all(len(scene.times) and np.isfinite(scene.path).any() for scene in group):
            for columns in [(0, 1, 2)] if dimension == 3 else projections(dimension):
                yield Space(result, group, columns)


def is_animated(zone: Zone) -> bool:
    return zone.frames is not None and zone.path.shape[1] in (2, 3)


def _placed(frames: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (frames[..., :-1] @ points[..., None])[..., 0] + frames[..., -1]


def _turned(frames: np.ndarray, covariances: np.ndarray | None) -> np.ndarray | None:
    return None if covariances is None else frames[..., :-1] @ covariances @ frames[..., :-1].swapaxes(-1, -2)


def _in_motion(result: Result) -> Result:
    """With the points of each moving set's zone as the expression's own values."""
    outcome, zones = result.monte_carlo, list(result.zones)
    paths, drifts = (list(outcome.zone_paths), list(outcome.zone_drifts)) if outcome else ([], [])
    for index, zone in enumerate(result.zones):
        if (frames := zone.frames) is None or not is_animated(zone):
            continue
        path = _placed(frames, zone.path)
        nodes = path[np.isin(zone.times, result.times)]
        zone = replace(
            zone, moving=False, path=path, nodes=nodes, covariances=_turned(frames, zone.covariances)
        )
        if zone.drifts is not None and zone.drift_frames is not None:
            covariances = _turned(zone.drift_frames, zone.drift_covariances)
            zone = replace(
                zone, drifts=_placed(zone.drift_frames, zone.drifts), drift_covariances=covariances
            )
        zones[index] = zone
        if index < len(paths):
            paths[index] = _placed(frames, paths[index])
        if index < len(drifts):
            drifts[index] = None  # Their frames are not known.
    outcome = outcome and replace(outcome, zone_paths=tuple(paths), zone_drifts=tuple(drifts))
    return replace(result, zones=tuple(zones), monte_carlo=outcome)


def drift_margins(zone: Zone) -> np.ndarray:
    return drawable(zone.drift_distances if zone.drift_margins is None else zone.drift_margins)


def closest_points(zone: Zone) -> np.ndarray:
    return np.nan_to_num(drift_margins(zone), nan=np.inf).argmin(axis=1)
