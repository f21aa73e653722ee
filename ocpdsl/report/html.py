"""Results as HTML: the pages of a solve, a comparison and a sweep, and fragments for notebooks."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ocpdsl.records import Result
from ocpdsl.report import charts, tables, views
from ocpdsl.report.figures import Picture
from ocpdsl.report.files import write_atomically
from ocpdsl.report.labels import approach, case_name, verdict
from ocpdsl.report.page import Page, asset, fitted, plain
from ocpdsl.report.thinning import thinned

_MOST_ROWS = 2000  # of a table
_MOST_OVERLAID = 12  # cases of a sweep
_MARGINS = (
    "How much room each condition has, after its allowance for uncertainty. Red is a violation. For passive "
    "safety it is the least room along the drift. Curves are sampled; a diamond is the verified worst case."
)


def write_report(result: Result, path: str | Path, drawn: Mapping[str, Picture] | None = None) -> None:
    """Any pictures in `drawn` are added at the end."""

    def fill(page: Page, stride: int) -> None:
        shown = thinned(result, stride)
        page.add(f"<h1>{_text(result.name)}</h1>", _summary(result, f"Verdict: {verdict(result)}"))
        page.add_views(views.views(shown))
        if not page.views:
            _histories(page, shown)
        page.add_charts("Margins", _MARGINS, charts.margins(shown))
        page.add(*_details(result))
        if page.views:
            _histories(page, shown)
        note = "The standard deviation of each state in the linearised closed loop."
        note += " Circles are the filter's error of knowledge, after each measurement." * bool(result.filter)
        page.add_charts("Dispersion", note, [*charts.dispersion(shown), *charts.costs(shown)])
        page.add_charts("Convergence", tables.effort(result), charts.convergence([("plan", result)]))
        page.add(*map(_figure, (drawn or {}).values()), *map(_table, tables.provenance(result)))

    write_atomically(path, fitted(result.name, fill).encode())


def write_comparison(results: Sequence[Result], path: str | Path, drawn: Picture | None = None) -> None:
    """The picture `drawn` is added at the end."""
    if not results:
        raise ValueError("A comparison needs at least one result.")
    named = [(", ".join(approach(result)), result) for result in results]

    def fill(page: Page, stride: int) -> None:
        page.add(f"<h1>{_text(results[0].name)}</h1>", _table(tables.comparison(results)))
        page.add(
            *(_banner(False, f"{name}: {verdict(one)}", [one.message]) for name, one in named if not one.ok)
        )
        _overlays(page, named, stride)
        page.add(*map(_figure, [drawn] if drawn else []))

    write_atomically(path, fitted(results[0].name, fill).encode())


def write_sweep(cases: Sequence[tuple[dict[str, Any], Result | str]], path: str | Path) -> None:
    """Each case is its settings, with its result or the error that prevented one."""
    solved = [(settings, result) for settings, result in cases if isinstance(result, Result)]
    title, table = solved[0][1].name if solved else "Sweep", tables.sweep(cases)
    picked = np.linspace(0, len(solved) - 1, min(len(solved), _MOST_OVERLAID)).round().astype(int)

    def fill(page: Page, stride: int) -> None:
        page.add(f"<h1>{_text(title)}</h1>", _banner(not table.failed, table.title, []))
        if solved:
            page.add_charts("Cost", "", charts.against_settings(solved[::stride]))
            if len(picked) < len(solved):
                page.add(
                    f'<p class="note">The pictures below show {len(picked)} of the {len(solved)} plans.</p>'
                )
            _overlays(
                page,
                [(case_name(solved[index][0]), solved[index][1]) for index in picked],
                stride,
                _table(replace(table, title="Cases")),
            )
        else:
            page.add(_table(replace(table, title="Cases")))

    write_atomically(path, fitted(title, fill).encode())


def result_html(result: Result) -> str:
    """The main picture is a page in a frame, where a notebook's scripts and styles cannot reach."""

    def fill(page: Page, stride: int) -> None:
        shown = thinned(result, stride)
        page.add_views(views.views(shown))
        if not page.views:
            _histories(page, shown)

    source = escape(fitted(result.name, fill), quote=False).replace('"', "&quot;")
    frame = f'<iframe title="The plan" sandbox="allow-scripts allow-downloads" srcdoc="{source}"></iframe>'
    return _fragment([_summary(result, tables.headline(result)), frame, *_details(result)])


