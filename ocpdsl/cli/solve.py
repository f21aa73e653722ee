"""`ocpdsl solve`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ocpdsl.cli import folders, progress, settings, terminal
from ocpdsl.cli.arguments import DEFAULT_SAMPLES, solve_options
from ocpdsl.cli.documents import result_document
from ocpdsl.cli.faults import explained
from ocpdsl.cli.outcome import BAD_INPUT, NOT_SOLVED, VERIFIED, Outcome, describe
from ocpdsl.records import Result
from ocpdsl.specs import Spec, locate


def run(arguments: Namespace) -> Outcome:
    path = locate(arguments.spec)
    with explained(path):
        problem, parameters = settings.build(Spec(path), settings.read_settings(arguments.set))
        options = solve_options(arguments)
        folder = folders.prepare(arguments, path.stem)
        with progress.iterations(f"Solving {path.stem}") as report:
            solution = problem.solve(parameters=parameters or None, progress=report, **options)

    try:
        _sample(solution, problem.uncertain, arguments)
    finally:
        # Whatever becomes of the sampling, the plan is kept.
        written = folder is None or _write(solution.result, folder, report=False)
    result = solution.result
    try:
        if not arguments.json:
            terminal.show_result(result)
    finally:
        # A reader that leaves early, as `head` does, must not cost the report.
        if folder is not None and written:
            written = arguments.no_report or _write(result, folder, report=True)
            if written:
                terminal.note(f"\nWrote {folder if arguments.no_report else folder / 'report.html'}")
    status = BAD_INPUT if not written else VERIFIED if result.ok else NOT_SOLVED
    return Outcome(status, result_document(result) if arguments.json else {})


def _sample(solution: Any, uncertain: bool, arguments: Namespace) -> None:
    asked = arguments.samples
    if asked == 0 or not (uncertain or asked):
        return
    if not uncertain:
        terminal.note("Monte Carlo is skipped, as the problem declares no uncertainty.")
    elif solution.result.status != "converged":
        terminal.note("Monte Carlo is skipped, as the problem was not solved.")
    elif not solution.result.ok and not asked:
        terminal.note("Monte Carlo is skipped, as the plan is not verified. --samples N flies it anyway.")
    else:
        samples = asked or DEFAULT_SAMPLES
        try:
            with progress.status(f"Flying {samples} samples"):
                solution.monte_carlo(samples, seed=arguments.seed)
        except KeyboardInterrupt:
            terminal.note("Monte Carlo was interrupted. The plan is kept without it.")


def _write(result: Result, folder: Path, report: bool) -> bool:
    """Write the report or the plan. A full disk must not cost the user the printed result too."""
    from ocpdsl.report import csv_file, figures, files, html, storage

    try:
        if report:
            with progress.status("Drawing the figures"):
                drawn = figures.pictures(result)
            for name, picture in drawn.items():
                files.write_atomically(folder / f"{name}.png", picture.png)
            html.write_report(result, folder / "report.html")
        else:
            storage.save(result, folder / "solution.ocp")
            folders.remove_report(folder)
            csv_file.write_csv(result, folder / "plan.csv")
    except OSError as error:
        terminal.note(f"error: Cannot write {describe(error)}")
        return False
    return True
