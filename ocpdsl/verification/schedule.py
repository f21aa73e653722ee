"""Verification's own reading of a plan's holds: what acts, from when to when."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocpdsl.compile.compiled import Compiled, HoldKind, Stage
from ocpdsl.records import Plan
from ocpdsl.verification.batch import Batch

_WHOLE = 1 - 1e-9  # share of its interval from which a pulse fills it


class Stretch(NamedTuple):
    """A stretch of one interval in which the controls are a straight line, or an impulse."""

    start: float
    end: float
    first: np.ndarray
    last: np.ndarray
    on: np.ndarray
    impulse: bool = False


@dataclass(frozen=True)
class Stretches(Batch):
    """Those of a whole flight, in order. A final impulse counts as one more interval of its phase."""

    phase: np.ndarray
    interval: np.ndarray
    start: np.ndarray
    end: np.ndarray
    first: np.ndarray
    last: np.ndarray
    on: np.ndarray
    impulse: np.ndarray

    def each(self) -> list[Stretch]:
        ends = self.start.tolist(), self.end.tolist()
        return list(map(Stretch, *ends, self.first, self.last, self.on, self.impulse.tolist()))


def stretches(compiled: Compiled, plan: Plan) -> Stretches:
    return Stretches.join([_of_phase(phase, stage, plan) for phase, stage in enumerate(compiled.stages)])


def _of_phase(phase: int, stage: Stage, plan: Plan) -> Stretches:
    times, controls = plan.times[phase], plan.controls[phase]
    impulsive, pulsed, ramped = (
        stage.holds == kind for kind in (HoldKind.IMPULSE, HoldKind.PULSE, HoldKind.FIRST_ORDER)
    )
    starts, ends, count = times[:-1, None], times[1:, None], len(times) - 1
    cutoffs = np.repeat(ends, len(pulsed), axis=1)
    if pulsed.any():
        pulses = np.array([stage.pulses_in(interval, plan.variables) for interval in range(count)])
        cutoffs = np.where(pulsed & (pulses < _WHOLE * (ends - starts)), starts + np.maximum(pulses, 0), ends)
    # Each interval has a place for an impulse, and then one for each stretch between cutoffs.
    edges = np.hstack([starts, starts, np.sort(cutoffs[:, pulsed], axis=1), ends])
    is_real = np.diff(edges, axis=1) != 0
    is_real[:, 0], is_real[:, -1] = impulsive.any(), is_real[:, -1] | ~is_real.any(1)
    interval, place = np.nonzero(is_real)
    start, end, impulse = edges[interval, place], edges[interval, place + 1], place == 0
    on = impulse[:, None] | (~impulsive & (cutoffs[interval] >= end[:, None]))
    rises = (
        np.where(ramped, np.diff(controls[: count + 1], axis=0), 0)[interval]
        / (ends - starts + 1e-300)[interval]
    )
    first, last = (
        np.where(on, controls[interval] + rises * (at[:, None] - starts[interval]), 0) for at in (start, end)
    )
    found = Stretches(np.full(len(start), phase), interval, start, end, first, last, on, impulse)
    if not stage.final_impulses.any():
        return found
    on = stage.final_impulses | ~(impulsive | pulsed)
    value = on * np.where(stage.holds == HoldKind.ZERO_ORDER, controls[-2], controls[-1])
    final = Stretches(
        *(np.array([one]) for one in (phase, count, times[-1], times[-1], value, value, on, True))
    )
    return Stretches.join([found, final])
