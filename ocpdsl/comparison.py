"""One problem on several backends and path treatments."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocpdsl.problem import Problem
from ocpdsl.solution import Solution, SolveWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """It prints as a table, and iterates over its solutions."""

    solutions: tuple[Solution, ...]

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.solutions)

    def __len__(self) -> int:
        return len(self.solutions)

    def plot(self) -> Figure:
        """The plans on top of each other."""
        from ocpdsl.report.figures import comparison_figure

        return comparison_figure([one.result for one in self])

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """One self-contained HTML file."""
        from ocpdsl.report.html import write_comparison

        write_comparison([one.result for one in self], Path(path))

    def __repr__(self) -> str:
        from ocpdsl.report.text import comparison_table

        return comparison_table([one.result for one in self])

    def _repr_html_(self) -> str:
        from ocpdsl.report.html import comparison_html

        return comparison_html([one.result for one in self])


def compare(
    problem: Problem,
    *,
    methods: Sequence[str] = ("scp", "nlp"),
    paths: Sequence[str] = ("adaptive",),
    **options: Any,
) -> Comparison:
    """Solve with each method and each path treatment, from the same guess. `options` go to `solve`."""
    from ocpdsl.solving.options import checked

    methods, paths = ([names] if isinstance(names, str) else list(names) for names in (methods, paths))
    runs, solutions = [(method, path) for path in paths for method in methods], []
    for method, path in runs:
        checked(method, path)
    for method, path in runs:
        own = options | {"epsilon": None} if path != "isoperimetric" and "isoperimetric" in paths else options
        own = own | {"algorithm": None} if method != "scp" and "scp" in methods else own
        problem._compilation = None  # so that no run is timed with another's set-up done
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SolveWarning)  # the table shows each verdict
            solutions.append(problem.solve(method, path=path, **own))
        if solutions[-1].result.settings.get("interrupted"):
            break
    return Comparison(tuple(solutions))
