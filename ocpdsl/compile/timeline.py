"""Join the phases' timings into one chain of anchor times, and choose each first mesh."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocpdsl.compile.compiled import Timeline
from ocpdsl.compile.guess import is_idle
from ocpdsl.model import limits
from ocpdsl.model.errors import ModelError
from ocpdsl.model.scope import PhaseSpec, Spec
from ocpdsl.model.timing import Free, Pulse

_FIRST_INTERVALS = 16
_ROUNDING = 1e-9
_ENDLESS = 1e19  # as in other solvers, a bound this large stands for infinity
_SHORTEST_PULSE = 1e-3  # of the longest, where the user allows zero
_SPACING_SHARE = 1e-3  # of an even interval: the default least gap beside a free time


@dataclass
class _Anchor:
    low: float
    high: float
    guess: float  # NaN until known
    phase: int
    least: float = 0.0  # from the anchor before
    most: float = math.inf


@dataclass(frozen=True)
class Nodes:
    anchors: np.ndarray
    fractions: np.ndarray | None
    free_pulse: Free | None  # with finite bounds and a guess
    longest: np.ndarray  # then, the most that each interval's pulse may last

    @property
    def intervals(self) -> int:
        return len(self.anchors if self.fractions is None else self.fractions) - 1


def build(spec: Spec) -> tuple[Timeline, list[Nodes]]:
    first = spec.phases[0].timing.times
    anchors, nodes = [_anchor(first[0] if first else 0.0, 0)], []
    for index, phase in enumerate(spec.phases):
        start = len(anchors) - 1
        pulse, free = _pulses(spec, phase)
        if phase.timing.times is None:
            fractions = _add_duration(anchors, phase, index, pulse, free, _first_count(spec))
        else:
            _add_times(anchors, phase, index, pulse, free)
            fractions = None
        nodes.append(Nodes(np.arange(start, len(anchors)), fractions, free, np.zeros(0)))
    total = sum(one.intervals for one in nodes)
    limits.refuse_above(total, limits.INTERVALS, "intervals")
    _settle(anchors, spec)
    gaps = tuple(
        (index, anchor.least, _longest_gap(anchors[index - 1], anchor), anchor.phase)
        for index, anchor in enumerate(anchors)
        if index and (anchor.low < anchor.high or anchors[index - 1].low < anchors[index - 1].high)
    )
    low, high, guess = np.array([(anchor.low, anchor.high, anchor.guess) for anchor in anchors]).T
    return Timeline(low, high, guess, gaps), [_with_room(one, anchors) for one in nodes]


def _longest_gap(before: _Anchor, anchor: _Anchor) -> float:
    """An idle limit would spoil a solver's arithmetic. After a fixed time, the anchor's own bound says it."""
    is_implied = before.low == before.high and is_idle(anchor.most, anchor.guess - before.guess)
    return math.inf if is_implied or anchor.most >= _ENDLESS else anchor.most


def _pulses(spec: Spec, phase: PhaseSpec) -> tuple[float, Free | None]:
    """The time that the pulses of an interval need at least, and their length if that is free."""
    holds = [phase.hold_of(control) for control in spec.having("control")]
    lengths = {hold.duration for hold in holds if isinstance(hold, Pulse)}
    free = next((length for length in lengths if isinstance(length, Free)), None)
    if free is not None and len(lengths) > 1:
        raise ModelError(
            f"phase '{phase.name}' has a Pulse of free length beside another Pulse. An interval's pulses "
            "then end together, so give them one hold.",
            phase.where,
        )
    return max([0.0, *(length.low if isinstance(length, Free) else length for length in lengths)]), free


def _with_room(nodes: Nodes, anchors: list[_Anchor]) -> Nodes:
    """Bound pulses of free length by their intervals."""
    if (free := nodes.free_pulse) is None:
        return nodes
    own = [anchors[index] for index in nodes.anchors]
    widths = np.diff([one.guess for one in own])
    if nodes.fractions is None:
        is_fixed = [before.low == before.high and after.low == after.high for before, after in pairwise(own)]
        room = np.where(is_fixed, widths, [one.least for one in own[1:]])
    else:
        widths = np.full(nodes.intervals, widths[0] / nodes.intervals)
        room = np.full(nodes.intervals, own[1].most / nodes.intervals)
    likely = min(free.high, widths.min())
    low = min(free.low if free.low > 0 else _SHORTEST_PULSE * likely, likely)
    first = max(low, min(free.guess or (low + likely) / 2, likely))
    return replace(
        nodes, free_pulse=Free(low, free.high, first), longest=np.maximum(np.minimum(room, free.high), low)
    )


def _first_count(spec: Spec) -> int:
    detailed = any(callable(symbol.guess) for symbol in spec.symbols)
    return max(_FIRST_INTERVALS // 2, _FIRST_INTERVALS * (1 + detailed) // len(spec.phases))


def _anchor(time: float | Free, phase: int) -> _Anchor:
    if isinstance(time, Free):
        return _Anchor(time.low, time.high, math.nan if time.guess is None else time.guess, phase)
    return _Anchor(time, time, time, phase)


def _add_duration(
    anchors: list[_Anchor], phase: PhaseSpec, index: int, pulse: float, free: Free | None, count: int
) -> np.ndarray:
    assert phase.timing.duration is not None
    length = _anchor(phase.timing.duration, index)
    least, most, guess = max(length.low, 0.0), length.high, length.guess
    if math.isnan(guess) or guess == 0:
        guess = _first_length(least, most)
    if usual := pulse if free is None or math.isinf(free.high) else free.guess or (pulse + free.high) / 2:
        count = min(count, max(1, int(max(least, guess / 2) / usual * (1 + _ROUNDING))))
    count = phase.timing.intervals or count
    if pulse * count > most * (1 + _ROUNDING):
        raise _long_pulse(phase, pulse, most / count)
    least = min(max(least, pulse * count, 1e-7 * guess), most)
    anchors.append(_Anchor(-math.inf, math.inf, anchors[-1].guess + max(guess, least), index, least, most))
    return np.linspace(0, 1, count + 1)


def _first_length(least: float, most: float) -> float:
    return (2 * least or 1.0) if is_idle(most, least) else (least + most) / 2


def _first_span(anchors: list[_Anchor], least: float, most: float) -> float:
    """As `_first_length`, but spacing alone says nothing about how long a flight takes."""
    is_spacing = least < 2 * sum(one.least for one in anchors)
    return max(_first_length(max(least, 0.0), most), 1.0 if is_spacing and is_idle(most, least) else 0.0)


def _slack(length: float, time: float) -> float:
    """The error of rounding in a length of time near an instant."""
    return _ROUNDING * abs(length) + 8 * math.ulp(time) if math.isfinite(length + time) else 0.0


def _add_times(anchors: list[_Anchor], phase: PhaseSpec, index: int, pulse: float, free: Free | None) -> None:
    start, *rest = (_anchor(time, index) for time in phase.timing.times or ())
    _narrow(anchors)
    last = anchors[-1]
    slack = _slack(last.guess - anchors[0].guess, last.guess)
    if start.low > last.high + slack or start.high < last.low - slack:
        ends = f"{last.low:g}" if last.low == last.high else f"{last.low:g} to {last.high:g}"
        raise ModelError(
            f"phase '{phase.name}' starts at {start.low:g}, but the phase before ends at {ends}. Phases "
            "follow each other with no gap or overlap: start `times` where the last phase ends.",
            phase.where,
        )
    if start.low == start.high:
        last.low = last.high = last.guess = start.low
    elif last.low < last.high:
        last.low, last.high = max(last.low, start.low), min(last.high, start.high)
        last.guess = last.guess if math.isnan(start.guess) else start.guess
    spacing = max(pulse, phase.timing.spacing or _SPACING_SHARE * _span([last, *rest]) / len(rest))
    for anchor in rest:
        before = anchors[-1]
        if before.low < before.high or anchor.low < anchor.high:
            anchor.least = spacing if free is None or phase.timing.spacing else max(spacing, free.high)
            if math.isinf(anchor.least):
                raise ModelError(
                    f"phase '{phase.name}' has Free times and a Pulse with no greatest length. Give it "
                    "an upper bound, or the phase a `spacing`.",
                    phase.where,
                )
        elif pulse > anchor.low - before.low + _slack(pulse, anchor.low):
            raise _long_pulse(phase, pulse, anchor.low - before.low)
        anchors.append(anchor)


def _span(anchors: list[_Anchor]) -> float:
    """About how long these times take, whatever their idle bounds."""
    firm = [one.guess for one in anchors if math.isfinite(one.guess)]
    if math.isfinite(anchors[0].guess) and math.isfinite(anchors[-1].guess):
        return max(firm) - min(firm) or 1.0
    bounds = [time for one in anchors for time in (one.low, one.high) if math.isfinite(time)]
    start = firm[0] if firm else min(bounds, key=abs, default=0.0)
    span = 0.0
    for distance in sorted(abs(time - start) for time in firm + bounds):
        span = span if is_idle(distance, span) else distance
    return span or 1.0


def _long_pulse(phase: PhaseSpec, pulse: float, interval: float) -> ModelError:
    return ModelError(
        f"the pulse of phase '{phase.name}' lasts {pulse:g}, longer than its interval of {interval:g}. "
        "Shorten the pulse or use fewer nodes.",
        phase.where,
    )


def _narrow(anchors: list[_Anchor]) -> None:
    """Carry bounds along the chain, so that every anchor which cannot move is known to be fixed."""
    pairs = list(zip(anchors, anchors[1:], strict=False))
    for before, after in pairs:
        if after.low != after.high:
            after.low, after.high = (
                max(after.low, before.low + after.least),
                min(after.high, before.high + after.most),
            )
    for before, after in reversed(pairs):
        if before.low != before.high:
            before.low = max(before.low, after.low - after.most)
            before.high = min(before.high, after.high - after.least)


def _settle(anchors: list[_Anchor], spec: Spec) -> None:
    """Check that the times fit, and give each a guess that does."""
    _narrow(anchors)
    for anchor in anchors:
        if anchor.low > anchor.high + _slack(anchor.high - anchors[0].low, anchor.high):
            phase = spec.phases[anchor.phase]
            raise ModelError(
                f"the times of phase '{phase.name}' must increase, but no choice within their bounds leaves "
                "room for the spacing and pulses. Widen the bounds or use fewer nodes.",
                phase.where,
            )
        anchor.high = max(anchor.low, anchor.high)
    first, last = anchors[0], anchors[-1]
    if math.isnan(first.guess):
        later = next((one.guess for one in anchors if math.isfinite(one.guess)), None)
        if later is not None:
            first.guess = later - _first_span(anchors, later - first.high, later - first.low)
        elif not is_idle(first.high - first.low, _span(anchors)):
            first.guess = (first.low + first.high) / 2
        else:
            first.guess = min(max(0.0, first.low), first.high)
    if math.isnan(last.guess):
        start = max(one.guess for one in anchors if math.isfinite(one.guess))
        last.guess = start + _first_span(anchors, last.low - start, last.high - start)
    guesses = np.array([anchor.guess for anchor in anchors])
    known = np.flatnonzero(~np.isnan(guesses))
    guesses = np.interp(np.arange(len(anchors)), known, guesses[known])
    for index, anchor in enumerate(anchors):
        if index:
            before = anchors[index - 1].guess
            guesses[index] = min(max(guesses[index], before + anchor.least), before + anchor.most)
        anchor.guess = min(max(guesses[index], anchor.low), anchor.high)
