"""`ocpdsl compare`."""

from argparse import Namespace
from pathlib import Path

import ocpdsl as ocp
from ocpdsl.cli import folders, progress, settings, terminal
from ocpdsl.cli.arguments import METHODS, solve_options
from ocpdsl.cli.documents import result_document
from ocpdsl.cli.faults import explained
from ocpdsl.cli.outcome import NOT_SOLVED, VERIFIED, Outcome
from ocpdsl.records import Result
from ocpdsl.report import csv_file, figures, files, html, storage, tables, text
from ocpdsl.report.labels import approach
from ocpdsl.specs import Spec, locate


def run(arguments: Namespace) -> Outcome:
    path = locate(arguments.spec)
    with explained(path):
        problem, parameters = settings.build(Spec(path), settings.read_settings(arguments.set))
        options = solve_options(arguments)
        folder = folders.prepare(arguments, f"{path.stem}-compare")
        with progress.iterations(f"Comparing {path.stem}") as report:
            comparison = ocp.compare(
                problem,
                methods=tuple(dict.fromkeys(arguments.methods or METHODS)),
                paths=tuple(dict.fromkeys(arguments.paths or ["adaptive"])),
                parameters=parameters or None,
                progress=report,
                **options,
            )

    results = [solution.result for solution in comparison.solutions]
    if not arguments.json:
        terminal.show_table(tables.comparison(results))
        for result in results:
            if not result.ok:
                terminal.say()
                terminal.say(f"{', '.join(approach(result))}: {' '.join(result.message.splitlines())}")
    if folder is not None:
        _write(results, folder, report=not arguments.no_report)
        terminal.note(f"\nWrote {folder if arguments.no_report else folder / 'comparison.html'}")
    ok = all(result.ok for result in results)
    return Outcome(VERIFIED if ok else NOT_SOLVED, {"ok": ok, "results": list(map(result_document, results))})


def _write(results: list[Result], folder: Path, report: bool) -> None:
    for result in results:
        name = "-".join(approach(result))
        storage.save(result, folder / f"{name}.ocp")
        csv_file.write_csv(result, folder / f"{name}.csv")
    if report:
        drawn = figures.picture(figures.comparison_figure(results))
        files.write_atomically(folder / "comparison.png", drawn.png)
        files.write_atomically(
            folder / "comparison.md", f"{text.markdown(tables.comparison(results))}\n".encode()
        )
        html.write_comparison(results, folder / "comparison.html")
