"""The figures of a result. Matplotlib is imported only once one is drawn."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocpdsl.records import Result

if TYPE_CHECKING:
    from ocpdsl.report.sheet import Sheet


@dataclass(frozen=True)
class Picture:
    """A rendered figure."""

    title: str
    caption: str
    width: int  # on a page, in CSS pixels
    png: bytes


def figures(result: Result) -> dict[str, Sheet]:
    """Matplotlib figures by kind. A kind with several figures numbers the later ones, as in "paths-2"."""
    return dict(_drawn(result))


def _drawn(result: Result) -> Iterator[tuple[str, Sheet]]:
    from ocpdsl.report import plot_drifts, plot_paths, plot_series, plot_statistics

    kinds = {
        "paths": plot_paths.paths,
        "drifts": plot_drifts.drifts,
        "drift-distance": plot_drifts.distances,
        "margins": plot_series.margins,
        "states": plot_series.states,
        "controls": plot_series.controls,
        "dispersion": plot_series.dispersion,
        "histograms": plot_statistics.histograms,
        "convergence": plot_statistics.convergence,
    }
    for kind, draw in kinds.items():
        for count, sheet in enumerate(draw(result), start=1):
            yield kind if count == 1 else f"{kind}-{count}", sheet.with_fonts()


def comparison_figure(results: Sequence[Result]) -> Sheet:
    """The states and controls of several solves of one problem, laid over each other."""
    from ocpdsl.report import plot_series

    if not results:
        raise ValueError("A comparison needs at least one result.")
    return plot_series.overlay(results).with_fonts()


def pictures(result: Result) -> dict[str, Picture]:
    rendered = {}
    for name, sheet in _drawn(result):
        rendered[name] = picture(sheet)
        sheet.clear()  # a figure is a cycle, so its pixels would wait for the collector
    return rendered


def picture(sheet: Sheet) -> Picture:
    return Picture(sheet.heading, sheet.caption, round(96 * sheet.get_figwidth()), sheet.png())
