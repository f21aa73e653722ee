"""Solve about an origin near the flight, and bring what was found back to the user's coordinates."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from ocpdsl.compile import shift
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Burn, Plan, Result, Series
from ocpdsl.scaling import origins
from ocpdsl.solving.options import Options
from ocpdsl.solving.run import Finding, Run
from ocpdsl.transcription.backend import Status
from ocpdsl.transcription.monitor import Monitor

_Record = TypeVar("_Record")


def solve(
    compiled: Compiled,
    parameters: np.ndarray,
    plan: Plan | None,
    options: Options,
    monitor: Monitor,
    start: int,
) -> tuple[Compiled, Finding]:
    """From a problem and a plan in the user's coordinates, the shifted problem and what was found for it."""
    near = origins.centred(compiled, parameters)
    finding = Run(near, parameters, options, monitor).solve(
        plan and shift.moved(near, plan, -near.origin), start
    )
    found = shift.moved(near, finding.attempt.plan, near.origin)
    if finding.status is Status.LIMIT or (nearer := origins.recentred(compiled, found)) is near:
        return near, finding
    again = Run(nearer, parameters, options, monitor).solve(shift.moved(near, found, -nearer.origin), 0)
    return nearer, replace(again, optima=finding.optima or again.optima)


def restored(compiled: Compiled, record: _Record) -> _Record:
    """Any record. A field holds times on the problem's clock if its name ends in `time` or `times`."""
    return cast(_Record, _restored(compiled, record)) if compiled.origin.any() else record


def _restored(compiled: Compiled, part: Any) -> Any:
    epoch = compiled.origin[0]
    if isinstance(part, Plan):
        return shift.moved(compiled, part, compiled.origin)
    if isinstance(part, tuple):
        return tuple(_restored(compiled, entry) for entry in part)
    if isinstance(part, dict):
        return {key: _restored(compiled, entry) for key, entry in part.items()}
    if not is_dataclass(part) or isinstance(part, type):
        return part
    changed = {}
    for name, value in ((one.name, getattr(part, one.name)) for one in fields(part)):
        is_time = name.rpartition("_")[2] in ("time", "times") and value is not None
        changed[name] = _later(value, float(epoch)) if is_time else _restored(compiled, value)
    if isinstance(part, Result):
        changed["phases"] = {name: _later(ends, float(epoch)) for name, ends in part.phases.items()}
    elif isinstance(part, Series):
        origin = _origin_of(compiled, part.name)
        absolute = [name for name in ("values", "low", "high", "flown") if changed[name] is not None]
        changed |= {name: changed[name] + origin for name in absolute}
    elif isinstance(part, Burn):
        origin = _origin_of(compiled, part.control)
        changed |= {"value": part.value + origin, "total": part.total + origin * part.duration}
    return replace(part, **changed)


def _later(times: Any, epoch: float) -> Any:
    return tuple(_later(one, epoch) for one in times) if isinstance(times, tuple) else times + epoch


def _origin_of(compiled: Compiled, name: str) -> np.ndarray:
    quantity = next(one for one in compiled.quantities if one.name == name)
    return compiled.origin[compiled.layout.group(quantity.role)][quantity.part]
