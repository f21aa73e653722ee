"""What is said about a result, as sentences and tables that the terminal, Markdown and HTML all share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.records import Burn, Check, MonteCarlo, Rate, Result
from ocpdsl.report.labels import (
    MISSING,
    approach,
    components,
    number,
    percent,
    quantity,
    vector,
    verdict,
    with_unit,
)

# More zero-order intervals than this are a mesh, not a list of decisions that anyone reads.
MOST_LISTED_INTERVALS = 20


@dataclass(frozen=True)
class Table:
    """Cells hold raw text, which each renderer escapes in its own way."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: frozenset[int] = frozenset()  # columns that align to the right
    failed: frozenset[int] = frozenset()  # rows to highlight
    notes: Sequence[str] = ()


def headline(result: Result) -> str:
    return f"{result.name}: {verdict(result)}"


def overview(result: Result) -> list[str]:
    """The lines under the headline."""
    cost = f"{result.cost_name}: {quantity(number(result.cost, 7), result.cost_unit)}"
    if result.mesh_error is not None:
        cost += f" (estimated relative mesh error {number(result.mesh_error, 2)})"
    method, path = approach(result)
    lines = [
        cost,
        f"method {method}, path {path}, iterations {len(result.history)}; "
        f"set-up {result.setup_seconds:.2f} s, solve {result.solve_seconds:.2f} s, "
        f"verification {result.verify_seconds:.2f} s",
        *result.message.splitlines(),
    ]
    if result.verification.message not in result.message:
        lines += result.verification.message.splitlines()
    return lines


def result_tables(result: Result) -> list[Table]:
    """Every table that has something to say, with the reasons for a failure first."""
    tables = [
        _conflicts(result),
        _phases(result),
        _constants(result),
        _burns(result),
        _controls(result),
        _margins(result),
        _starts(result),
    ]
    tables = [table for table in tables if table.rows]
    if result.monte_carlo is not None:
        table = monte_carlo(result.monte_carlo, result.cost_name, result.cost_unit)
        tables.append(replace(table, notes=[*table.notes, *_nominal_only(result, result.monte_carlo)]))
    return tables


def listed_burns(result: Result) -> list[Burn]:
    held = sum(burn.hold == "zero-order" for burn in result.burns)
    return [burn for burn in result.burns if burn.hold != "zero-order" or held <= MOST_LISTED_INTERVALS]


def monte_carlo(outcome: MonteCarlo, cost_name: str = "cost", cost_unit: str | None = None) -> Table:
    rows = []
    for name, rate in outcome.rates.items():
        rows.append(_rate(name, rate))
        for where, rates in ("inside", outcome.inside_window), ("outside", outcome.outside_window):
            if name in rates:
                rows.append(_rate(f"{name}, {where} its window", rates[name]))
    cost = {key: number(value) for key, value in outcome.cost.items()}
    return Table(
        f"Monte Carlo: {outcome.samples} samples, seed {outcome.seed}",
        ["condition", "violating samples", "share", "95% interval"],
        rows,
        numeric=frozenset({1, 2, 3}),
        notes=[
            f"{with_unit(cost_name, cost_unit)}: mean {cost['mean']}, min {cost['min']}, max {cost['max']}, "
            f"standard deviation {cost['std']}",
            *(f"Warning: {warning}" for warning in outcome.warnings),
        ],
    )


def comparison(results: Sequence[Result]) -> Table:
    unit = results[0].cost_unit if results else None
    return Table(
        "Comparison",
        ["method", "path", "status", "verified", with_unit("cost", unit), "iterations"]
        + ["set-up (s)", "solve (s)", "verified miss", "worst violation"],
        [
            [
                *approach(result),
                result.status,
                "yes" if result.ok else "no",
                number(result.cost, 7),
                str(len(result.history)),
                f"{result.setup_seconds:.2f}",
                f"{result.solve_seconds:.2f}",
                number(result.verification.miss, 2),
                number(_worst_violation(result), 2),
            ]
            for result in results
        ],
        numeric=frozenset(range(4, 10)),
        failed=frozenset(index for index, result in enumerate(results) if not result.ok),
    )


def provenance(result: Result) -> list[Table]:
    settings = [[key, _setting(value)] for key, value in result.settings.items()]
    return [
        Table("Settings", ["option", "value"], settings),
        Table("Versions", ["package", "version"], list(result.versions.items())),
    ]


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_setting(item)}" for key, item in value.items()) or MISSING
    if isinstance(value, np.ndarray):
        return vector(value.ravel(), 7)
    return MISSING if value is None else str(value)


def _worst_violation(result: Result) -> float | None:
    checks = result.verification.checks
    if not checks:
        return 0.0 if result.verification.ok else None
    return float(np.max([check.violation for check in checks]))


def _nominal_only(result: Result, outcome: MonteCarlo) -> list[str]:
    """A high rate needs explaining where the spec never asked the samples to comply."""
    promised = {check.name for check in result.verification.checks if check.probability is not None}
    names = [name for name, rate in outcome.rates.items() if rate.count and name not in promised]
    return (
        [f"These have no probability, so they bind only the nominal path: {', '.join(names)}."]
        if names
        else []
    )


