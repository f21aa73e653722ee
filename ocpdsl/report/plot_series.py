"""States, controls and margins against time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from ocpdsl.records import Result
from ocpdsl.report import panels
from ocpdsl.report.labels import approach, components, number, verdict, with_unit
from ocpdsl.report.panels import MarginPanel, Panel
from ocpdsl.report.sheet import Sheet, grid, label, mark_phases, plain, time_label
from ocpdsl.report.style import (
    AVOID,
    KEEP,
    LIMIT,
    MOST_MARKED_NODES,
    NOMINAL,
    PALETTE,
    SAMPLES,
    SIGMAS,
    drawable,
)

PANELS_PER_SHEET = 12
_KNOWLEDGE: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 4, "fillstyle": "none"}


def states(result: Result) -> Iterator[Sheet]:
    return _histories(result, "state")


def controls(result: Result) -> Iterator[Sheet]:
    return _histories(result, "control")


def margins(result: Result) -> Iterator[Sheet]:
    every = panels.of_margins(result)
    caption = "How much room each condition has. For passive safety it is the least along the drift."
    for first in range(0, len(every), PANELS_PER_SHEET):
        page = every[first : first + PANELS_PER_SHEET]
        sheet, cells = grid(result, "margins", caption, len(page), _columns(len(page)), _size(len(page)))
        entries: dict[str, Artist] = {}
        for axes, panel in zip(cells, page, strict=True):
            entries |= _margin(axes, panel)
            mark_phases(axes, result)
            x = with_unit("time of failure" if panel.passive else "time", result.time_unit)
            label(axes, x, with_unit("margin", panel.unit), panel.name)
        sheet.key(entries)
        yield sheet


def dispersion(result: Result) -> Iterator[Sheet]:
    """Bands hide a spread that shrinks by orders of magnitude, so it also gets a logarithmic axis."""
    spreads = list(panels.spreads(result))
    caption = "The standard deviation of each state that the linearised closed loop predicts."
    for first in range(0, len(spreads), PANELS_PER_SHEET):
        page = spreads[first : first + PANELS_PER_SHEET]
        sheet, cells = grid(result, "dispersion", caption, len(page), _columns(len(page)), _size(len(page)))
        for axes, (series, sigma, knowledge) in zip(cells, page, strict=True):
            axes.set_prop_cycle(color=PALETTE)
            lines = axes.plot(result.flown_times, sigma)
            # Components often spread alike, so each line is thinner than the one below it.
            for line, width in zip(lines[::-1], np.linspace(1.3, 3.2, max(len(lines), 3)), strict=False):
                line.set_linewidth(width)
            if result.filter is not None and knowledge is not None:
                for line, known in zip(lines, knowledge.T, strict=True):
                    axes.plot(result.filter.times, known, color=line.get_color(), **_KNOWLEDGE)
            if span := panels.logarithmic_range(sigma, knowledge):
                axes.set_yscale("log", nonpositive="mask")
                axes.minorticks_off()
            axes.set_ylim(span or (0, 1.1 * np.nanmax(sigma)))
            if 1 < len(lines) <= panels.MOST_SEPARATE_COMPONENTS:
                axes.legend(lines, [f" {plain(name, 20)}" for name in components(series)], fontsize=8)
            mark_phases(axes, result)
            label(axes, time_label(result), with_unit(f"σ of {series.name}", series.unit))
        if result.filter is not None:
            known = Line2D([], [], color=NOMINAL, **_KNOWLEDGE)
            sheet.key({"dispersion": Line2D([], [], color=NOMINAL), "error of knowledge": known})
        yield sheet


def overlay(results: Sequence[Result]) -> Sheet:
    first = results[0]
    every = panels.of_role(first, "state") + panels.of_role(first, "control")
    shown = every[: 2 * PANELS_PER_SHEET]
    topic = (
        "comparison" if len(shown) == len(every) else f"comparison, {len(shown)} of {len(every)} quantities"
    )
    caption = "The states and controls that each method found."
    count = max(len(shown), 1)
    sheet, cells = grid(first.name, topic, caption, count, _columns(count), _size(count))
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
        for axes, panel in zip(cells, shown, strict=False):
            if panel.fits(first, result):
                _curve(axes, result, panel, style)
    for axes, panel in zip(cells, shown, strict=False):
        _finish(axes, first, panel, entries)
    sheet.key(entries)
    return sheet


def _histories(result: Result, role: str) -> Iterator[Sheet]:
    every = panels.of_role(result, role)
    caption = f"The {role}s of the plan" + (", as verification flew it." if len(result.flown_times) else ".")
    if len(result.phases) > 1:
        caption += " Dotted lines separate the phases."
    for first in range(0, len(every), PANELS_PER_SHEET):
        page = every[first : first + PANELS_PER_SHEET]
        layout = _columns(len(page)), _size(len(page))
        if role == "control" and len(page) <= 4 and any(burn.hold == "pulse" for burn in result.burns):
            layout = 1, (10.8, 1.5)  # Short pulses need the whole width.
        sheet, cells = grid(result, f"{role}s", caption, len(page), *layout)
        entries: dict[str, Artist] = {}
        for axes, panel in zip(cells, page, strict=True):
            _history(axes, result, panel, entries)
            _finish(axes, result, panel, entries)
        sheet.key(entries)
        yield sheet


def _columns(count: int) -> int:
    return 2 if count == 4 else 3


def _size(count: int) -> tuple[float, float]:
    return {1: (6.2, 2.8), 2: (4.3, 2.5), 4: (4.3, 2.1)}.get(count, (2.9, 1.9))


def _margin(axes: Any, panel: MarginPanel) -> dict[str, Artist]:
    entries = {}
    for curve in panel.curves:
        values = drawable(curve.values)
        present = np.pad(np.isfinite(values), 1)
        ends = present[1:-1] & ~(present[2:] & present[:-2])  # A line hides what holds only for a moment.
        axes.plot(curve.times, values, ".-", color=NOMINAL, linewidth=1.4, markersize=3, markevery=list(ends))
    if (worst := panel.worst()) is not None:
        color = KEEP if worst.ok else AVOID
        (entries["worst"],) = axes.plot(worst.time, drawable(worst.margin), "D", color=color, markersize=5)
    low, high = min(axes.dataLim.y0, 0), max(axes.dataLim.y1, 0)
    room = 0.08 * (high - low) or 1.0
    if 0 < 30 * panel.near() < high:
        linear = 10 ** np.floor(np.log10(panel.near()))
        axes.set_yscale("symlog", linthresh=linear, linscale=0.6)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.minorticks_off()
        room, high = 0.5 * linear, 1.5 * high
    axes.set_ylim(1.1 * low - room, high + room)
    return entries | {"violated": axes.axhspan(1.1 * low - room, 0, color=AVOID, alpha=0.2, linewidth=0)}


def _history(axes: Any, result: Result, panel: Panel, entries: dict[str, Artist]) -> None:
    series = panel.series(result)
    is_single = series.values.shape[1] == 1
    entries.update(
        _curve(axes, result, panel, {"color": NOMINAL, "linewidth": 1.4} if is_single else {"linewidth": 0.9})
    )
    if panels.is_impulsive(result, series) or not panels.was_flown(result, series):
        return
    if series.sigma is not None and np.any(series.sigma > 0):
        for middle, spread in zip(drawable(series.flown).T, SIGMAS * drawable(series.sigma).T, strict=True):
            entries[f"±{SIGMAS}σ"] = axes.fill_between(
                result.flown_times, middle - spread, middle + spread, color=SAMPLES, alpha=0.35, linewidth=0
            )
    if len(series.times) <= MOST_MARKED_NODES and is_single:
        points = drawable(series.times), drawable(series.values)
        (entries["nodes"],) = axes.plot(*points, "o", color=NOMINAL, markersize=2.8)


def _curve(axes: Any, result: Result, panel: Panel, style: dict[str, Any]) -> dict[str, Artist]:
    series, entries = panel.series(result), {}
    if panels.was_flown(result, series):
        entries["flown"] = axes.plot(result.flown_times, drawable(series.flown), **style)[0]
    elif not panels.is_impulsive(result, series):
        points = drawable(series.times), drawable(series.values)
        entries["nodes, not flown"] = axes.plot(*points, **{"linestyle": "--", "marker": ".", **style})[0]
    times, impulses = panel.impulses(result)
    for sizes in impulses.T if len(times) else ():
        (entries["impulse"],) = axes.plot(times, sizes, **{**style, "linestyle": "none", "marker": "D"})
        axes.vlines(times, 0, sizes, **{**style, "color": entries["impulse"].get_color()})
    return entries


def _finish(axes: Any, result: Result, panel: Panel, entries: dict[str, Artist]) -> None:
    series = panel.series(result)
    if np.isfinite(axes.dataLim.intervaly).all():
        low, high, lowest, highest = panels.in_view(result, panel, *axes.dataLim.intervaly)
        axes.update_datalim([(0, low), (0, high)], updatex=False)
        for bound in {*series.low, *series.high}:
            if lowest < bound < highest:
                entries["bound"] = axes.axhline(bound, color=AVOID, linewidth=1, linestyle="--", zorder=1.5)
        for limit in panel.limits(result):
            if (near := (lowest < limit.values) & (limit.values < highest)).any():
                style = "--" if len(near) > 1 else "v" if limit.upper else "^"
                values = np.where(near, limit.values, np.nan)
                (entries[limit.name],) = axes.plot(
                    limit.times, values, style, color=LIMIT, linewidth=1.1, markersize=5
                )
        axes.autoscale_view()
    mark_phases(axes, result)
    label(axes, time_label(result), with_unit(panel.name, series.unit))
