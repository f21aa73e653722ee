"""`ocpdsl sweep`."""

import hashlib
import itertools
import math
import multiprocessing
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import ocpdsl as ocp
from ocpdsl.cli import folders, progress, settings, terminal
from ocpdsl.cli.arguments import solve_options
from ocpdsl.cli.documents import verdict_document
from ocpdsl.cli.faults import explained
from ocpdsl.cli.outcome import INTERRUPTED, NOT_SOLVED, VERIFIED, InputError, Outcome
from ocpdsl.model import limits
from ocpdsl.records import Result
from ocpdsl.report import html, tables
from ocpdsl.report.csv_file import write_rows
from ocpdsl.specs import Spec, SpecError, build_problem, bundled, locate

_COLUMNS = ("status", "ok", "cost", "iterations", "seconds", "message")

Grid = dict[str, list[Any]]
Solved = tuple[dict[str, Any], Result | str]  # settings, and a result or an error


def run(arguments: Namespace) -> Outcome:
    path = locate(arguments.spec)
    grid = settings.read_grid(arguments.set)
    count = math.prod(map(len, grid.values()))
    if not grid:
        raise InputError("A sweep needs values to try. Give them as --set KEY=A,B,C.")
    with explained(path):
        limits.refuse_above(count, limits.CASES, "cases")
        spec = Spec(path)
        parameters = _parameter_names(spec, grid)
    options = solve_options(arguments)
    folder = folders.prepare(arguments, f"{path.stem}-sweep")
    assert folder is not None

    finished = itertools.count(1)
    try:
        with (
            explained(path),
            _executor(arguments) as executor,
            progress.status(f"Solving {count} cases") as report,
        ):
            sweep = partial(
                ocp.sweep,
                executor=executor,
                progress=lambda _: report(f"{next(finished)} of {count} finished"),
                **options,
            )
            cases = _solve(sweep, spec, grid, parameters, folder / "cases")
    except KeyboardInterrupt:
        message = f"Interrupted. The finished cases are in {folder}, and the same command resumes."
        terminal.note(message)
        return Outcome(INTERRUPTED, {"status": "interrupted", "ok": False, "message": message})

    if not arguments.json:
        terminal.show_table(tables.sweep(cases))
    rows = [_row(*case) for case in cases]
    cells = [[*map(_cell, row["settings"].values()), *(row[name] for name in _COLUMNS)] for row in rows]
    write_rows([[*grid, *_COLUMNS], *cells], folder / "sweep.csv")
    html.write_sweep(cases, folder / "sweep.html")
    terminal.note(f"\nWrote {folder / 'sweep.csv'} and {folder / 'sweep.html'}")
    ok = all(row["ok"] for row in rows)
    return Outcome(VERIFIED if ok else NOT_SOLVED, {"ok": ok, "cases": rows})


def _combinations(grid: Grid) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _parameter_names(spec: Spec, grid: Grid) -> list[str]:
    """Build one case here, so that a wrong key or a faulty spec stops the sweep before it starts."""
    cases = _combinations(grid)
    for case in cases:
        spec.check({key: value for key, value in case.items() if key in spec.keywords})
    faults = []
    for case in cases:
        try:
            return list(settings.build(spec, case)[1])
        except (InputError, SpecError):
            raise
        except Exception as error:  # It may be this case's values that the spec refuses.
            faults.append(error)
    raise faults[0]


def _solve(sweep: Callable, spec: Spec, grid: Grid, parameters: list[str], folder: Path) -> list[Solved]:
    if not parameters:
        # A worker on another machine finds a bundled spec by its name.
        source = (
            spec.path.stem
            if spec.path.stem in bundled() and locate(spec.path.stem) == spec.path
            else spec.path
        )
        cases = sweep(partial(build_problem, source), _combinations(grid), directory=folder)
        return [(case.settings, case.outcome) for case in cases]

    # Parameters need no new compilation, so each problem is built once and swept over all their values.
    inner = _combinations({key: grid[key] for key in parameters})
    rows = []
    for keywords in _combinations({key: values for key, values in grid.items() if key not in parameters}):
        try:
            problem = spec.build(keywords)
        except Exception as error:
            outcomes: list[Result | str] = [f"{type(error).__name__}: {error}"] * len(inner)
        else:
            cases = sweep(problem, inner, directory=folder / _digest(keywords))
            outcomes = [case.outcome for case in cases]
        for values, outcome in zip(inner, outcomes, strict=True):
            rows.append(({key: (keywords | values)[key] for key in grid}, outcome))
    return rows


def _row(values: dict[str, Any], result: Result | str) -> dict[str, Any]:
    if isinstance(result, Result):
        return {"settings": values, **verdict_document(result)}
    return {"settings": values, **dict.fromkeys(_COLUMNS), "status": "error", "ok": False, "message": result}


def _digest(keywords: dict[str, Any]) -> str:
    return hashlib.sha256(repr(keywords).encode()).hexdigest()[:12]


@contextmanager
def _executor(arguments: Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask. Install it with `pip install distributed`.") from None
        try:
            client = Client(arguments.scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {arguments.scheduler}: {error}") from None
        with client:
            yield client.get_executor()
    elif arguments.workers:
        pool = ProcessPoolExecutor(arguments.workers, mp_context=multiprocessing.get_context("spawn"))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


def _cell(value: Any) -> str | float:
    return value if isinstance(value, int | float | str) else repr(value)
