"""The charts of a page, as Plotly's traces and layouts. page.js gives them their common look."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from ocpdsl.records import Result
from ocpdsl.report import panels
from ocpdsl.report.labels import components, number, printable, quantity, time_text, with_unit
from ocpdsl.report.panels import MarginPanel, Panel
from ocpdsl.report.style import (
    AVOID,
    KEEP,
    LIMIT,
    MOST_MARKED_NODES,
    MUTED,
    NOMINAL,
    PALETTE,
    SAMPLES,
    SIGMAS,
    drawable,
)

Trace = dict[str, Any]
MOST_LINES = 24  # in one chart
_DECADES: dict[str, Any] = {"type": "log", "dtick": 1, "exponentformat": "e"}
_DASHES = "solid", "dash", "dot", "dashdot"


@dataclass(frozen=True)
class Chart:
    title: str
    x: str
    y: str
    traces: list[Trace]
    layout: dict[str, Any] = field(default_factory=dict)
    near: float | None = None  # for a margin: its axis is logarithmic far beyond this

    def document(self) -> dict[str, Any]:
        axes = {
            name: {"title": {"text": inert(title)}} | self.layout.get(name, {})
            for name, title in (("xaxis", self.x), ("yaxis", self.y))
        }
        return {"traces": self.traces, "layout": self.layout | axes, "near": self.near}


def inert(text: str) -> str:
    """Plotly reads tags in its labels, and some of them again after it has read the entities."""
    return escape(printable(text), quote=False).replace("&lt;", "&lt;\u200b").replace("%{", "%\u200b{")


def line(name: str, x: Any, y: Any, color: str, **style: Any) -> Trace:
    trace = {
        "x": np.asarray(x),
        "y": np.asarray(y),
        "mode": "lines",
        "line": {"color": color, "width": 1.8} | style,
    }
    return trace | {"name": inert(name), "legendgroup": inert(name)}


def marks(name: str, x: Any, y: Any, color: str, **style: Any) -> Trace:
    return line(name, x, y, color) | {"mode": "markers", "marker": {"color": color, "size": 5} | style}


def case_style(index: int) -> dict[str, Any]:
    """Plans that agree lie on top of each other, so each line is thinner than the one below it."""
    dash = (
        _DASHES[(index + index // len(PALETTE)) % len(_DASHES)]
        if index < 4 or index >= len(PALETTE)
        else "solid"
    )
    return {"color": PALETTE[index % len(PALETTE)], "dash": dash, "width": max(3.2 - 0.7 * index, 1.6)}


def margins(result: Result) -> Iterator[Chart]:
    for panel in panels.of_margins(result):
        x = with_unit("control lost at" if panel.passive else "time", result.time_unit)
        traces, layout = list(_margin_traces(result, panel)), _phases(result) | {"showlegend": False}
        yield Chart(panel.name, x, with_unit("margin", panel.unit), traces, layout, panel.near())


def histories(result: Result, role: str) -> Iterator[Chart]:
    for panel in panels.of_role(result, role):
        series, traces = panel.series(result), []
        if panels.was_flown(result, series) and not panels.is_impulsive(result, series):
            if series.sigma is not None and series.sigma.shape[1] == 1 and np.any(series.sigma > 0):
                middle, spread = drawable(series.flown)[:, 0], SIGMAS * drawable(series.sigma)[:, 0]
                outline = (
                    np.append(result.flown_times, result.flown_times[::-1]),
                    np.append(middle - spread, (middle + spread)[::-1]),
                )
                band = line(f"±{SIGMAS}σ", *outline, SAMPLES, width=0)
                traces.append(band | {"fill": "toself", "fillcolor": f"{SAMPLES}55", "hoverinfo": "skip"})
            if len(series.times) <= MOST_MARKED_NODES and series.values.shape[1] == 1:
                traces.append(
                    marks("nodes", series.times, series.values[:, 0], NOMINAL, size=4) | {"showlegend": False}
                )
        curves = _curves(result, panel, "plan", {"color": NOMINAL})
        yield _with_limits(result, panel, traces + [one | {"showlegend": False} for one in curves])


def overlays(cases: Sequence[tuple[str, Result]], role: str) -> Iterator[Chart]:
    first = cases[0][1]
    for panel in panels.of_role(first, role):
        traces = [
            trace | {"showlegend": False}
            for index, (name, result) in enumerate(cases)
            if panel.fits(first, result)
            for trace in _curves(result, panel, name, case_style(index))[: max(MOST_LINES // len(cases), 2)]
        ]
        yield _with_limits(first, panel, traces)


def dispersion(result: Result) -> Iterator[Chart]:
    for series, sigma, knowledge in panels.spreads(result):
        traces = []
        for index, name in enumerate(components(series)[:MOST_LINES]):
            color = PALETTE[index % len(PALETTE)]
            traces.append(
                line(name, result.flown_times, sigma[:, index], color, width=max(3 - 0.8 * index, 1.3))
            )
            if result.filter is not None and knowledge is not None:
                known = marks(
                    name, result.filter.times, knowledge[:, index], color, symbol="circle-open", size=7
                )
                traces.append(known | {"name": inert(f"knowledge of {name}"), "showlegend": False})
        span = panels.logarithmic_range(sigma, knowledge)
        axis = {"rangemode": "tozero"} if span is None else _DECADES | {"range": np.log10(span).tolist()}
        layout = _phases(result) | {"yaxis": axis, "showlegend": 1 < sigma.shape[1] <= len(PALETTE)}
        yield Chart(series.name, _time(result), with_unit("σ", series.unit), traces, layout)


def costs(result: Result) -> Iterator[Chart]:
    if (outcome := result.monte_carlo) is None or len(edges := outcome.cost_histogram.edges) < 2:
        return
    counts = outcome.cost_histogram.counts
    bars = {"type": "bar", "x": (edges[1:] + edges[:-1]) / 2, "y": counts, "width": np.diff(edges)}
    traces: list[Trace] = [bars | {"name": "flights", "marker": {"color": SAMPLES}, "showlegend": False}]
    for name, key, dash in ("mean", "mean", "solid"), ("99th percentile", "p99", "dash"):
        if key in outcome.cost:
            traces.append(line(name, [outcome.cost[key]] * 2, [0, counts.max()], NOMINAL, dash=dash))
    title = f"{result.cost_name} of {outcome.samples} flights"
    yield Chart(title, with_unit(result.cost_name, result.cost_unit), "flights", traces)


def convergence(cases: Sequence[tuple[str, Result]]) -> Iterator[Chart]:
    first = cases[0][1]
    for title, name, y, kind in (
        (first.cost_name, "cost", first.cost_unit or "", "linear"),
        ("largest residual", "violation", "relative to scale", "log"),
        ("largest step", "step", "relative to scale", "log"),
    ):
        traces = []
        for index, (case, result) in enumerate(cases):
            values = drawable([getattr(one, name) for one in result.history])
            style = case_style(index) if len(cases) > 1 else {"color": NOMINAL}
            trace = line(case, np.arange(1, len(values) + 1), values, **style)
            traces.append(trace | {"mode": "lines+markers", "marker": {"size": 4}})
        if longest := max(len(result.history) for _, result in cases):
            steps = {"dtick": 1} if longest < 8 else {}
            axis = {"type": kind} | (
                {"exponentformat": "e", "minorloglabels": "none"} if kind == "log" else {}
            )
            yield Chart(title, "iteration", y, traces, {"xaxis": steps, "yaxis": axis, "showlegend": False})


def against_settings(cases: Sequence[tuple[dict[str, Any], Result]]) -> Iterator[Chart]:
    """The cost against each swept setting, with a line for each combination of the others."""
    first = cases[0][1]
    keys = list(dict.fromkeys(key for settings, _ in cases for key in settings))
    varied = [key for key in keys if len({repr(settings.get(key)) for settings, _ in cases}) > 1] or keys[:1]
    for key in varied:
        values: list[Any] = [settings.get(key) for settings, _ in cases]
        numeric = all(_is_number(value) for value in values)
        places: list[Any] = [float(value) if numeric else inert(str(value)) for value in values]
        groups: dict[str, list[int]] = {}
        for index, (settings, result) in enumerate(cases):
            if result.ok:
                others = ", ".join(f"{other}={settings.get(other)}" for other in varied if other != key)
                groups.setdefault(others or "verified", []).append(index)
        joined = numeric and len(groups) <= MOST_LINES
        if len(groups) > MOST_LINES:
            groups = {"verified": [index for rows in groups.values() for index in rows]}
        groups[""] = [index for index, (_, result) in enumerate(cases) if not result.ok]
        traces = []
        for count, (name, rows) in enumerate(groups.items()):
            rows = sorted(rows, key=places.__getitem__) if numeric else rows
            style = {"color": PALETTE[count % len(PALETTE)]} if name else {"color": AVOID, "symbol": "x"}
            trace = marks(name or "not verified", [], [cases[row][1].cost for row in rows], size=9, **style)
            mode = "lines+markers" if joined and name else "markers"
            traces += [trace | {"x": [places[row] for row in rows], "mode": mode}] * bool(rows)
        decades = numeric and min(places) > 0 and max(places) >= 100 * min(places)
        axis = _DECADES if decades else {"type": "linear" if numeric else "category"}
        title = f"{first.cost_name} against {key}"
        yield Chart(title, key, with_unit(first.cost_name, first.cost_unit), traces, {"xaxis": axis})


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.integer | np.floating)
        and not isinstance(value, bool)
        and abs(float(value)) < 1e100
    )


def _time(result: Result) -> str:
    return with_unit("time", result.time_unit)


def _phases(result: Result) -> dict[str, Any]:
    style = {
        "type": "line",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "line": {"color": MUTED, "width": 1, "dash": "dot"},
    }
    starts = [start for start, _ in result.phases.values()][1:]
    return {
        "shapes": [
            style | {"x0": one, "x1": one} for one in starts if np.isfinite(one) and len(starts) < MOST_LINES
        ]
    }


def _margin_traces(result: Result, panel: MarginPanel) -> Iterator[Trace]:
    times, values = (
        np.concatenate([np.append(getattr(one, name), np.nan) for one in panel.curves])
        for name in ("times", "values")
    )
    yield line("margin", times, values, NOMINAL)
    # A line hides what holds only for a moment, as during a pulse.
    present = np.isfinite(values)
    brief = present & ~(np.roll(present, 1) & np.roll(present, -1))
    yield marks("margin", times[brief], values[brief], NOMINAL, size=4)
    if (worst := panel.worst()) is not None:
        text = quantity(
            number(0 if worst.ok and worst.margin < worst.tolerance else worst.margin, 3), panel.unit
        )
        text += f" at {quantity(time_text(result, worst.time), result.time_unit)}"
        mark = marks(
            "worst", [worst.time], [worst.margin], KEEP if worst.ok else AVOID, size=11, symbol="diamond"
        )
        yield mark | {"note": inert(f"worst: {text}")}


def _curves(result: Result, panel: Panel, name: str, style: dict[str, Any]) -> list[Trace]:
    series, traces = panel.series(result), []
    if not panels.is_impulsive(result, series):
        flown = panels.was_flown(result, series)
        times, rows = (result.flown_times, series.flown) if flown else (series.times, series.values)
        look = style if flown else style | {"dash": "dash"}
        traces += [line(name, times, column, **look) for column in drawable(rows).T[:MOST_LINES]]
    times, impulses = panel.impulses(result)
    for sizes in impulses.T[: MOST_LINES * bool(len(times))]:
        stems = line(name, np.repeat(times, 3), np.outer(sizes, [0, 1, np.nan]).ravel(), **style)
        traces += [marks(name, times, sizes, style["color"], symbol="diamond", size=8), stems]
    return traces


def _with_limits(result: Result, panel: Panel, traces: list[Trace]) -> Chart:
    """Those out of view are still drawn, for whoever zooms out."""
    series, layout = panel.series(result), _phases(result)
    drawn = drawable(np.concatenate([trace["y"] for trace in traces] or [[]]))
    phases = list(result.phases.values())
    span = [phases[0][0], phases[-1][1]]
    limits = [
        line("bound", span, [bound] * 2, AVOID, dash="dash", width=1.2)
        for bound in sorted({*series.low, *series.high})[:MOST_LINES]
        if np.isfinite(bound)
    ]
    for one in panel.limits(result)[: 4 * MOST_LINES]:
        if len(one.times) > 1:
            limits.append(line(one.name, one.times, one.values, LIMIT, dash="dash", width=1.4))
        else:
            symbol = "triangle-down" if one.upper else "triangle-up"
            limits.append(marks(one.name, one.times, one.values, LIMIT, symbol=symbol, size=9))
    if np.isfinite(drawn).any():
        low, high, lowest, highest = panels.in_view(result, panel, np.nanmin(drawn), np.nanmax(drawn))
        for trace in limits:
            near = trace["y"][(lowest < trace["y"]) & (trace["y"] < highest)]
            low, high, trace["showlegend"] = near.min(initial=low), near.max(initial=high), bool(len(near))
        if high > low:
            layout["yaxis"] = {"range": [low - 0.06 * (high - low), high + 0.06 * (high - low)]}
    return Chart(panel.name, _time(result), series.unit or "", traces + limits, layout)
