"""A problem that can be solved."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca

from ocpdsl.model.errors import ModelError
from ocpdsl.model.statement import Statement
from ocpdsl.records import Iteration, Result
from ocpdsl.solution import Solution, SolveWarning

if TYPE_CHECKING:
    from ocpdsl.compile.compiled import Compiled
    from ocpdsl.compile.translate import Translator
    from ocpdsl.model.prox_linear import ProxLinear


class Problem(Statement):
    """An optimal control problem: declare it, then `solve` it."""

    _compilation: tuple[int, Compiled, Translator] | None = None

    def solve(
        self,
        method: str = "scp",
        *,
        parameters: Mapping[Any, Any] | None = None,
        guess: Solution | None = None,
        path: str = "adaptive",
        starts: int = 1,
        seed: int = 0,
        executor: Executor | None = None,
        time_limit: float | None = None,
        max_iterations: int | None = None,
        epsilon: float | None = None,
        algorithm: str | ProxLinear | None = None,
        progress: Callable[[Iteration], object] | None = None,
    ) -> Solution:
        """Solve and verify. Anything but a converged and verified plan also issues a `SolveWarning`."""
        began = time.perf_counter()
        from ocpdsl.solving import guesses, options, parallel

        chosen = options.checked(method, path, starts, seed, time_limit, max_iterations, epsilon, algorithm)
        if guess is not None and not isinstance(guess, Solution):
            raise ModelError(
                f"`guess` must be an earlier solution, but is a {type(guess).__name__}. "
                "Other guesses go in the spec."
            )
        compiled = self._compiled()[0]
        values = options.parameter_values(compiled, self._by_name(parameters or {}))
        plan = None if guess is None else guesses.from_result(compiled, values, guess._record)
        setup = time.perf_counter() - began
        draft = parallel.solve(compiled, values, plan, replace(chosen, spent=setup), executor, progress)
        if not (result := draft.result).ok:
            warnings.warn(f"{self.name}: {result.message}", SolveWarning, stacklevel=2)
        return self._solution(replace(result, setup_seconds=setup), draft.figures)

    def __repr__(self) -> str:
        rows = [f"  {kind:<11} {name}  {detail}".rstrip() for kind, name, detail in self._outline()]
        return "\n".join([f"Problem({self.name!r})", *rows])

    def _repr_html_(self) -> str:
        from ocpdsl.report import html

        return html.problem_html(self.name, self._outline())

    def _compiled(self) -> tuple[Compiled, Translator]:
        from ocpdsl.compile.lower import lower
        from ocpdsl.compile.translate import Translator

        if self._compilation is None or self._compilation[0] != self._spec.revision:
            compiled = lower(self._spec)
            hidden = compiled.layout.variables - sum(one.size for one in self._spec.having("variable"))
            self._compilation = self._spec.revision, compiled, Translator(self._spec, hidden)
        return self._compilation[1:]

    def _solution(self, result: Result, figures: Callable[[], dict[str, Any]] | None = None) -> Solution:
        from ocpdsl.solving.context import Context

        return Solution(
            result, Context(*self._compiled(), result.plan, result.verification.restarted), figures
        )

    def _by_name(self, parameters: Mapping[Any, Any]) -> dict[str, Any]:
        if not isinstance(parameters, Mapping):
            raise ModelError(f"`parameters` must be a dict from name to value, but is {parameters!r}.")
        by_symbol = {key: value for key, value in parameters.items() if isinstance(key, ca.MX)}
        named = {
            symbol.name: value
            for symbol, value in self._spec.own(by_symbol, "parameter", "`parameters`").items()
        }
        return {key: value for key, value in parameters.items() if not isinstance(key, ca.MX)} | named

    def _outline(self) -> list[tuple[str, str, str]]:
        spec = self._spec
        declared = spec.having("state", "control", "variable", "parameter")
        rows: list[tuple[str, str, str]] = [
            (one.role, one.name, f"size {one.size}" + f", {one.unit}" * bool(one.unit)) for one in declared
        ]
        for phase in spec.phases:
            rows.append(
                (
                    "phase",
                    phase.name,
                    f"times {list(phase.timing.times)}"
                    if phase.timing.times
                    else f"duration {phase.timing.duration}",
                )
            )
        for one in spec.requirements:
            scope = "all phases" if one.phase is None else spec.phases[one.phase].name
            rows.append(
                ("condition", one.name, scope + f", probability {one.probability}" * bool(one.probability))
            )
        if spec.objective is not None:
            rows.append(
                (
                    "minimize" if spec.objective.sign > 0 else "maximize",
                    spec.objective.name,
                    spec.objective.unit or "",
                )
            )
        return rows


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """A saved solution. With its problem, it is verified again and can be flown and sampled."""
    from ocpdsl.report import storage

    result = storage.load(Path(path))
    if problem is None:
        return Solution(result)
    from ocpdsl.solving import guesses

    if not guesses.belongs(problem._compiled()[0], result):
        raise ModelError(
            f"the saved solution of '{result.name}' has other variables or phases than '{problem.name}'. "
            "Load it without the problem."
        )
    verification = problem._solution(result).verify()
    message = result.message if verification.ok == result.verification.ok else verification.message
    return problem._solution(replace(result, verification=verification, message=message))
