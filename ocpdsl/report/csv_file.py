"""A plan as one CSV table, with a row for each node."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ocpdsl.records import Result
from ocpdsl.report.files import write_atomically
from ocpdsl.report.labels import numbered, printable, with_unit

Cell = str | float | None


def write_csv(result: Result, path: str | Path) -> None:
    """A control's cell is empty at a node where it has no decision. Constants fill their columns."""
    # A time has as many rows as any quantity has values there, as on the two sides of a jump.
    counts = Counter(result.times.tolist())
    for series in result.series.values():
        counts |= Counter(series.times.tolist())
    times = sorted(counts.elements())

    columns: list[tuple[str, Sequence[Cell]]] = [
        (with_unit("time", result.time_unit), times),
        ("phase", _phases(result, times)),
    ]
    for series in result.series.values():
        burns = [burn for burn in result.burns if burn.control == series.name]
        impulse_times = {burn.time for burn in burns if burn.hold == "impulse"}
        for label, values in zip(numbered(series), series.values.T.tolist(), strict=True):
            if series.role in ("variable", "parameter"):
                cells = values * len(times)
            else:
                cells = _place(times, series.times.tolist(), values, impulse_times)
            columns.append((with_unit(label, series.unit), cells))
        if any(burn.hold == "pulse" for burn in burns):
            starts, durations = [burn.time for burn in burns], [burn.duration for burn in burns]
            label = with_unit(f"{series.name} duration", result.time_unit)
            columns.append((label, _place(times, starts, durations, impulse_times)))
    write_rows(zip(*([label, *cells] for label, cells in columns), strict=True), path)


def write_rows(rows: Iterable[Sequence[Cell]], path: str | Path) -> None:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(
        [_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    write_atomically(path, buffer.getvalue().encode())


def _inert(text: str) -> str:
    """A spreadsheet would run text that looks like a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _phases(result: Result, times: list[float]) -> list[Cell]:
    """A boundary belongs to the phase that it starts, unless the same time has a further row."""
    names = list(result.phases)
    starts = [start for start, _ in result.phases.values()]
    found = [
        np.searchsorted(starts, time, side="left" if time == following else "right") - 1
        for time, following in zip(times, [*times[1:], None], strict=True)
    ]
    return [names[max(int(index), 0)] for index in found]


def _place(rows: list[float], times: list[float], values: list[float], impulses: set[float]) -> list[Cell]:
    """Where a time has rows to spare, an impulse goes with the state before it and all else with the last."""
    free: dict[float, list[int]] = {}
    for index, time in enumerate(rows):
        free.setdefault(time, []).append(index)
    remaining = Counter(times)
    cells: list[Cell] = [None] * len(rows)
    for time, value in zip(times, values, strict=True):
        if free.get(time):
            cells[free[time].pop(0 if time in impulses else -remaining[time])] = value
        remaining[time] -= 1
    return cells
