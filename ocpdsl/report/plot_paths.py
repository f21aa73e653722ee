"""Paths and samples among their sets, in plane projections."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon

from ocpdsl.records import Result, Zone
from ocpdsl.report import outlines
from ocpdsl.report.scenes import Scene, bare_scene, joined, projections, scenes
from ocpdsl.report.sheet import Sheet, grid, label, time_label
from ocpdsl.report.style import AVOID, KEEP, MOST_MARKED_NODES, NOMINAL, SAMPLES

PHASES_PER_SHEET = 4
STRIP = (7.0, 2.8)  # The panel for one component against time, or for a slender plane.
STRETCHED = " The two axes have different scales."


def paths(result: Result) -> Iterator[Sheet]:
    groups = [joined(group) for group in scenes(result)]
    if not groups and (scene := bare_scene(result)):
        groups = [[scene]]
    for group in groups:
        for first in range(0, len(group), PHASES_PER_SHEET):
            yield _sheet(result, group[first : first + PHASES_PER_SHEET])


def panel_size(count: int) -> tuple[float, float]:
    side = {1: 5.0, 2: 4.2}.get(count, 2.9)
    return side, side


def zone_style(zone: Zone) -> dict[str, Any]:
    color, opacity = (KEEP, 0.08) if zone.rule == "inside" else (AVOID, 0.3)
    return {"facecolor": to_rgba(color, opacity), "edgecolor": color, "linewidth": 1.0}


def zone_key(scene: Scene) -> dict[str, Artist]:
    return {
        f"{zone.name} ({'stay in' if zone.rule == 'inside' else 'avoid'})": Patch(**zone_style(zone))
        for zone in scene.zones
    }


def draw_plane(axes: Any, scene: Scene, pair: tuple[int, ...], window: np.ndarray) -> dict[str, Artist]:
    """The sets and the nominal path, on two components or on one against time."""
    if len(pair) == 1:
        for zone in scene.zones:
            axes.axhspan(*np.clip(outlines.extent(zone)[:, 0], *window[:, 0]), **zone_style(zone))
        axes.set_ylim(*window[:, 0])
        return {"nominal": axes.plot(scene.times, scene.path, color=NOMINAL, linewidth=1.5, zorder=4)[0]}

    for zone in scene.zones:
        corners = outlines.shadow(zone, pair, window)
        if corners is not None:
            axes.add_artist(Polygon(corners, zorder=1 if zone.rule == "inside" else 3, **zone_style(zone)))
    axes.set(xlim=window[:, pair[0]], ylim=window[:, pair[1]])
    return draw_nominal(axes, scene.path[:, pair], scene.nodes[:, pair])


def draw_nominal(axes: Any, path: np.ndarray, nodes: np.ndarray) -> dict[str, Artist]:
    entries = {"nominal": axes.plot(*path.T, color=NOMINAL, linewidth=1.5, zorder=4)[0]}
    if len(nodes) <= MOST_MARKED_NODES or not len(path):
        (entries["nodes"],) = axes.plot(*nodes.T, "o", color=NOMINAL, markersize=3.2, zorder=5)
    (entries["start"],) = axes.plot(*nodes[:1].T, "o", color=NOMINAL, markerfacecolor="white", zorder=6)
    return entries


def draw_bundle(axes: Any, curves: np.ndarray, color: str = SAMPLES) -> Artist:
    """Many thin curves, fainter the more there are. Returns a legend entry."""
    opacity = float(np.clip(4 / np.sqrt(len(curves) or 1), 0.15, 0.9))
    axes.add_collection(LineCollection(list(curves), colors=color, linewidths=0.7, alpha=opacity, zorder=2))
    return Line2D([], [], color=color, linewidth=1)


def against_time(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(curves, points, 2) from values of (curves, points)."""
    return np.stack(np.broadcast_arrays(times, values), axis=-1)


def _sheet(result: Result, group: list[Scene]) -> Sheet:
    dimension = group[0].dimension
    pairs = projections(dimension)
    count = len(group) * len(pairs)
    caption = "The path" + (" of each phase, at its own scale." if len(group) > 1 else ".")
    if group[0].relative:
        caption += " The axes move, turn and stretch with the set."
    if dimension > 2 and group[0].zones:
        caption += (
            " Sets are drawn as their projections, so a path can cross one here and still clear it."
            " A projection that covers the whole plane is left out."
        )
    columns = 2 if count == 4 else 3 if len(pairs) == 1 else min(len(pairs), 4)
    slender = any(scene.slender(scene.window()) for scene in group)
    caption += STRETCHED * slender
    size = STRIP if count == 1 and (dimension == 1 or slender) else panel_size(count)
    sheet, panels = grid(result, "paths", caption, count, columns, size)

    entries: dict[str, Artist] = {}
    remaining = iter(panels)
    for scene in group:
        window = scene.window()
        for pair in pairs:
            axes = next(remaining)
            if scene.samples is not None:
                curves = scene.samples[:, :, pair]
                curves = curves if len(pair) == 2 else against_time(scene.times, curves[:, :, 0])
                entries[f"{len(curves)} samples"] = draw_bundle(axes, curves)
            entries |= draw_plane(axes, scene, pair, scene.framed(window, pair))
            x = scene.axis_label(pair[0]) if len(pair) == 2 else time_label(result)
            label(axes, x, scene.axis_label(pair[-1]), scene.phase if len(result.phases) > 1 else "")
    for scene in group:
        entries |= zone_key(scene)
    sheet.key(entries)
    return sheet
