"""What --json prints."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ocpdsl.records import MonteCarlo, Rate, Result
from ocpdsl.report.labels import approach


def strict(document: dict[str, Any]) -> str:
    """JSON has no NaN or infinity, so they become null."""
    return json.dumps(_plain(document), allow_nan=False)


def result_document(result: Result) -> dict[str, Any]:
    def rows(role: str) -> dict[str, np.ndarray]:
        return {name: series.values for name, series in result.series.items() if series.role == role}

    method, path = approach(result)
    return {
        "name": result.name,
        "method": method,
        "path": path,
        **verdict_document(result),
        "setup_seconds": result.setup_seconds,
        "solve_seconds": result.solve_seconds,
        "verify_seconds": result.verify_seconds,
        "miss": result.verification.miss,
        "mesh_error": result.mesh_error,
        "times": result.times,
        "phases": result.phases,
        "states": rows("state"),
        "controls": rows("control"),
        "control_times": {name: result.series[name].times for name in rows("control")},
        "variables": {name: values[0] for name, values in rows("variable").items()},
        "parameters": {name: values[0] for name, values in rows("parameter").items()},
        "burns": [asdict(burn) for burn in result.burns],
        "constraints": [
            {**asdict(check), "violation": check.violation} for check in result.verification.checks
        ],
        "risks": [asdict(risk) for risk in result.verification.risks],
        "cost_interval": result.verification.cost_interval,
        "gains": None if result.plan.gains is None else np.concatenate(result.plan.gains),
        "filter": None if result.filter is None else asdict(result.filter),
        "conflicts": [asdict(conflict) for conflict in result.conflicts],
        "starts": [asdict(start) for start in result.starts],
        "monte_carlo": None if result.monte_carlo is None else _monte_carlo(result.monte_carlo),
    }


def verdict_document(result: Result) -> dict[str, Any]:
    return {
        "status": result.status,
        "ok": result.ok,
        "message": result.message,
        "cost": result.cost,
        "iterations": len(result.history),
        "seconds": result.setup_seconds + result.solve_seconds + result.verify_seconds,
    }


def _monte_carlo(outcome: MonteCarlo) -> dict[str, Any]:
    def rates(by_name: dict[str, Rate]) -> dict[str, Any]:
        return {name: asdict(rate) for name, rate in by_name.items()}

    return {
        "samples": outcome.samples,
        "seed": outcome.seed,
        "cost": outcome.cost,
        "violations": outcome.violations,
        "intervals": {name: (rate.low, rate.high) for name, rate in outcome.rates.items()},
        "inside_window": rates(outcome.inside_window),
        "outside_window": rates(outcome.outside_window),
        "warnings": outcome.warnings,
        "seconds": outcome.seconds,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    # A setting can be any Python literal, such as a set.
    return value if value is None or isinstance(value, int | str) else repr(value)
