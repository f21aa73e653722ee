"""What a solve returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError
from ocpdsl.records import Burn, Conflict, Iteration, MonteCarlo, Result, Start, Verification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocpdsl.solving.context import Context


class SolveWarning(UserWarning):
    """A solve ended without a converged and verified plan."""


class Solution:
    """A plan, with the verdict on it. `result` holds the same as plain data."""

    def __init__(
        self,
        result: Result,
        context: Context | None = None,
        figures: Callable[[], dict[str, Any]] | None = None,
    ) -> None:
        self._record, self._context, self._figures = result, context, figures

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return Solution, (self.result,)

    @property
    def result(self) -> Result:
        """What only figures need is read from the flight when this is first asked for."""
        if (figures := self._figures) is not None:
            found = figures()
            self.result = replace(self._record, **found)
        return self._record

    @result.setter
    def result(self, result: Result) -> None:
        self._record, self._figures = result, None

    @property
    def status(self) -> str:
        """One of "converged", "infeasible", "stalled" and "limit"."""
        return self._record.status

    @property
    def ok(self) -> bool:
        """Converged, and verified at every instant."""
        return self._record.ok

    @property
    def message(self) -> str:
        return self._record.message

    @property
    def cost(self) -> float:
        """The objective as it was written, from the independent flight."""
        return self._record.cost

    @property
    def times(self) -> np.ndarray:
        return self._record.times.copy()

    @property
    def iterations(self) -> int:
        return len(self._record.history)

    @property
    def history(self) -> tuple[Iteration, ...]:
        return self._record.history

    @property
    def mesh_error(self) -> float | None:
        """The relative change of cost when every interval was last halved; None if the mesh is fixed."""
        return self._record.mesh_error

    @property
    def burns(self) -> tuple[Burn, ...]:
        return self._record.burns

    @property
    def conflicts(self) -> tuple[Conflict, ...]:
        return self._record.conflicts

    @property
    def starts(self) -> tuple[Start, ...]:
        return self._record.starts

    def __getitem__(self, name: str | ca.MX) -> Any:
        """A state at the nodes, a control's decision values, or a constant. Size 1 has no last axis."""
        key = name.name() if isinstance(name, ca.MX) and name.is_symbolic() else name
        if not isinstance(key, str) or key not in self._record.series:
            raise KeyError(f"There is no {key!r} in this solution; it has {list(self._record.series)}.")
        series = self._record.series[key]
        rows = series.values[:, 0] if series.values.shape[1] == 1 else series.values
        return (rows if series.role in ("state", "control") else rows[0]).copy()

    def value(self, expr: Any, t: Any = None) -> Any:
        """Any expression, or a declared name, at any times, by integration. A constant needs no time."""
        rows = self._live("value").value(expr, t)
        rows = rows[:, 0] if rows.shape[1] == 1 else rows
        return rows[0] if np.ndim(t) == 0 else rows

    def verify(self) -> Verification:
        """Fly the plan again and check it. Without its problem, a loaded solution returns the saved check."""
        return self._record.verification if self._context is None else self._context.verify()

    def monte_carlo(
        self, samples: int = 1000, seed: int = 0, *, executor: Executor | None = None
    ) -> MonteCarlo:
        """Fly the closed loop with noise. The outcome also goes into the report and the saved file."""
        from ocpdsl.solving import coordinates, options, parallel

        limits.refuse_above(values.count(samples, "`samples`"), limits.SAMPLES, "samples")
        context = self._live("monte_carlo")
        if context.compiled.stochastics is None:
            raise ModelError(
                "Monte Carlo needs noise, but nothing is uncertain. Call `problem.uncertainty(...)`."
            )
        outcome = parallel.monte_carlo(
            context.flight, context.scales, int(samples), options.checked_seed(seed), executor
        )
        outcome = coordinates.restored(context.compiled, outcome)
        self._record = replace(self._record, monte_carlo=outcome)
        return outcome

    def plot(self) -> list[Figure]:
        """Matplotlib figures. Each one's `get_label()` is its name."""
        from ocpdsl.report.figures import figures

        named = figures(self.result)
        for name, figure in named.items():
            figure.set_label(name)
        return list(named.values())

    def save(self, path: str | os.PathLike[str]) -> None:
        from ocpdsl.report import storage

        storage.save(self.result, Path(path))

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """One self-contained HTML file."""
        from ocpdsl.report import html

        html.write_report(self.result, Path(path))

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        from ocpdsl.report import csv_file

        csv_file.write_csv(self.result, Path(path))

    def __str__(self) -> str:
        from ocpdsl.report import text

        return text.summary(self.result)

    def __repr__(self) -> str:
        return f"<Solution of {self._record.name!r}: {self.status}, ok={self.ok}, cost={self.cost:.8g}>"

    def _repr_html_(self) -> str:
        from ocpdsl.report import html

        return html.result_html(self.result)

    def _live(self, what: str) -> Context:
        if self._context is None:
            raise ModelError(
                f"`{what}` needs the problem, which a saved file does not hold. Use ocp.load(path, problem)."
            )
        return self._context