def problem_html(title: str, rows: Sequence[Sequence[str]]) -> str:
    return _fragment([_table(tables.Table(title, ["kind", "name", "detail"], rows))])


def comparison_html(results: Sequence[Result]) -> str:
    return _fragment([_table(tables.comparison(results))])


def _histories(page: Page, result: Result) -> None:
    note = (
        "As verification flew them." if len(result.flown_times) else "At the nodes: the plan was not flown."
    )
    page.add_charts("States", note, charts.histories(result, "state"))
    page.add_charts("Controls", "", charts.histories(result, "control"))


def _overlays(page: Page, cases: Sequence[tuple[str, Result]], stride: int, table: str = "") -> None:
    named = [(name + " (not ok)" * (not one.ok), thinned(one, stride)) for name, one in cases]
    key = "".join(
        '<span><i style="border-top: 3px {} {}"></i>{}</span>'.format(
            {"solid": "solid", "dot": "dotted"}.get(look["dash"], "dashed"), look["color"], plain(name)
        )
        for look, (name, _) in zip(map(charts.case_style, range(len(named))), named, strict=True)
    )
    page.add_views(views.overlaid(named))
    page.add(table, f'<p class="key">{key}</p>')
    page.add_charts("Convergence", "", charts.convergence(named))
    page.add_charts(
        "States", "Bounds and limits are those of the first plan.", charts.overlays(named, "state")
    )
    page.add_charts("Controls", "", charts.overlays(named, "control"))


def _fragment(parts: list[str]) -> str:
    return "\n".join(['<div class="ocpdsl">', f"<style>{asset('summary.css')}</style>", *parts, "</div>"])


def _text(text: str) -> str:
    # A notebook typesets whatever lies between two dollar signs of one element.
    return plain(text).replace("$", "<span>$</span>")


def _summary(result: Result, heading: str) -> str:
    """The verdict with the cost, and beside it the risks or the reasons for a failure."""
    opening = _banner(
        result.ok,
        heading,
        [*tables.closest_call(result), *tables.messages(result)],
    )
    figures = "".join(
        f"<div><dt>{_text(name)}</dt><dd>{_text(value)}</dd></div>" for name, value in tables.costs(result)
    )
    beside = "".join(map(_table, tables.leading_tables(result)))
    return f'<div class="summary"><div>{opening}<dl>{figures}</dl></div>{beside}</div>'


def _details(result: Result) -> list[str]:
    return ['<div class="tables">', *map(_table, tables.further_tables(result)), "</div>"]


def _banner(ok: bool, heading: str, lines: Sequence[str]) -> str:
    paragraphs = "".join(f"<p>{_text(line)}</p>" for line in lines)
    kind = "verdict" if ok else "verdict failed"
    return f'<div class="{kind}"><strong>{_text(heading)}</strong>{paragraphs}</div>'


def _table(table: tables.Table) -> str:
    def row(cells: Sequence[str], tag: str, failed: bool = False) -> str:
        content = ""
        for index, cell in enumerate(cells):
            kind = ' class="number"' if index in table.numeric else ""
            content += f"<{tag}{kind}>{_text(cell)}</{tag}>"
        return f'<tr class="failed">{content}</tr>' if failed else f"<tr>{content}</tr>"

    parts, notes = [f"<section><h2>{_text(table.title)}</h2>"], list(table.notes[:_MOST_ROWS])
    if table.rows:
        parts.append(f'<div class="scroll"><table><thead>{row(table.header, "th")}</thead><tbody>')
        parts += [
            row(cells, "td", index in table.failed) for index, cells in enumerate(table.rows[:_MOST_ROWS])
        ]
        parts.append("</tbody></table></div>")
    if len(table.rows) > _MOST_ROWS:
        notes.insert(0, f"These are the first {_MOST_ROWS} of {len(table.rows)} rows.")
    return "\n".join([*parts, *(f'<p class="note">{_text(note)}</p>' for note in notes), "</section>"])


def _figure(drawn: Picture) -> str:
    source = f"data:image/png;base64,{base64.b64encode(drawn.png).decode()}"
    return (
        f'<figure><img alt="{plain(drawn.title)}" width="{drawn.width}" src="{source}">'
        f"<figcaption>{_text(drawn.caption)}</figcaption></figure>"
    )
