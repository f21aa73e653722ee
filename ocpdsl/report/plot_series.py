"""States and controls against time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D

from ocpdsl.records import Result, Series
from ocpdsl.report.labels import approach, components, verdict, with_unit
from ocpdsl.report.sheet import (
    AVOID,
    NOMINAL,
    PALETTE,
    SAMPLES,
    Sheet,
    drawable,
    grid,
    label,
    mark_phases,
    plain,
    time_label,
)

PANELS_PER_SHEET = 12
MOST_SEPARATE_COMPONENTS = 6
MOST_MARKED_NODES = 60
SIGMAS = 3


@dataclass(frozen=True)
class _Panel:
    series: Series
    columns: Sequence[int]
    name: str


def states(result: Result) -> Iterator[Sheet]:
    return _histories(result, "state")


def controls(result: Result) -> Iterator[Sheet]:
    return _histories(result, "control")


def dispersion(result: Result) -> Iterator[Sheet]:
    """Bands hide a spread that shrinks by orders of magnitude, so it also gets a logarithmic axis."""
    spread = [
        (series, drawable(series.sigma))
        for series in result.series.values()
        if series.role == "state" and series.sigma is not None and np.any(drawable(series.sigma) > 0)
    ]
    caption = "The standard deviation of each state that the linearised closed loop predicts."
    for first in range(0, len(spread), PANELS_PER_SHEET):
        page = spread[first : first + PANELS_PER_SHEET]
        sheet, panels = grid(result, "dispersion", caption, len(page), _columns(len(page)), _size(len(page)))
        for axes, (series, sigma) in zip(panels, page, strict=True):
            axes.set_prop_cycle(color=PALETTE)
            lines = axes.plot(result.flown_times, sigma)
            # Components often spread alike, so each line is thinner than the one below it.
            for line, width in zip(lines[::-1], np.linspace(1.3, 3.2, max(len(lines), 3)), strict=False):
                line.set_linewidth(width)
            # A spread that only grows from zero needs no logarithm.
            peak = np.nanmax(sigma)
            later = sigma[np.nanargmax(np.fmax.reduce(sigma, axis=1)) :]
            least = np.nanmin(np.where(later > 0, later, np.nan))
            if peak > 30 * least:
                axes.set_yscale("log", nonpositive="mask")
                axes.set_ylim(max(least, 1e-6 * peak) / 1.5, 1.5 * peak)
                axes.minorticks_off()
            else:
                axes.set_ylim(0, 1.1 * peak)
            if 1 < len(lines) <= MOST_SEPARATE_COMPONENTS:
                axes.legend(lines, [f" {plain(name, 20)}" for name in components(series)], fontsize=8)
            mark_phases(axes, result)
            label(axes, time_label(result), with_unit(f"σ of {series.name}", series.unit))
        yield sheet


def overlay(results: Sequence[Result]) -> Sheet:
    first = results[0]
    every = _panels(first, "state") + _panels(first, "control")
    shown = every[: 2 * PANELS_PER_SHEET]
    topic = (
        "comparison" if len(shown) == len(every) else f"comparison, {len(shown)} of {len(every)} quantities"
    )
    caption = "The states and controls that each method found."
    count = max(len(shown), 1)
    sheet, panels = grid(first.name, topic, caption, count, _columns(count), _size(count))
    entries: dict[str, Artist] = {}
    for index, result in enumerate(results):
        # Plans that agree lie on top of each other, so each line is thinner than the one below it.
        style: dict[str, Any] = {
            "color": PALETTE[index % len(PALETTE)],
            "linestyle": ("-", "--", "-.", ":")[index % 4],
            "linewidth": max(2.4 - 0.7 * index, 1.1),
        }
        name = ", ".join(approach(result)) + ("" if result.ok else " (not ok)")
        entries[f"{name} #{index + 1}" if name in entries else name] = Line2D([], [], **style)
        if not result.ok:
            sheet.caption += f" {', '.join(approach(result))}: {verdict(result)}."
        for axes, panel in zip(panels, shown, strict=False):
            if panel.series.name in result.series:
                _curve(axes, result, result.series[panel.series.name], panel.columns, style)
    for axes, panel in zip(panels, shown, strict=False):
        _finish(axes, first, panel, entries)
    sheet.key(entries)
    return sheet


def _histories(result: Result, role: str) -> Iterator[Sheet]:
    every = _panels(result, role)
    caption = f"The {role}s of the plan" + (", as verification flew it." if len(result.flown_times) else ".")
    if len(result.phases) > 1:
        caption += " Dotted lines separate the phases."
    for first in range(0, len(every), PANELS_PER_SHEET):
        page = every[first : first + PANELS_PER_SHEET]
        layout = _columns(len(page)), _size(len(page))
        if role == "control" and len(page) <= 4 and any(burn.hold == "pulse" for burn in result.burns):
            layout = 1, (10.8, 1.5)  # Short pulses need the whole width.
        sheet, panels = grid(result, f"{role}s", caption, len(page), *layout)
        entries: dict[str, Artist] = {}
        for axes, panel in zip(panels, page, strict=True):
            _history(axes, result, panel, entries)
            _finish(axes, result, panel, entries)
        sheet.key(entries)
        yield sheet


def _panels(result: Result, role: str) -> list[_Panel]:
    panels = []
    for series in result.series.values():
        if series.role == role:
            names = components(series)
            if len(names) <= MOST_SEPARATE_COMPONENTS:
                panels += [_Panel(series, [index], name) for index, name in enumerate(names)]
            else:
                panels.append(_Panel(series, range(len(names)), f"{series.name}[:{len(names)}]"))
    return panels


def _columns(count: int) -> int:
    return 2 if count == 4 else 3


def _size(count: int) -> tuple[float, float]:
    return {1: (6.2, 2.8), 2: (4.3, 2.5), 4: (4.3, 2.1)}.get(count, (2.9, 1.9))


def _history(axes: Any, result: Result, panel: _Panel, entries: dict[str, Artist]) -> None:
    series, columns = panel.series, panel.columns
    style: dict[str, Any] = {"color": NOMINAL, "linewidth": 1.4} if len(columns) == 1 else {"linewidth": 0.9}
    entries.update(_curve(axes, result, series, columns, style))
    if _is_impulsive(result, series) or not _was_flown(result, series):
        return
    if series.sigma is not None and np.any(series.sigma[:, columns] > 0):
        middle, spread = drawable(series.flown), SIGMAS * drawable(series.sigma)
        for column in columns:
            low, high = middle[:, column] - spread[:, column], middle[:, column] + spread[:, column]
            entries[f"±{SIGMAS}σ"] = axes.fill_between(
                result.flown_times, low, high, color=SAMPLES, alpha=0.35, linewidth=0
            )
    if len(series.times) <= MOST_MARKED_NODES and len(columns) == 1:
        points = drawable(series.times), drawable(series.values[:, columns])
        (entries["nodes"],) = axes.plot(*points, "o", color=NOMINAL, markersize=2.8)


def _curve(
    axes: Any, result: Result, series: Series, columns: Sequence[int], style: dict[str, Any]
) -> dict[str, Artist]:
    entries = {}
    if _was_flown(result, series):
        entries["flown"] = axes.plot(result.flown_times, drawable(series.flown)[:, columns], **style)[0]
    elif not _is_impulsive(result, series):
        points = drawable(series.times), drawable(series.values[:, columns])
        entries["nodes, not flown"] = axes.plot(*points, **{"linestyle": "--", "marker": ".", **style})[0]
    impulses = [burn for burn in result.burns if burn.control == series.name and burn.hold == "impulse"]
    if impulses:
        times = drawable([burn.time for burn in impulses])
        for sizes in drawable([burn.value for burn in impulses])[:, columns].T:
            (entries["impulse"],) = axes.plot(times, sizes, **{**style, "linestyle": "none", "marker": "D"})
            axes.vlines(times, 0, sizes, **{**style, "color": entries["impulse"].get_color()})
    return entries


def _was_flown(result: Result, series: Series) -> bool:
    return series.flown is not None and len(result.flown_times) > 0


def _is_impulsive(result: Result, series: Series) -> bool:
    holds = [burn.hold for burn in result.burns if burn.control == series.name]
    return holds.count("impulse") == len(series.values)


def _finish(axes: Any, result: Result, panel: _Panel, entries: dict[str, Artist]) -> None:
    low, high = axes.dataLim.intervaly
    if np.isfinite([low, high]).all():
        size = np.fmax.reduce(np.abs(drawable(panel.series.values)), axis=None, initial=max(-low, high))
        # A constant must not show its rounding error, nor a distant bound flatten the curve.
        constant = high - low < 2e-5 * size
        if constant:
            axes.update_datalim([(0, low - 0.05 * size), (0, high + 0.05 * size)], updatex=False)
        reach = 1.1 * size if constant else 2 * (high - low) or np.inf
        for bound in {*panel.series.low[panel.columns], *panel.series.high[panel.columns]}:
            if low - reach < bound < high + reach:
                entries["bound"] = axes.axhline(bound, color=AVOID, linewidth=1, linestyle="--", zorder=1.5)
        axes.autoscale_view()
    mark_phases(axes, result)
    label(axes, time_label(result), with_unit(panel.name, panel.series.unit))
