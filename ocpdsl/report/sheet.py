"""A figure with a grid of panels, and the look that all figures share."""

import io
import math
import warnings
from typing import Any

from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ocpdsl.records import Result
from ocpdsl.report import fonts
from ocpdsl.report.labels import printable, verdict, with_unit
from ocpdsl.report.style import AVOID, MUTED, drawable

# In inches. Fixed margins draw in half the time that a layout engine takes.
_LEFT, _RIGHT, _ABOVE, _BELOW, _HEADING, _LEGEND = 0.85, 0.2, 0.32, 0.52, 0.42, 0.3
_LEAST_WIDTH = 7.0


class Sheet(Figure):
    """A figure that pyplot does not know, so it needs no display and is freed like any object."""

    heading = ""
    caption = ""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that no installed font has is drawn as boxes, and the tables still spell it.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            self.savefig(
                buffer, format="png", metadata={"Software": "ocpdsl"}, pil_kwargs={"compress_level": 3}
            )
        return buffer.getvalue()

    def with_fonts(self) -> "Sheet":
        """Call this once all the user's names are on it."""
        legends = [*self.legends, *filter(None, (axes.get_legend() for axes in self.axes))]
        texts = [*self.texts, *(text for legend in legends for text in legend.get_texts())]
        for axes in self.axes:
            axis_names = [name for name in ("xaxis", "yaxis", "zaxis") if hasattr(axes, name)]
            texts += [axes.title, *(getattr(axes, name).label for name in axis_names)]
        for text in texts:
            fonts.cover(text)
        return self

    def _repr_png_(self) -> bytes:
        """A notebook shows a bare Figure only after pyplot has started."""
        return self.png()

    def key(self, entries: dict[str, Artist]) -> None:
        """One legend for all panels, under the heading."""
        shown = dict(entries)
        # The marks that explain themselves give way before any set or series does.
        spare = [*entries, *(label for label in ("start", "nodes") if label in entries)]
        while sum(0.55 + 0.068 * min(len(label), 32) for label in shown) > self.get_figwidth():
            shown.pop(spare.pop(), None)
        if shown:
            self.legend(
                list(shown.values()),
                # A legend may drop a label that starts with an underscore.
                [f" {plain(label, 32)}" for label in shown],
                loc="upper center",
                bbox_to_anchor=(0.5, 1 - 0.36 / self.get_figheight()),
                ncols=len(shown),
                frameon=False,
                fontsize=9,
                handletextpad=0.3,
                columnspacing=1.4,
            )


def grid(
    result: Result | str,
    topic: str,
    caption: str,
    count: int,
    columns: int,
    panel: tuple[float, float] = (2.9, 1.8),
    solid: bool = False,
) -> tuple[Sheet, list[Any]]:
    """A sheet and its `count` panels of the given size in inches, which are 3-D if `solid`.

    A figure travels without its report, so the heading marks a result that is not verified.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    cell = (_LEFT + panel[0] + _RIGHT, _ABOVE + panel[1] + _BELOW)
    width = max(columns * cell[0], _LEAST_WIDTH)
    height = rows * cell[1] + _HEADING + _LEGEND
    sheet = Sheet(figsize=(width, height), dpi=130, facecolor="white")
    sheet.set_layout_engine("none")

    name = result if isinstance(result, str) else result.name
    failure = "" if isinstance(result, str) or result.ok else f" [{verdict(result)}]"
    sheet.heading, sheet.caption = f"{name}: {topic}{failure}", caption
    room = int(10 * width) - len(topic) - len(failure)
    sheet.suptitle(
        f"{plain(name, max(room, 16))}: {plain(topic)}{failure}",
        y=1 - 0.12 / height,
        fontsize=12 if len(sheet.heading) < 9 * width else 10,
        fontweight="bold",
        color=AVOID if failure else "black",
    )

    panels = []
    for index in range(count):
        row, column = divmod(index, columns)
        left = (width - columns * cell[0]) / 2 + column * cell[0] + (_LEFT / 2 if solid else _LEFT)
        bottom = (rows - 1 - row) * cell[1] + _BELOW
        place = (left / width, bottom / height, panel[0] / width, panel[1] / height)
        if solid:
            axes = sheet.add_axes(place, projection="3d", computed_zorder=False)
        else:
            axes = sheet.add_axes(place)
            _style(axes)
        panels.append(axes)
    return sheet, panels


def plain(text: str, longest: int = 60) -> str:
    """Text that fits, and that Matplotlib does not read as mathematics."""
    text = printable(text)
    if len(text) > longest:
        tail = longest // 3  # Components and units differ at the end.
        text = f"{text[: longest - tail - 1]}…{text[-tail:]}"
    return text.replace("$", r"\$")


def label(axes: Any, x: str = "", y: str = "", title: str = "") -> None:
    width, height = axes.get_position(original=True).size * axes.figure.get_size_inches()
    axes.set_xlabel(plain(x, int(14 * width)), fontsize=9)
    axes.set_ylabel(plain(y, int(16 * height)), fontsize=9)
    # Giving `y` skips the search for a free place, which measures every tick label.
    axes.set_title(plain(title, int(14 * width)), fontsize=9.5, y=1.0)


def time_label(result: Result) -> str:
    return with_unit("time", result.time_unit)


def mark_phases(axes: Any, result: Result) -> None:
    for start, _ in list(result.phases.values())[1:]:
        axes.axvline(float(drawable(start)), color=MUTED, linewidth=0.7, linestyle=":", zorder=1)


def _style(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8, length=2.5)
    axes.grid(color="#e5e7eb", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.ticklabel_format(scilimits=(-3, 5))
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.get_offset_text().set_fontsize(8)
