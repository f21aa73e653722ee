"""What happens after control is lost: the drifts in space, and their distance from the sets to avoid."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ocpdsl.records import Result, Zone
from ocpdsl.report import outlines
from ocpdsl.report.labels import number, with_unit
from ocpdsl.report.plot_paths import (
    STRETCHED,
    STRIP,
    against_time,
    draw_bundle,
    draw_nominal,
    draw_plane,
    panel_size,
    zone_key,
    zone_style,
)
from ocpdsl.report.scenes import Scene, projections, scenes
from ocpdsl.report.sheet import Sheet, grid, label, mark_phases, plain, time_label
from ocpdsl.report.style import AVOID, MUTED, PALETTE, SAMPLES, drawable

_NOMINAL_ONLY = "They start from the nominal path, so they do not show the allowance for uncertainty."
_SAMPLED = "The faint ones start from the nodes of the first few Monte Carlo samples."
_FAINT: dict[str, Any] = {"linewidths": 0.5, "alpha": 0.22, "zorder": 1.5}


def drifts(result: Result) -> Iterator[Sheet]:
    for group in scenes(result):
        drifting = [scene for scene in group if _drifting(scene.zones)]
        if drifting:
            yield _drift_sheet(result, drifting[-1])


def distances(result: Result) -> Iterator[Sheet]:
    for group in scenes(result):
        if drifting := [scene for scene in group if _drifting(scene.zones)]:
            yield _distance_sheet(result, drifting)


def _drifting(zones: list[Zone]) -> list[Zone]:
    return [zone for zone in zones if zone.drifts is not None and np.isfinite(drawable(zone.drifts)).any()]


def _note_on_uncertainty(result: Result, shown: list[Scene]) -> str:
    if any(scene.sample_drifts for scene in shown):
        return f" {_SAMPLED}"
    return "" if result.covariances is None else f" {_NOMINAL_ONLY}"


def _sample_key(shown: list[Scene]) -> dict[str, Artist]:
    sampled = any(scene.sample_drifts for scene in shown)
    return {"samples' drifts": Line2D([], [], color=MUTED, linewidth=1, alpha=0.5)} if sampled else {}


def _drift_sheet(result: Result, scene: Scene) -> Sheet:
    zones = _drifting(scene.zones)
    caption = f"Drifts after a loss of control in the phase {scene.phase}, at nodes and inside burns."
    caption += _note_on_uncertainty(result, [scene])
    if scene.dimension == 3 and any(zone.shape == "cone" for zone in scene.zones):
        caption += " A cone goes on beyond the part that is drawn."
    topic = f"drifts in {scene.phase}" if len(result.phases) > 1 else "drifts"
    bundles = [drawable(zone.drifts) for zone in zones]

    # Drifts can run far beyond the path and the sets, and then only their nearest points widen the view.
    whole, window = scene.window(*bundles), scene.window(*(_nearest_points(zone) for zone in zones))
    if scene.dimension == 1 or np.ptp(whole, axis=0).max() < 2 * np.ptp(window, axis=0).max():
        window = whole
    views = {"": window}
    close = _close_up(zones[0]) if len(zones) == 1 and scene.dimension in (2, 3) else None
    if close is not None and np.ptp(close, axis=0).max() < 0.6 * np.ptp(window, axis=0).max():
        views = {"whole phase": window, "close to the set": close}

    entries: dict[str, Artist] = {"drifts": Line2D([], [], color=SAMPLES, linewidth=1)} | _sample_key([scene])
    if scene.dimension == 3:
        sheet, panels = grid(result, topic, caption, len(views), 2, (4.8, 4.8), solid=True)
        for axes, (title, view) in zip(panels, views.items(), strict=True):
            entries |= _draw_space(axes, scene, bundles, scene.framed(view, range(3)))
            axes.set_title(title, fontsize=9.5, y=1.0)
    else:
        planes = [
            (title, view, pair) for title, view in views.items() for pair in projections(scene.dimension)
        ]
        slender = scene.slender(window)
        caption += STRETCHED * slender
        size = STRIP if len(planes) == 1 and (scene.dimension == 1 or slender) else panel_size(len(planes))
        sheet, panels = grid(result, topic, caption, len(planes), 3, size)
        for axes, (title, view, pair) in zip(panels, planes, strict=True):
            for sampled in scene.sample_drifts:
                curves = _projected(sampled.times, sampled.points, pair)
                axes.add_collection(LineCollection(list(curves), colors=MUTED, **_FAINT))
            for zone in zones:
                draw_bundle(axes, _projected(zone.drift_times, zone.drifts, pair))
            entries |= draw_plane(axes, scene, pair, scene.framed(view, pair))
            x = scene.axis_label(pair[0]) if len(pair) == 2 else time_label(result)
            label(axes, x, scene.axis_label(pair[-1]), title)
    sheet.key(entries | zone_key(scene))
    return sheet


def _projected(times: Any, points: Any, pair: tuple[int, ...]) -> np.ndarray:
    curves = drawable(points)[:, :, pair]
    return curves if len(pair) == 2 else against_time(drawable(times), curves[:, :, 0])


def _nearest_points(zone: Zone) -> np.ndarray:
    """The point of each drift that is closest to the set, with the closest of all first."""
    gaps = np.nan_to_num(drawable(zone.drift_distances), nan=np.inf)
    points = drawable(zone.drifts)[np.arange(len(gaps)), gaps.argmin(axis=1)]
    return points[np.argsort(gaps.min(axis=1))]


def _half_width(zone: Zone) -> float:
    low, high = outlines.extent(zone)
    return float((high - low).min() / 2)


def _close_up(zone: Zone) -> np.ndarray | None:
    """A window around a bounded set and the drift that comes closest to it."""
    extent = outlines.extent(zone)
    if not np.isfinite(extent).all():
        return None
    middle = extent.mean(axis=0)
    reach = np.fmax(2 * np.ptp(extent, axis=0).max(), 1.5 * np.abs(_nearest_points(zone)[0] - middle).max())
    return np.array([middle - reach, middle + reach])


def _draw_space(axes: Any, scene: Scene, bundles: list[np.ndarray], window: np.ndarray) -> dict[str, Artist]:
    for zone in scene.zones:
        style = zone_style(zone)
        if zone.shape not in ("box", "polytope"):  # The edges of a curved set are only those of its mesh.
            style |= {"edgecolor": to_rgba(style["edgecolor"], 0.2), "linewidth": 0.3}
        if polygons := outlines.faces(zone, window):
            axes.add_collection3d(
                Poly3DCollection(polygons, zorder=1 if zone.rule == "inside" else 3, **style)
            )
    for sampled in scene.sample_drifts:
        if len(segments := outlines.cut_curves(drawable(sampled.points), window)):
            axes.add_collection3d(Line3DCollection(segments, colors=MUTED, **_FAINT))
    for bundle in bundles:
        if len(segments := outlines.cut_curves(bundle, window)):
            axes.add_collection3d(Line3DCollection(segments, colors=SAMPLES, linewidths=0.7, zorder=2))

    segments = outlines.cut_curves(scene.path[None], window)
    path = np.concatenate([segments, np.full((len(segments), 1, 3), np.nan)], axis=1).reshape(-1, 3)
    seen = np.all((window[0] <= scene.nodes) & (scene.nodes <= window[1]), axis=1, keepdims=True)
    entries = draw_nominal(axes, path, np.where(seen, scene.nodes, np.nan))

    axes.set(xlim=window[:, 0], ylim=window[:, 1], zlim=window[:, 2])
    axes.set_box_aspect((1, 1, 1))
    axes.set_proj_type("ortho")
    axes.view_init(
        *outlines.clearest_view(bundles, outlines.center(_drifting(scene.zones)[0]), window, scene.path)
    )
    axes.tick_params(labelsize=8, pad=1)
    axes.grid(False)  # Grid lines behind thin drifts would look like more of them.
    for index, axis in enumerate((axes.xaxis, axes.yaxis, axes.zaxis)):
        axis.set_label_text(plain(scene.axis_label(index), 30), fontsize=9)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_pane_color((0.93, 0.94, 0.96, 0.5))
    return entries


def _distance_sheet(result: Result, group: list[Scene]) -> Sheet:
    zones = [zone for scene in group for zone in _drifting(scene.zones)]
    caption = (
        "Left: the signed distance of each drift from the set that its phase must avoid. "
        "Right: the least distance of each, against the time at which control is lost."
    ) + _note_on_uncertainty(result, group)
    sheet, (along, least) = grid(result, "drift distance", caption, 2, 2, (4.7, 3.3))
    phases = list(dict.fromkeys(zone.phase for zone in zones))
    entries: dict[str, Artist] = {}
    every = []
    for zone in zones:
        color = PALETTE[phases.index(zone.phase) % len(PALETTE)]
        times, gaps = drawable(zone.drift_times), drawable(zone.drift_distances)
        entries[zone.phase] = draw_bundle(along, against_time(times, gaps), color)
        least.plot(times[:, 0], np.fmin.reduce(gaps, axis=1), "o", color=color, markersize=3)
        every.append(gaps[np.isfinite(gaps)])
    for sampled in (drifts for scene in group for drifts in scene.sample_drifts):
        times, gaps = drawable(sampled.times), drawable(sampled.distances)
        along.add_collection(LineCollection(list(against_time(times, gaps)), colors=MUTED, **_FAINT))
        least.plot(times[:, 0], np.fmin.reduce(gaps, axis=1), "_", color=MUTED, alpha=0.4, zorder=1.5)
        every.append(gaps[np.isfinite(gaps)])
    entries |= _sample_key(group)

    gaps = np.concatenate(every)
    lowest, highest = gaps.min(initial=np.inf), gaps.max(initial=0)
    # Linear through zero, where the set begins, and logarithmic where the drifts are far away.
    # An active constraint has a distance of zero, so the size of the sets says what counts as near.
    near = min((size for zone in zones if np.isfinite(size := _half_width(zone))), default=abs(lowest))
    linear = 10 ** np.floor(np.log10(max(near, 1e-4 * highest))) if highest > 0 else 1.0
    wide = highest > 100 * linear
    bottom = min(1.3 * lowest, -0.4 * linear if wide else -0.05 * (highest or 1.0))
    for axes in along, least:
        if wide:
            axes.set_yscale("symlog", linthresh=linear, linscale=0.6)
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
            axes.minorticks_off()
        axes.autoscale_view()
        axes.set_ylim(bottom, (1.5 if wide else 1.05) * highest or -0.1 * bottom)
        entries["inside the set"] = axes.axhspan(bottom, 0, facecolor=to_rgba(AVOID, 0.2), edgecolor=AVOID)
    mark_phases(least, result)
    label(along, time_label(result), with_unit("distance from the set", zones[0].unit))
    label(least, with_unit("time of failure", result.time_unit), with_unit("least distance", zones[0].unit))
    sheet.key(entries)
    return sheet
