"""The data of a page's main picture: each constrained expression among its sets, with its drifts.

A view has a leg for each phase, scales (a window, and the sets cut to it) and failures. view.js draws it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocpdsl.records import Check, Result, Zone
from ocpdsl.report import shapes
from ocpdsl.report.charts import case_style, inert
from ocpdsl.report.labels import number, percent, printable, quantity, time_text, total_unit, with_unit
from ocpdsl.report.scenes import Scene, bare_scene, identity, is_of_controls, projections, scenes
from ocpdsl.report.style import MOST_MARKED_NODES, SIGMAS, drawable

Document = dict[str, Any]
_OWN_SCALE = 3  # A phase this many times smaller than the flight is shown at its own scale first.


@dataclass(frozen=True)
class _Space:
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


def views(result: Result) -> list[Document]:
    """One for each condition of passive safety, the worst first; then one for each other expression."""
    order = {check.name: rank for rank, check in reversed(list(enumerate(result.verification.checks)))}
    found = []
    for space in _spaces(result):
        names = [zone.name for scene in space.group for zone in scene.zones if zone.drifts is not None]
        found += [_view(space, name) for name in dict.fromkeys(names) or [None]]
    return sorted(found, key=lambda view: order.get(view["condition"], len(order)))


def overlaid(cases: Sequence[tuple[str, Result]]) -> list[Document]:
    """The views of the first result that has any, with the paths of all in place of its own."""
    spaces = [list(_spaces(result)) for _, result in cases]
    found = []
    for place, space in enumerate(next(filter(None, spaces), [])):
        alike = [
            (index, own[place])
            for index, own in enumerate(spaces)
            if place < len(own) and own[place].axes() == space.axes()
        ]
        view = _view(space, None, [scene for _, one in alike for scene in one.group])
        view |= {
            "legs": [],
            "burns": [],
            "cases": [_case(index, cases[index][0], one) for index, one in alike],
        }
        found.append(view | {"scale": 0})
    return found


def _case(index: int, name: str, space: _Space) -> Document:
    gap = np.full((1, len(space.axes())), np.nan)
    points = np.vstack([part for one in space.group for part in (space.points(one.times, one.path), gap)])
    return {"name": inert(name), "line": case_style(index), "points": points}


def _spaces(result: Result) -> Iterator[_Space]:
    """A set that moves is seen twice: in motion, and from its own frame."""
    groups = scenes(_in_motion(result))
    if any(map(_is_animated, result.zones)):
        own = [
            replace(zone, frames=None, drift_frames=None)
            if _is_animated(zone)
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
                yield _Space(result, group, columns)


def _is_animated(zone: Zone) -> bool:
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
        if (frames := zone.frames) is None or not _is_animated(zone):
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


def _view(space: _Space, condition: str | None, beside: Sequence[Scene] = ()) -> Document:
    """Its windows also hold the paths of the scenes `beside` it."""
    result, group = space.result, space.group
    failures = _failures(space, condition)
    windows = [
        _window(scene, condition, [one.path for one in beside if one.phase == scene.phase]) for scene in group
    ]
    scales = [
        _scale(space, scene.phase or "whole flight", [leg], windows[leg]) for leg, scene in enumerate(group)
    ]
    whole = np.array([np.min(windows, axis=(0, 1)), np.max(windows, axis=(0, 1))])
    if len(group) > 1:
        scales.insert(0, _scale(space, "whole flight", list(range(len(group))), whole))

    worst = _worst(space, condition)
    chosen = _worst_failure(space, failures, worst)
    if worst is not None and failures and np.isfinite(worst.margin) and not failures[chosen]["note"]:
        failures[chosen] |= {"margin": worst.margin, "violates": not worst.ok}
    leg = next((index for index, scene in enumerate(group) if worst and scene.phase == worst.phase), 0)
    is_small = _OWN_SCALE * np.ptp(windows[leg], axis=0).max() < np.ptp(whole, axis=0).max()
    names = dict.fromkeys(zone.name for scene in group for zone in scene.zones)
    title = condition or ", ".join(names) or "path"
    if group[0].relative:
        title += ", seen from the set"
    if group[0].dimension > 3:
        title += f": {', '.join(group[0].labels[axis] for axis in space.columns)}"
    return {
        "title": printable(title),
        "condition": condition,
        "relative": group[0].relative,
        "axes": [inert(name) for name in space.axes()],
        "labels": [printable(group[0].labels[axis]) for axis in space.columns],
        "unit": printable(group[0].unit or ""),
        "timeUnit": printable(result.time_unit or ""),
        "legs": [_leg(space, scene) for scene in group],
        "burns": list(_burns(space)),
        "scales": scales,
        "scale": 1 + leg if is_small else 0,
        "time": group[0].times[0] if worst is None else worst.time,
        "failures": failures,
        "failure": chosen,
        "cases": [],
    }


def _worst(space: _Space, condition: str | None) -> Check | None:
    shown = {(zone.name, zone.phase) for scene in space.group for zone in scene.zones}
    for check in space.result.verification.checks:
        if (
            (check.name, check.phase) in shown
            and condition in (None, check.name)
            and np.isfinite(check.time or 0)
        ):
            return check if check.time is not None else None
    return None


def _leg(space: _Space, scene: Scene) -> Document:
    zone = scene.zones[0] if scene.zones else None
    has_nodes = len(space.columns) > 1 and len(scene.nodes) <= MOST_MARKED_NODES
    return {
        "phase": printable(scene.phase),
        "times": drawable(scene.times),
        "points": space.points(scene.times, scene.path),
        "nodes": space.points(None, scene.nodes) if has_nodes else None,
        "covariances": space.covariances(zone.covariances if zone else None),
        "sigmas": max((one.quantile for one in scene.zones), default=0) or SIGMAS,
        "samples": None if scene.samples is None else space.points(scene.times, scene.samples),
        "sampleDrifts": [space.points(one.times, one.points) for one in scene.sample_drifts[:1]],
    }


def _burns(space: _Space) -> Iterator[Document]:
    result = space.result
    burns = [burn for burn in result.burns if burn.hold != "zero-order"]
    sizes = np.nan_to_num([np.linalg.norm(drawable(burn.total)) for burn in burns])
    legs = {scene.phase: scene for scene in space.group}
    for burn, size in zip(burns, sizes, strict=True):
        scene = legs.get(burn.phase) or legs.get("")
        if scene is not None and size > 1e-4 * sizes.max():
            at = np.abs(scene.times - burn.time).argmin()
            when = quantity(time_text(result, burn.time), result.time_unit)
            amount = quantity(number(size, 3), total_unit(result, burn))
            cost = f", {result.cost_name} {quantity(number(burn.cost, 3), result.cost_unit)}" * bool(
                burn.cost
            )
            yield {
                "point": space.points(scene.times[at], scene.path[at]).tolist(),
                "share": size / sizes.max(),
                "text": inert(f"{burn.control} at {when}: {amount}{cost}"),
            }


def _margins(zone: Zone) -> np.ndarray:
    return drawable(zone.drift_distances if zone.drift_margins is None else zone.drift_margins)


def _closest(zone: Zone) -> np.ndarray:
    return np.nan_to_num(_margins(zone), nan=np.inf).argmin(axis=1)


def _failures(space: _Space, condition: str | None) -> list[Document]:
    """In order of time. Of several sets with one name, each failure shows the one that it comes nearest."""
    found: dict[tuple[float, int, float], Document] = {}
    for leg, scene in enumerate(space.group):
        for place, zone in enumerate(scene.zones):
            if zone.name != condition or zone.drifts is None or zone.drift_times is None:
                continue
            size = np.ptp(shapes.extent(zone), axis=0).min() / 2
            for row, (margins, closest) in enumerate(zip(_margins(zone), _closest(zone), strict=True)):
                times, share = (
                    zone.drift_times[row],
                    np.nan if zone.drift_shares is None else zone.drift_shares[row],
                )
                key = float(times[0]), leg, 2.0 if np.isnan(share) else share
                if np.isfinite(margins[closest]) and (
                    key not in found or margins[closest] < found[key]["margin"]
                ):
                    covariances, frames = zone.drift_covariances, zone.drift_frames
                    found[key] = {
                        "leg": leg,
                        "zone": f"{leg}.{place}",
                        "time": times[0],
                        "note": _cut_short(share),
                        "times": times,
                        "points": space.points(times, zone.drifts[row]),
                        "covariances": space.covariances(None if covariances is None else covariances[row]),
                        "frames": None if frames is None else frames[row].reshape(len(times), -1),
                        "sigmas": zone.quantile or SIGMAS,
                        "allows": zone.quantile > 0,
                        "margins": margins,
                        "margin": margins[closest],
                        "closest": closest,
                        "distance": drawable(zone.drift_distances)[row, closest],
                        "size": size,
                    }
    return [found[key] for key in sorted(found)]


def _cut_short(share: float) -> str:
    words = {0.0: "just before", 1.0: "just after"}.get(share) or f"after {percent(share)} of"
    return "" if np.isnan(share) else f", {words} the impulse"


def _worst_failure(space: _Space, failures: list[Document], worst: Check | None) -> int:
    """The one that verification names. Several may share its time, within an impulse."""

    def distance(index: int) -> tuple[bool, float, float]:
        one = failures[index]
        if worst is None or worst.time is None:
            return False, 0.0, one["margin"]
        gap = abs(one["time"] - worst.time) / (one["times"][-1] - one["times"][0])
        return space.group[one["leg"]].phase != worst.phase, round(gap, 9), one["margin"]

    return min(range(len(failures)), key=distance, default=0)


def _window(scene: Scene, condition: str | None, others: list[np.ndarray]) -> np.ndarray:
    """It holds the path, where each drift comes closest, and each moving set where it is nearest."""
    for zone in scene.zones:
        if zone.name == condition and zone.drifts is not None:
            others.append(
                zone.drifts
                if scene.dimension == 1
                else zone.drifts[np.arange(len(zone.drifts)), _closest(zone)]
            )
        if (
            _is_animated(zone)
            and zone.frames is not None
            and np.isfinite(extent := shapes.extent(zone)).all()
        ):
            nearest = np.nan_to_num(
                np.linalg.norm(zone.path - zone.frames[..., -1], axis=1), nan=np.inf
            ).argmin()
            turns = np.abs(zone.frames[..., :-1] @ np.diag(np.abs(extent).max(axis=0))).sum(axis=2)
            others.append(zone.frames[nearest, :, -1] + np.outer([-1, 1], np.fmax.reduce(turns)))
    return replace(scene, zones=[zone for zone in scene.zones if not _is_animated(zone)]).window(*others)


def _scale(space: _Space, name: str, legs: list[int], window: np.ndarray) -> Document:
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
                sets[key] = _set(space, zone if _is_animated(zone) else whole, framed) | {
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
    zones = [zone for zone in group[legs[-1]].zones if zone.drifts is not None and not _is_animated(zone)]
    view: tuple[float, float] = (24, -60)
    if zones:
        worst = np.nan_to_num(_margins(zones[0]), nan=np.inf).min(axis=1).argmin()
        view = shapes.clearest_view(
            [drawable(zones[0].drifts)[[worst]]], shapes.center(zones[0]), window, group[legs[-1]].path
        )
    rise, turn = np.radians(view)
    return [np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)]


def _set(space: _Space, zone: Zone, window: np.ndarray) -> Document:
    document: Document = {
        "inside": zone.rule == "inside",
        "times": zone.times,
        "frames": None,
        "triangles": None,
    }
    if zone.frames is not None and _is_animated(zone):
        document["frames"] = zone.frames.reshape(len(zone.times), -1)
        offsets = (zone.path - zone.frames[..., -1])[..., None]
        own = (np.linalg.pinv(np.nan_to_num(zone.frames[..., :-1])) @ offsets)[..., 0]
        reach = 2 * np.fmax.reduce(np.abs(own), axis=None) or 1.0
        zone, window = replace(zone, path=own), np.outer([-reach, reach], np.ones(own.shape[1]))
    if len(space.columns) == 3:
        return document | dict(
            zip(("vertices", "triangles", "edges"), shapes.mesh(zone, window), strict=True)
        )
    wide = window.mean(axis=0) + 5 * (window - window.mean(axis=0))  # A plane may be wider than its window.
    if len(space.columns) == 2:
        corners = shapes.shadow(zone, space.columns, wide)
        return document | {"vertices": np.zeros((0, 2)) if corners is None else corners}
    times, levels = _times(zone), np.clip(shapes.extent(zone)[:, 0], *wide[:, 0])
    return document | {
        "vertices": np.array([[t, y] for t in (np.nanmin(times), np.nanmax(times)) for y in levels])
    }
