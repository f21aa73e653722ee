"""Print for a reader. A terminal gets colour; a pipe gets plain text, and does not pay for importing Rich."""

import sys
from collections.abc import Sequence
from typing import Literal

from ocpdsl.records import Result
from ocpdsl.report import tables, text
from ocpdsl.report.labels import printable


def note(message: str) -> None:
    """A remark on standard error."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


def say(message: str = "") -> None:
    print(printable(message), flush=True)


def show_result(result: Result) -> None:
    if not sys.stdout.isatty():
        print(text.summary(result), flush=True)
        return
    from rich.console import Console
    from rich.text import Text

    Console().print(Text(printable(tables.headline(result)), "bold green" if result.ok else "bold red"))
    for line in tables.overview(result):
        say(line)
    for table in tables.result_tables(result):
        say()
        show_table(table)


def show_table(table: tables.Table) -> None:
    if not sys.stdout.isatty():
        print(text.section(table), flush=True)
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cells(row: Sequence[str]) -> list[Text]:
        return [Text(printable(cell)) for cell in row]  # A bare string would be read as markup.

    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, title in enumerate(cells(table.header)):
        # A narrow terminal wraps between words, and never inside a number.
        words = " ".join(row[index] for row in [table.header, *table.rows]).split()
        side: Literal["left", "right"] = "right" if index in table.numeric else "left"
        drawn.add_column(title, justify=side, overflow="fold", min_width=max(map(len, words), default=1))
    for index, row in enumerate(table.rows):
        drawn.add_row(*cells(row), style="red" if index in table.failed else None)
    console = Console()
    console.print(Text(printable(table.title), "bold"))
    if table.rows:
        console.print(drawn, crop=False)
    for line in cells(table.notes):
        console.print(line)
