"""Live progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ocpdsl.cli import terminal
from ocpdsl.records import Iteration
from ocpdsl.report.labels import number, printable

SECONDS_BETWEEN_LOG_LINES = 0.5


@contextmanager
def status(activity: str) -> Iterator[Callable[[str], None]]:
    """Show an activity while it lasts, and give a function that reports how it goes.

    A terminal gets one line that changes and then disappears. A log gets a line now and then.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("line", Text(printable(activity)))
        console = Console(stderr=True)
        # With no refresh thread, worker processes can be forked safely meanwhile.
        with Live(
            spinner, console=console, transient=True, auto_refresh=False, redirect_stdout=False
        ) as live:

            def redraw(detail: str) -> None:
                spinner.update(text=Text(printable(f"{activity}: {detail}")))
                live.refresh()

            live.refresh()
            yield redraw
        return

    terminal.note(printable(activity))
    due = 0.0

    def log(detail: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            terminal.note(f"  {detail}")
            due = time.monotonic() + SECONDS_BETWEEN_LOG_LINES

    yield log


@contextmanager
def iterations(activity: str) -> Iterator[Callable[[Iteration], None]]:
    """A `progress` function for a solve."""
    count, latest = 0, 0.0

    def show(iteration: Iteration) -> None:
        nonlocal count, latest
        count = count + 1 if iteration.seconds >= latest else 1  # The clock restarts with each solve.
        latest = iteration.seconds
        report(
            f"iteration {count}, cost {number(iteration.cost, 6)}, "
            f"violation {iteration.violation:.0e}, step {iteration.step:.0e}, {iteration.seconds:.1f} s"
        )

    with status(activity) as report:
        yield show
