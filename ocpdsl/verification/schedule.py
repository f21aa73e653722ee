"""Verification's own reading of a plan's holds: what acts, from when to when."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.compiled import HoldKind, Stage


@dataclass(frozen=True)
class Stretch:
    """A stretch of one interval in which the controls are a straight line, or an impulse."""

    start: float
    end: float
    first: np.ndarray
    last: np.ndarray
    on: np.ndarray
    impulse: bool = False


def intervals(stage: Stage, times: np.ndarray, controls: np.ndarray) -> Iterator[list[Stretch]]:
    """The stretches of each interval. A final impulse makes one more."""
    impulsive, pulsed, ramped = (
        stage.holds == kind for kind in (HoldKind.IMPULSE, HoldKind.PULSE, HoldKind.FIRST_ORDER)
    )
    for start, end, value, following in zip(times, times[1:], controls, controls[1:], strict=False):
        slope = np.where(ramped, following - value, 0) / (end - start)
        stretches = (
            [Stretch(start, start, value, value, np.ones_like(pulsed), True)] if impulsive.any() else []
        )
        switches = sorted(
            {start + pulse for pulse in stage.pulses[pulsed] if pulse < (end - start) * (1 - 1e-9)}
        )
        for begin, finish in zip([start, *switches], [*switches, end], strict=True):
            on = ~impulsive & (~pulsed | (start + stage.pulses > (begin + finish) / 2))
            stretches.append(
                Stretch(
                    begin,
                    finish,
                    on * (value + slope * (begin - start)),
                    on * (value + slope * (finish - start)),
                    on,
                )
            )
        yield stretches
    if stage.final_impulses.any():
        on = stage.final_impulses | ~(impulsive | pulsed)
        value = on * np.where(stage.holds == HoldKind.ZERO_ORDER, controls[-2], controls[-1])
        yield [Stretch(times[-1], times[-1], value, value, on, True)]
