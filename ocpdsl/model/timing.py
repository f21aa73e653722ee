"""When things happen: free times, holds, and the checked timing of a phase."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocpdsl.model import limits, values
from ocpdsl.model.errors import ModelError


@dataclass(frozen=True, init=False)
class Free:
    """A duration or a node time that the solver chooses. A bound of None is open."""

    low: float
    high: float
    guess: float | None

    def __init__(
        self, low: float | None = None, high: float | None = None, guess: float | None = None
    ) -> None:
        least = -math.inf if low is None else values.number(low, "the low bound of Free", infinite=True)
        most = math.inf if high is None else values.number(high, "the high bound of Free", infinite=True)
        first = None if guess is None else values.number(guess, "the guess of Free")
        if least > most:
            raise ModelError(f"the bounds of Free are crossed: {least:g} > {most:g}. Give (low, high).")
        if first is not None and not least <= first <= most:
            raise ModelError(
                f"the guess {first:g} of Free is outside its bounds [{least:g}, {most:g}]. Move it."
            )
        for name, value in ("low", least), ("high", most), ("guess", first):
            object.__setattr__(self, name, value)


class Hold:
    """How a control's decision values become a function of time."""


@dataclass(frozen=True)
class ZeroOrderHold(Hold):
    """Constant over each interval."""


@dataclass(frozen=True)
class FirstOrderHold(Hold):
    """Linear between the nodes. This is the default."""


@dataclass(frozen=True)
class Pulse(Hold):
    """Constant for `duration` from the start of each interval, then zero. If it is Free, each has its own."""

    duration: float | Free

    def __post_init__(self) -> None:
        if not isinstance(self.duration, Free):
            object.__setattr__(self, "duration", values.positive(self.duration, "the duration of a Pulse"))
        elif self.duration.high <= 0 or -math.inf < self.duration.low < 0:
            raise ModelError(
                f"the duration of a Pulse must be positive, but its bounds are {self.duration.low:g} to "
                f"{self.duration.high:g}. Start them at zero or above."
            )


@dataclass(frozen=True)
class Impulse(Hold):
    """A Dirac delta at the start of each interval, and with `final` at the phase's end too."""

    final: bool = False


@dataclass(frozen=True)
class Timing:
    """Either a duration, with or without a count of intervals, or the node times."""

    duration: float | Free | None
    times: tuple[float | Free, ...] | None
    intervals: int | None
    spacing: float | None


def timing(what: str, duration: Any, times: Any, intervals: Any, spacing: Any) -> Timing:
    if (duration is None) == (times is None):
        raise ModelError(f"{what} needs either `duration` or `times`, and not both. Give one of them.")
    if intervals is not None:
        intervals = values.count(intervals, f"`intervals` of {what}")
        limits.refuse_above(intervals, limits.INTERVALS, f"intervals in {what}")
    if times is None:
        if spacing is not None:
            raise ModelError(f"`spacing` of {what} separates Free entries of `times`, so it needs `times`.")
        if values.is_pair(duration):
            raise ModelError(f"the duration of {what} is a pair. For a range write `ocp.Free(low, high)`.")
        if not isinstance(duration, Free):
            duration = values.positive(duration, f"the duration of {what}")
        elif duration.high <= 0 or -math.inf < duration.low < 0:
            raise ModelError(
                f"the duration of {what} must be positive, but its bounds are {duration.low:g} to "
                f"{duration.high:g}. Start them at zero or above."
            )
        return Timing(duration, None, intervals, None)
    nodes = _nodes(what, times)
    if intervals not in (None, len(nodes) - 1):
        raise ModelError(
            f"{what} has {len(nodes)} `times` but {intervals} `intervals`. Leave `intervals` out."
        )
    least = None if spacing is None else values.positive(spacing, f"`spacing` of {what}")
    return Timing(None, nodes, len(nodes) - 1, least)


def _nodes(what: str, times: Any) -> tuple[float | Free, ...]:
    times = times.ravel() if isinstance(times, np.ndarray) and times.squeeze().ndim < 2 else times
    if hasattr(times, "__len__"):
        limits.refuse_above(len(times) - 1, limits.INTERVALS, f"intervals in {what}")
    label = f"`times` of {what}"
    if values.is_symbolic(times):
        raise ModelError(
            f"{label} holds a symbol. For a time that the solver chooses, write `ocp.Free(...)`."
        )
    if isinstance(times, list | tuple | np.ndarray) and any(isinstance(time, Free) for time in times):
        nodes = tuple(time if isinstance(time, Free) else values.number(time, label) for time in times)
    else:
        nodes = tuple(values.vector(times, None, label).tolist())
    if len(nodes) < 2:
        raise ModelError(f"{label} needs at least a start and an end. For a length alone, use `duration`.")
    for earlier, later in itertools.pairwise(time for time in nodes if not isinstance(time, Free)):
        if later <= earlier:
            raise ModelError(f"{label} must increase, but {later:g} follows {earlier:g}. Sort them.")
    return nodes
