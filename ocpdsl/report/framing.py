"""The scales of a page's main picture: a window, the sets cut to it, and a place to look from."""

from dataclasses import replace
from typing import Any

import numpy as np

from ocpdsl.records import Zone
from ocpdsl.report import outlines
from ocpdsl.report.charts import inert
from ocpdsl.report.labels import printable
from ocpdsl.report.scenes import Scene, identity
from ocpdsl.report.spaces import Document, Space, closest_points, drift_margins, is_animated
from ocpdsl.report.style import drawable


def window_of(scene: Scene, condition: str | None, others: list[np.ndarray]) -> np.ndarray:
    """It holds the path, where each drift comes closest, and each moving set where it is nearest."""
    for zone in scene.zones:
        if zone.name == condition and zone.drifts is not None:
            others.append(
                zone.drifts
                if scene.dimension == 1
                else zone.drifts[np.arange(len(zone.drifts)), closest_points(zone)]
            )
        if (
            is_animated(zone)
            and zone.frames is not None
            and np.isfinite(extent := outlines.extent(zone)).all()
        ):
            nearest = np.nan_to_num(
                np.linalg.norm(zone.path - zone.frames[..., -1], axis=1), nan=np.inf
            ).argmin()
            turns = np.abs(zone.frames[..., :-1] @ np.diag(np.abs(extent).max(axis=0))).sum(axis=2)
            others.append(zone.frames[nearest, :, -1] + np.outer([-1, 1], np.fmax.reduce(turns)))
    return replace(scene, zones=[zone for zone in scene.zones if not is_animated(zone)]).window(*others)


def scale_of(space: Space, name: str, legs: list[int], window: np.ndarray) -> Document:
    group, columns = space.group, list(space.columns)
    first, spans = group[0], np.ptp(window, axis=0)[columns]
    framed = first.framed(window, columns)
    is_equal = (
        len(columns) > 1 and np.ptp(np.ptp(framed, axis=0)[columns]) <= 1e-9 * np.ptp(framed, axis=0).max()
    )
    shown = framed[:, columns]
    if is_equal and spans.max() > 0:  # One scale needs no cube.
        shown = shown.mean(axis=0) + np.array([[-0.55], [0.55]]) * np.maximum(
            spans, (0.6 if len(columns) == 3 else 0.2) * spans.max()
        )
    sets: dict[Any, Document] = {}
    for leg in legs:
        for place, zone in enumerate(group[leg].zones):
            placement = zone.frames.tobytes() if zone.frames is not None else leg * (len(columns) == 1)
            key = (zone.rule == "inside", zone.shape, identity(zone)[2], placement)
            if key not in sets:
                whole = replace(zone, path=np.vstack([group[one].path for one in legs]))
                sets[key] = _set(space, zone if is_animated(zone) else whole, framed) | {
                    "names": [],
                    "zones": [],
                    "legs": [],
                }
            for field, value in ("names", inert(zone.name)), ("zones", f"{leg}.{place}"), ("legs", leg):
                sets[key][field] += [value] * (value not in sets[key][field])
    if len(columns) == 1:
        times = np.concatenate([_times(zone) for leg in legs for zone in group[leg].zones])
        shown = np.column_stack([[np.nanmin(times), np.nanmax(times)], shown])
    return {
        "name": printable(name),
        "leg": legs[0] if len(legs) == 1 else None,
        "window": shown.tolist(),
        "equal": bool(is_equal),
        "eye": _eye(group, legs, framed) if len(columns) == 3 else None,
        "sets": [one for one in sets.values() if len(one["vertices"])],
    }


def _times(zone: Zone) -> np.ndarray:
    return zone.times if zone.drift_times is None else np.append(zone.times, zone.drift_times)


def _eye(group: list[Scene], legs: list[int], window: np.ndarray) -> list[float]:
    zones = [zone for zone in group[legs[-1]].zones if zone.drifts is not None and not is_animated(zone)]
    view: tuple[float, float] = (24, -60)
    if zones:
        worst = np.nan_to_num(drift_margins(zones[0]), nan=np.inf).min(axis=1).argmin()
        view = outlines.clearest_view(
            [drawable(zones[0].drifts)[[worst]]], outlines.center(zones[0]), window, group[legs[-1]].path
        )
    rise, turn = np.radians(view)
    return [np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)]


def _set(space: Space, zone: Zone, window: np.ndarray) -> Document:
    document: Document = {
        "inside": zone.rule == "inside",
        "times": zone.times,
        "frames": None,
        "triangles": None,
    }
    if zone.frames is not None and is_animated(zone):
        document["frames"] = zone.frames.reshape(len(zone.times), -1)
        offsets = (zone.path - zone.frames[..., -1])[..., None]
        own = (np.linalg.pinv(np.nan_to_num(zone.frames[..., :-1])) @ offsets)[..., 0]
        reach = 2 * np.fmax.reduce(np.abs(own), axis=None) or 1.0
        zone, window = replace(zone, path=own), np.outer([-reach, reach], np.ones(own.shape[1]))
    if len(space.columns) == 3:
        return document | dict(
            zip(("vertices", "triangles", "edges"), outlines.mesh(zone, window), strict=True)
        )
    wide = window.mean(axis=0) + 5 * (window - window.mean(axis=0))  # A plane may be wider than its window.
    if len(space.columns) == 2:
        corners = outlines.shadow(zone, space.columns, wide)
        return document | {"vertices": np.zeros((0, 2)) if corners is None else corners}
    times, levels = _times(zone), np.clip(outlines.extent(zone)[:, 0], *wide[:, 0])
    return document | {
        "vertices": np.array([[t, y] for t in (np.nanmin(times), np.nanmax(times)) for y in levels])
    }
