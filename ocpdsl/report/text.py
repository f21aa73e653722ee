"""Results as plain text. Its tables have the layout of Markdown."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from html import escape

from ocpdsl.records import MonteCarlo, Result
from ocpdsl.report import tables
from ocpdsl.report.labels import printable

_MARKUP = re.compile(r"[\\`*_\[\]~$]")


def summary(result: Result) -> str:
    opening = "\n".join(printable(line) for line in [tables.headline(result), *tables.overview(result)])
    return "\n\n".join([opening, *(section(table) for table in tables.result_tables(result))])


def monte_carlo_table(monte_carlo: MonteCarlo) -> str:
    return section(tables.monte_carlo(monte_carlo))


def comparison_table(results: Sequence[Result]) -> str:
    return _grid(tables.comparison(results))


def markdown(table: tables.Table) -> str:
    """Its grid, with nothing in a cell that a renderer would read as markup."""
    header, *rows = (
        [escape(_MARKUP.sub(r"\\\g<0>", printable(cell)), quote=False) for cell in row]
        for row in [table.header, *table.rows]
    )
    return _grid(replace(table, header=header, rows=rows))


def section(table: tables.Table) -> str:
    """A table between its title and its notes."""
    parts = [
        printable(table.title),
        _grid(table) if table.rows else "",
        "\n".join(map(printable, table.notes)),
    ]
    return "\n\n".join(part for part in parts if part)


def _grid(table: tables.Table) -> str:
    header, *rows = (
        [printable(cell).replace("|", r"\|") for cell in row] for row in [table.header, *table.rows]
    )
    widths = [max(2, *map(_width, column)) for column in zip(header, *rows, strict=True)]
    rule = [
        "-" * (width - 1) + (":" if index in table.numeric else "-") for index, width in enumerate(widths)
    ]

    def line(row: list[str]) -> str:
        cells = []
        for index, cell in enumerate(row):
            padding = " " * (widths[index] - _width(cell))
            cells.append(padding + cell if index in table.numeric else cell + padding)
        return f"| {' | '.join(cells)} |"

    return "\n".join(line(row) for row in [header, rule, *rows])


def _width(text: str) -> int:
    """The columns that a terminal gives the text."""
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)
