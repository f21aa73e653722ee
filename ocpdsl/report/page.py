"""One HTML file that holds its text, its data and Plotly, and so needs no network."""

import base64
import hashlib
import itertools
from collections.abc import Callable, Iterable
from functools import cache
from html import escape
from importlib import resources
from string import Template
from typing import Any

from ocpdsl.report import style
from ocpdsl.report.charts import Chart
from ocpdsl.report.labels import printable
from ocpdsl.report.packing import pack

MOST_BYTES = 11_500_000
_MOST_CHARTS = 36  # of one section
_STRIDES = [2**power for power in range(16)]
_SCRIPTS = "geometry.js", "charts.js", "traces.js", "view.js", "page.js"


class Page:
    """Its parts in order, and the data from which its script draws."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.charts: list[dict[str, Any]] = []
        self.views: list[dict[str, Any]] = []

    def add(self, *parts: str) -> None:
        self.parts += parts

    def add_views(self, views: list[dict[str, Any]]) -> None:
        self.views = views
        self.add(asset("view.html") * bool(views))

    def add_charts(self, heading: str, note: str, charts: Iterable[Chart]) -> None:
        shown = list(itertools.islice(charts, _MOST_CHARTS + 1))
        if len(shown) > _MOST_CHARTS:
            note += f" Only the first {_MOST_CHARTS} are drawn."
        if not shown:
            return
        self.add(f'<section><h2>{plain(heading)}</h2><p class="note">{plain(note)}</p><div class="charts">')
        for chart in shown[:_MOST_CHARTS]:
            self.add(
                f'<figure><figcaption>{plain(chart.title)}</figcaption><div class="chart"></div></figure>'
            )
            self.charts.append(chart.document())
        self.add("</div></section>")

    def html(self, title: str) -> str:
        colors = {name.lower(): value for name, value in vars(style).items() if str(value).startswith("#")}
        scripts = _plotly(), '(() => {\n"use strict";\n' + "\n".join(map(asset, _SCRIPTS)) + "})();"
        digests = (base64.b64encode(hashlib.sha256(one.encode()).digest()).decode() for one in scripts)
        return Template(asset("page.html")).substitute(
            title=plain(title),
            digests=" ".join(f"'sha256-{one}'" for one in digests),
            style=asset("summary.css") + asset("page.css"),
            body="\n".join(self.parts),
            data=pack({"colors": colors, "charts": self.charts, "views": self.views}),
            plotly=scripts[0],
            script=scripts[1],
        )


def fitted(title: str, fill: Callable[[Page, int], None]) -> str:
    """The page that `fill` makes with a stride of 1 through the points, or the least that fits."""
    for stride in _STRIDES:
        fill(page := Page(), stride)
        if stride > 1:
            page.add('<p class="note">To keep the file small, it shows fewer points, samples or sets.</p>')
        if len((html := page.html(title)).encode()) <= MOST_BYTES:
            break
    return html


def plain(text: str) -> str:
    return escape(printable(text))


@cache
def asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return get_plotlyjs()
