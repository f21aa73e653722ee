"""What is said about a result, as sentences and tables that the terminal, Markdown and HTML all share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocpdsl.records import Burn, Check, MonteCarlo, Rate, Result, Series
from ocpdsl.report.labels import (
    MISSING,
    approach,
    case_name,
    components,
    number,
    percent,
    quantity,
    time_text,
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
    name, cost = costs(result)[0]
    line = f"{name}: {cost}"
    if (interval := result.verification.cost_interval) is not None:
        line += f" (99% interval {' to '.join(map(number, interval))})"
    if result.mesh_error is not None:
        line += f" (estimated relative mesh error {number(result.mesh_error, 2)})"
    return [line, effort(result), *messages(result)]


def costs(result: Result) -> list[tuple[str, str]]:
    """The objective, then what is known of it in flight."""
    interval, outcome = result.verification.cost_interval, result.monte_carlo
    found = [(result.cost_name, number(result.cost, 7 if interval is None else 4))]
    if interval is not None:
        found.append(("99% interval", " to ".join(map(number, interval))))
    if outcome is not None:
        found.append((f"mean of {outcome.samples} flights", number(outcome.cost["mean"])))
        if "p99" in outcome.cost:
            found.append(("99th percentile", number(outcome.cost["p99"])))
    return [(name, quantity(value, result.cost_unit)) for name, value in found]


def effort(result: Result) -> str:
    method, path = approach(result)
    return (
        f"method {method}, path {path}, iterations {len(result.history)}; "
        f"set-up {result.setup_seconds:.2f} s, solve {result.solve_seconds:.2f} s, "
        f"verification {result.verify_seconds:.2f} s"
    )


def messages(result: Result) -> list[str]:
    own = [] if result.verification.message in result.message else result.verification.message.splitlines()
    return [*result.message.splitlines(), *own]


def closest_call(result: Result) -> list[str]:
    """Where a verified plan has the least room: from a set to avoid, else in a risk, else on its path."""
    avoided = {zone.name for zone in result.zones if zone.rule != "inside"}
    chancy = {check.name for check in result.verification.checks if check.probability or check.risk}
    names = avoided or chancy or {margin.name for margin in result.margins if len(margin.times) > 1}
    check = next((one for one in result.verification.checks if one.name in names and not one.equality), None)
    if check is None or not result.ok:
        return []
    margin = quantity(number(check.margin, 3), _unit(result, check))
    room = f"has a margin of {margin}" if check.margin > check.tolerance else "is just met"
    time, closest = (
        quantity(time_text(result, one, 4), result.time_unit) for one in (check.time, check.drift_time)
    )
    when = f"at {time}" if check.drift_time is None else f"at {closest} if control is lost at {time}"
    after = (
        ", after its allowance for uncertainty"
        if check.probability and result.covariances is not None
        else ""
    )
    return [f"Closest call{' of the nominal path' * bool(check.risk)}: '{check.name}' {room} {when}{after}."]


def result_tables(result: Result) -> list[Table]:
    """Every table that has something to say, with the reasons for a failure first."""
    leading = [_conflicts(result), *([_risks(result)] if result.verification.risks else [])]
    return [table for table in leading if table.rows] + further_tables(result)


def leading_tables(result: Result) -> list[Table]:
    """What a page shows beside the verdict."""
    return [table for table in (_conflicts(result), _risks(result)) if table.rows]


def further_tables(result: Result) -> list[Table]:
    makers = _phases, _constants, _burns, _controls, _margins, _starts
    tables = [table for make in makers if (table := make(result)).rows]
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
    tail = f", 99th percentile {cost['p99']}" if "p99" in cost else ""
    return Table(
        f"Monte Carlo: {outcome.samples} samples, seed {outcome.seed}",
        ["condition", "violating samples", "share", "95% interval"],
        rows,
        numeric=frozenset({1, 2, 3}),
        notes=[
            f"{with_unit(cost_name, cost_unit)}: mean {cost['mean']}, min {cost['min']}, max {cost['max']}, "
            f"standard deviation {cost['std']}{tail}",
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


def sweep(cases: Sequence[tuple[Mapping[str, Any], Result | str]]) -> Table:
    """Each case is its settings, with its result or the error that prevented one."""
    keys = list(dict.fromkeys(key for settings, _ in cases for key in settings))
    rows, failed = [], {}
    for index, (settings, result) in enumerate(cases):
        if isinstance(result, str):
            cells, failed[index] = ["error", "no", MISSING, MISSING, MISSING], result
        else:
            seconds = result.setup_seconds + result.solve_seconds + result.verify_seconds
            cells = [result.status, "yes" if result.ok else "no", number(result.cost, 7)]
            cells += [str(len(result.history)), number(seconds, 3)]
            if not result.ok:
                failed[index] = result.message
        rows.append([*(str(settings.get(key, MISSING)) for key in keys), *cells])
    return Table(
        f"Sweep: {len(rows) - len(failed)} of {len(rows)} cases verified",
        [*keys, "status", "verified", "cost", "iterations", "seconds"],
        rows,
        numeric=frozenset(range(len(keys) + 2, len(keys) + 5)),
        failed=frozenset(failed),
        notes=[
            f"{case_name(cases[index][0])}: {' '.join(why.splitlines())}" for index, why in failed.items()
        ],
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
    promised = {check.name for check in result.verification.checks if check.probability or check.risk}
    names = [name for name, rate in outcome.rates.items() if rate.count and name not in promised]
    return (
        [f"These have no risk or probability, so they bind only the nominal path: {', '.join(names)}."]
        if names
        else []
    )


def _rate(name: str, rate: Rate) -> list[str]:
    return [name, str(rate.count), percent(rate.share), f"{percent(rate.low)} to {percent(rate.high)}"]


def _risks(result: Result) -> Table:
    """Each budget beside what verification measured, and beside the whole flights of Monte Carlo."""
    verification, outcome = result.verification, result.monte_carlo
    budgets: dict[tuple[str, bool], float] = {}
    for check in verification.checks:
        if check.risk is not None or check.probability is not None:
            key, budget = (check.name, check.risk is not None), check.risk or 1 - (check.probability or 0)
            budgets[key] = min(budget, budgets.get(key, 1))
    measured = {(risk.name, risk.whole_flight): risk for risk in verification.risks}
    budgets = {key: risk.budget for key, risk in measured.items()} | {
        key: budget for key, budget in budgets.items() if key not in measured
    }
    risks = [measured.get(key) for key in budgets]
    columns = {
        "condition": [name for name, _ in budgets],
        "budget": [percent(budget) + " an instant" * (not whole) for (_, whole), budget in budgets.items()],
    }
    notes = ["A budget for an instant does not bound whole flights."] * (
        not all(whole for _, whole in budgets)
    )
    if measured:
        columns["measured"] = [percent(one.share) if one else MISSING for one in risks]
        columns["99% interval"] = [
            f"{percent(one.low)} to {percent(one.high)}" if one else MISSING for one in risks
        ]
        places = [one and one.time is not None and time_text(result, one.time, 4) for one in risks]
        if any(places):
            columns[with_unit("mostly at", result.time_unit)] = [place or MISSING for place in places]
    if outcome is not None:
        rates = [(outcome.rates | outcome.inside_window).get(name) for name, _ in budgets]
        columns[f"of {outcome.samples} flights"] = [percent(one.share) if one else MISSING for one in rates]
    return Table(
        "Risks",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        numeric=frozenset(range(1, len(columns))),
        failed=frozenset(index for index, one in enumerate(risks) if one and not one.ok),
        notes=notes,
    )


def _conflicts(result: Result) -> Table:
    return Table(
        "Conflicts",
        ["constraint", "phase", with_unit("time", result.time_unit), "violation", "conflicts with"],
        [
            [
                conflict.name,
                conflict.phase or MISSING,
                time_text(result, conflict.time),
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
        [[name, *(time_text(result, end, 6) for end in span)] for name, span in result.phases.items()],
        numeric=frozenset({1, 2}),
    )


def _labelled(series: Series) -> str:
    """The name of a whole vector, with the labels of its components."""
    labels = f" [{', '.join(series.labels)}]" if series.labels and len(series.labels) <= 6 else ""
    return with_unit(series.name + labels, series.unit)


def _constants(result: Result) -> Table:
    return Table(
        "Constants",
        ["name", "kind", "value"],
        [
            [_labelled(series), series.role, vector(series.values.ravel(), 7)]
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
            _labelled(result.series[burn.control]),
            time_text(result, burn.time, 6),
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
        "margin": [quantity(_margin(check), _unit(result, check)) for check in checks],
        "tolerance": [number(check.tolerance, 2) for check in checks],
        with_unit("time", result.time_unit): [time_text(result, check.time) for check in checks],
    }
    notes = ["A margin is in the constraint's own units, and negative where it is violated."]
    if any(check.drift_time is not None for check in checks):
        columns[with_unit("closest", result.time_unit)] = [
            time_text(result, check.drift_time) for check in checks
        ]
        notes.append(
            "For passive safety, time is when control is lost, and closest is when that drift is worst."
        )
    if any(check.probability is not None for check in checks):
        columns["chance"] = [number(check.probability, 6) for check in checks]
        notes.append("Where a chance is asked, the margin is what the uncertainty leaves.")
    if any(check.risk is not None for check in checks):
        notes.append("Where a risk is asked, the margin is that of the nominal path.")
    return Table(
        "Worst margins",
        list(columns),
        list(zip(*columns.values(), strict=True)),
        numeric=frozenset(range(3, len(columns))),
        failed=frozenset(index for index, check in enumerate(checks) if not check.ok),
        notes=notes,
    )


def _unit(result: Result, check: Check) -> str | None:
    """Of its margin. That of a set is the unit of the expression that the set holds."""
    units = {zone.unit for zone in result.zones if (zone.name, zone.phase) == (check.name, check.phase)}
    return check.unit or (units.pop() if len(units) == 1 else None)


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