def _rate(name: str, rate: Rate) -> list[str]:
    return [name, str(rate.count), percent(rate.share), f"{percent(rate.low)} to {percent(rate.high)}"]


def _conflicts(result: Result) -> Table:
    return Table(
        "Conflicts",
        ["constraint", "phase", with_unit("time", result.time_unit), "violation", "conflicts with"],
        [
            [
                conflict.name,
                conflict.phase or MISSING,
                number(conflict.time, 5),
                number(conflict.violation, 3),
                ", ".join(conflict.against) or MISSING,
            ]
            for conflict in result.conflicts
        ],
        numeric=frozenset({2, 3}),
    )


def _phases(result: Result) -> Table:
    return Table(
        "Phases",
        ["phase", *(with_unit(word, result.time_unit) for word in ("start", "end"))],
        [[name, number(start, 6), number(end, 6)] for name, (start, end) in result.phases.items()],
        numeric=frozenset({1, 2}),
    )


def _constants(result: Result) -> Table:
    return Table(
        "Constants",
        ["name", "kind", "value"],
        [
            [with_unit(series.name, series.unit), series.role, vector(series.values.ravel(), 7)]
            for series in result.series.values()
            if series.role in ("variable", "parameter")
        ],
        numeric=frozenset({2}),
    )


def _burns(result: Result) -> Table:
    burns = listed_burns(result)
    peaks = {burn.control: 0.0 for burn in burns}
    for burn in burns:
        peaks[burn.control] = max(peaks[burn.control], float(np.abs(burn.value).max()))
    total = sum(abs(burn.cost) for burn in burns)
    header = ["phase", "control", *(with_unit(word, result.time_unit) for word in ("start", "duration"))]
    header += ["value", with_unit(result.cost_name, result.cost_unit)]
    rows = [
        [
            burn.phase,
            with_unit(burn.control, result.series[burn.control].unit),
            number(burn.time, 6),
            "impulse" if burn.hold == "impulse" else number(burn.duration),
            vector(_without_noise(value, peaks[burn.control]) for value in burn.value),
            number(_without_noise(burn.cost, total)),
        ]
        for burn in burns
    ]
    width = len(header) if total else -1  # An objective without an integral gives no burn a cost.
    return Table("Burns", header[:width], [row[:width] for row in rows], numeric=frozenset({2, 3, 4, 5}))


def _without_noise(value: float, scale: float) -> float:
    """A solver leaves residue where the answer is zero, which would hide the real entries."""
    return 0.0 if abs(value) < 2e-5 * scale else value


def _controls(result: Result) -> Table:
    listed = {burn.control for burn in listed_burns(result)}
    rows = [
        [with_unit(label, series.unit), number(column.min()), number(column.max())]
        + [number(bound) if np.isfinite(bound) else MISSING for bound in (low, high)]
        for series in result.series.values()
        if series.role == "control" and series.name not in listed and len(series.values)
        for label, column, low, high in zip(
            components(series), series.values.T, series.low, series.high, strict=True
        )
    ]
    header = ["control", "least", "greatest", "lower bound", "upper bound"]
    return Table("Controls", header, rows, numeric=frozenset({1, 2, 3, 4}))


def _margins(result: Result) -> Table:
    checks = result.verification.checks
    columns = {
        "constraint": [check.name for check in checks],
        "phase": [check.phase or MISSING for check in checks],
        "holds": ["yes" if check.ok else "NO" for check in checks],
        "margin": [_margin(check) for check in checks],
        "tolerance": [number(check.tolerance, 2) for check in checks],
        with_unit("time", result.time_unit): [number(check.time, 5) for check in checks],
    }
    notes = ["A margin is in the constraint's own units, and negative where it is violated."]
    if any(check.drift_time is not None for check in checks):
        columns[with_unit("closest", result.time_unit)] = [number(check.drift_time, 5) for check in checks]
        notes.append(
            "For passive safety, time is when control is lost, and closest is when that drift is worst."
        )
    if any(check.probability is not None for check in checks):
        columns["chance"] = [number(check.probability, 6) for check in checks]
        notes.append("Where a chance is asked, the margin is what the uncertainty leaves.")
    return Table(
        "Worst margins",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        numeric=frozenset(range(3, len(columns))),
        failed=frozenset(index for index, check in enumerate(checks) if not check.ok),
        notes=notes,
    )


def _margin(check: Check) -> str:
    return f"off by {number(-check.margin, 2)}" if check.equality else number(check.margin, 3)


def _starts(result: Result) -> Table:
    starts = result.starts if len(result.starts) > 1 else ()
    return Table(
        "Starts, best first",
        ["start", "status", "verified", with_unit(result.cost_name, result.cost_unit), "iterations"],
        [
            [
                str(start.index),
                start.status,
                "yes" if start.ok else "no",
                number(start.cost, 7),
                str(start.iterations),
            ]
            for start in starts
        ],
        numeric=frozenset({0, 3, 4}),
        failed=frozenset(index for index, start in enumerate(starts) if not start.ok),
    )
