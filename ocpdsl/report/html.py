"""Results as HTML: a self-contained report, and fragments for notebooks."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

from ocpdsl.records import Result
from ocpdsl.report import tables
from ocpdsl.report.figures import Picture, comparison_figure, picture, pictures
from ocpdsl.report.files import write_atomically
from ocpdsl.report.labels import printable

# Every rule is under .ocpdsl and inherits its colours, so a fragment suits a light or a dark notebook.
_STYLE = """
.ocpdsl { line-height: 1.45; overflow-wrap: anywhere }
.ocpdsl .verdict { border-left: 5px solid #2e8b57; background: #2e8b571a; padding: .6em 1em; margin: .8em 0 }
.ocpdsl .verdict.failed { border-color: #c62828; background: #c628281a }
.ocpdsl .verdict strong { font-size: 1.2em }
.ocpdsl p { margin: .25em 0 }
.ocpdsl h2 { font-size: 1.15em; margin: 1.4em 0 .4em }
.ocpdsl .scroll { overflow-x: auto; margin-bottom: .5em }
.ocpdsl table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
.ocpdsl th, .ocpdsl td { padding: .22em .8em; text-align: left; border-bottom: 1px solid #8884 }
.ocpdsl th { border-bottom: 2px solid #8888 }
.ocpdsl .number { text-align: right; white-space: nowrap }
.ocpdsl tr.failed td { background: #c6282826 }
.ocpdsl .note, .ocpdsl figcaption { font-size: .9em; opacity: .8 }
.ocpdsl figure { margin: 1.5em 0; break-inside: avoid }
.ocpdsl img { max-width: 100% }
"""
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="ocpdsl">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>body {{ font: 15px system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }}</style>
</head>
<body>
{body}
</body>
</html>
"""


def write_report(result: Result, path: str | Path, drawn: Mapping[str, Picture] | None = None) -> None:
    """`drawn` spares a caller that already has `pictures(result)` from drawing them twice."""
    drawn = pictures(result) if drawn is None else drawn
    parts = [f"<h1>{_text(result.name)}</h1>", _verdict(result), *map(_table, tables.result_tables(result))]
    parts += ["<h2>Figures</h2>", *map(_figure, drawn.values()), *map(_table, tables.provenance(result))]
    _write_page(result.name, parts, path)


def write_comparison(results: Sequence[Result], path: str | Path, drawn: Picture | None = None) -> None:
    drawn = drawn or picture(comparison_figure(results))
    parts = [f"<h1>{_text(results[0].name)}</h1>", _table(tables.comparison(results)), _figure(drawn)]
    _write_page(results[0].name, [*parts, *map(_verdict, results)], path)


def result_html(result: Result) -> str:
    return _fragment([_verdict(result), *map(_table, tables.result_tables(result))])


def problem_html(title: str, rows: Sequence[Sequence[str]]) -> str:
    return _fragment([_table(tables.Table(title, ["kind", "name", "detail"], rows))])


def comparison_html(results: Sequence[Result]) -> str:
    return _fragment([_table(tables.comparison(results))])


def _write_page(title: str, parts: list[str], path: str | Path) -> None:
    write_atomically(path, _PAGE.format(title=_plain(title), body=_fragment(parts)).encode())


def _fragment(parts: list[str]) -> str:
    return "\n".join(['<div class="ocpdsl">', f"<style>{_STYLE}</style>", *parts, "</div>"])


def _text(text: str) -> str:
    # A notebook typesets whatever lies between two dollar signs of one element.
    return _plain(text).replace("$", "<span>$</span>")


def _plain(text: str) -> str:
    return escape(printable(text))


def _verdict(result: Result) -> str:
    lines = "".join(f"<p>{_text(line)}</p>" for line in tables.overview(result))
    kind = "verdict" if result.ok else "verdict failed"
    return f'<div class="{kind}"><strong>{_text(tables.headline(result))}</strong>{lines}</div>'


def _table(table: tables.Table) -> str:
    def row(cells: Sequence[str], tag: str, failed: bool = False) -> str:
        content = ""
        for index, cell in enumerate(cells):
            kind = ' class="number"' if index in table.numeric else ""
            content += f"<{tag}{kind}>{_text(cell)}</{tag}>"
        return f'<tr class="failed">{content}</tr>' if failed else f"<tr>{content}</tr>"

    parts = [f"<h2>{_text(table.title)}</h2>"]
    if table.rows:
        parts.append(f'<div class="scroll"><table><thead>{row(table.header, "th")}</thead><tbody>')
        parts += [row(cells, "td", index in table.failed) for index, cells in enumerate(table.rows)]
        parts.append("</tbody></table></div>")
    return "\n".join(parts + [f'<p class="note">{_text(note)}</p>' for note in table.notes])


def _figure(drawn: Picture) -> str:
    source = f"data:image/png;base64,{base64.b64encode(drawn.png).decode()}"
    return (
        f'<figure><img alt="{_plain(drawn.title)}" width="{drawn.width}" src="{source}">'
        f"<figcaption>{_text(drawn.caption)}</figcaption></figure>"
    )
