"""Solve many cases of one problem, in parallel and resumably."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
import pickle
from collections.abc import Callable, Iterable, Mapping, Sized
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ocpdsl.model import limits
from ocpdsl.model.errors import ModelError
from ocpdsl.problem import Problem
from ocpdsl.records import Result
from ocpdsl.solution import Solution

if TYPE_CHECKING:
    from ocpdsl.compile.compiled import Compiled
    from ocpdsl.solving.options import Options


@dataclass(frozen=True)
class Case:
    """One case of a sweep: its solution, or the error that prevented one."""

    settings: dict[str, Any]
    solution: Solution | None
    error: str | None = None

    @property
    def ok(self) -> bool:
        return self.solution is not None and self.solution.ok

    @property
    def outcome(self) -> Result | str:
        """The solution as plain data, or the error."""
        return str(self.error) if self.solution is None else self.solution.result


def sweep(
    problem: Problem | Callable[..., Problem],
    cases: Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    directory: str | os.PathLike[str] | None = None,
    progress: Callable[[Case], object] | None = None,
    guess: Solution | None = None,
    report: str | os.PathLike[str] | None = None,
    **options: Any,
) -> list[Case]:
    """Solve each case: parameter values for a problem, or keywords for a function that builds one.

    A dict of lists stands for all its combinations. Cases saved in `directory` by the same problem and
    options are not solved again. `report` is where to write a page that compares them. `options` are
    those of `Problem.solve`.
    """
    from ocpdsl.report import storage
    from ocpdsl.solving import workers
    from ocpdsl.solving.options import checked

    settings, chosen = _listed(cases), checked(**options)
    source = problem._compiled()[0] if isinstance(problem, Problem) else problem
    earlier = None if guess is None else guess.result
    if directory is not None:
        Path(directory).mkdir(parents=True, exist_ok=True)
    paths = [
        None
        if directory is None
        else Path(directory, f"case-{_digest(one, chosen.settings(), guess and guess.cost)}.ocp")
        for one in settings
    ]
    done: dict[int, Case] = {}

    def finish(index: int, outcome: Result | Exception) -> None:
        if isinstance(outcome, Exception):
            done[index] = Case(settings[index], None, f"{type(outcome).__name__}: {outcome}")
        else:
            done[index] = Case(
                settings[index],
                problem._solution(outcome) if isinstance(problem, Problem) else Solution(outcome),
            )
        if progress is not None:
            progress(done[index])

    for index, path in enumerate(paths):
        if path is not None and path.exists():
            saved = None
            with contextlib.suppress(
                Exception
            ):  # a damaged file or a failing build is solved afresh, and reported then
                saved = storage.load(path)
                saved = (
                    saved
                    if saved.settings.get("problem") == _fingerprint(_prepared(source, settings[index])[0])
                    else None
                )
            if saved is not None:
                finish(index, saved)
    pending = [index for index in range(len(settings)) if index not in done]
    outcomes = workers.each(
        partial(_solve, source, chosen, earlier),
        (settings[n] for n in pending),
        max(len(pending), 1),
        executor,
    )
    for index, outcome in zip(pending, outcomes, strict=True):
        if isinstance(outcome, Result) and outcome.settings.get("interrupted"):
            raise KeyboardInterrupt
        if isinstance(outcome, Result) and (path := paths[index]) is not None:
            storage.save(outcome, path)
        finish(index, outcome)
    finished = [done[index] for index in range(len(settings))]
    if report is not None:
        from ocpdsl.report.html import write_sweep

        write_sweep([(case.settings, case.outcome) for case in finished], Path(report))
    return finished


def _listed(cases: Any) -> list[dict[str, Any]]:
    if isinstance(cases, Mapping):
        axes = {name: values if isinstance(values, Sized) else list(values) for name, values in cases.items()}
        limits.refuse_above(
            int(np.prod([len(values) for values in axes.values()], dtype=float)), limits.CASES, "cases"
        )
        cases = [{}]
        for name, values in axes.items():
            cases = [{**case, name: value} for case in cases for value in cast(Iterable[Any], values)]
    listed = list(itertools.islice(cases, limits.CASES + 1))
    limits.refuse_above(len(listed), limits.CASES, "cases")
    if not all(isinstance(case, Mapping) for case in listed):
        raise ModelError("each case of a sweep must be a dict from name to value.")
    return [dict(case) for case in listed]


def _prepared(
    source: Compiled | Callable[..., Problem], settings: dict[str, Any]
) -> tuple[Compiled, np.ndarray]:
    from ocpdsl.solving.options import parameter_values

    if callable(source):
        compiled = source(**settings)._compiled()[0]
        return compiled, compiled.parameters
    return source, parameter_values(source, settings)


def _solve(
    source: Compiled | Callable[..., Problem],
    options: Options,
    earlier: Result | None,
    settings: dict[str, Any],
) -> Result:
    from ocpdsl.solving import guesses, parallel

    compiled, parameters = _prepared(source, settings)
    plan = None if earlier is None else guesses.from_result(compiled, parameters, earlier)
    result = parallel.solve(compiled, parameters, plan, options, None, None).whole()
    return replace(result, settings=result.settings | {"problem": _fingerprint(compiled)})


def _fingerprint(compiled: Compiled) -> str:
    def digest() -> str:
        from io import BytesIO

        pickler = pickle.Pickler(stream := BytesIO())
        pickler.fast = True  # with no memo, equal problems give equal bytes
        pickler.dump(compiled)
        return hashlib.sha256(stream.getvalue()).hexdigest()[:16]

    return compiled.derived("fingerprint", digest)


def _digest(*data: Any) -> str:
    text = json.dumps(
        data,
        sort_keys=True,
        default=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value),
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
