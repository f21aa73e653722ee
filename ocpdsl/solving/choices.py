"""Free angles and free times, whose best values descent may not reach from a guess."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocpdsl.compile import angles, guess
from ocpdsl.compile.compiled import Compiled
from ocpdsl.records import Plan
from ocpdsl.solving.heuristics import HEURISTICS


def spread(compiled: Compiled, line: Plan, found: Plan) -> tuple[list[Plan], bool]:
    """The guess, with its angles and times spread over their ranges. Nothing if `found` has no rivals there.
    And whether there is only one choice, so that these lie on a line, in order.

    A time only has rivals if the motion can turn half way round within its range.
    """
    turns, (earliest, latest) = _turns(compiled), _windows(compiled, found)
    widest = (latest - earliest).max()
    has_times, is_angle = widest > 0 and widest * _fastest_turn(compiled, found) > np.pi, np.isfinite(turns)
    if not (has_times or is_angle.any()):
        return [], False
    count, random = HEURISTICS.spread_starts, np.random.default_rng(0)
    # A Latin hypercube: each angle and each time visits every stratum of its range once.
    strata = np.tile((np.arange(count) + 0.5) / count, (len(turns) + len(latest), 1))
    low, high = compiled.low[compiled.layout.v], compiled.high[compiled.layout.v]
    first = np.where(high - low < turns, low, np.clip(found.variables - turns / 2, low, high - turns))
    is_line, plans = is_angle.sum() + has_times * np.count_nonzero(latest > earliest) == 1, []
    for shares in (strata if is_line else random.permuted(strata, axis=1)).T:
        turned = first + shares[: len(turns)] * np.minimum(turns, high - low)
        plan = replace(line, variables=np.where(is_angle, turned, line.variables))
        plans.append(retimed(compiled, plan, (earliest, latest), shares[len(turns) :]) if has_times else plan)
    return plans, bool(is_line)


def retimed(
    compiled: Compiled, plan: Plan, windows: tuple[np.ndarray, np.ndarray], shares: np.ndarray
) -> Plan:
    """The plan with its free times, in order, at these shares of their windows."""
    earliest, latest = windows
    free, anchors = latest > earliest, earliest.copy()
    anchors[free] += np.sort(shares[free]) * (latest - earliest)[free]
    for anchor, least, most, _ in compiled.timeline.gaps:
        anchors[anchor] = np.clip(anchors[anchor], anchors[anchor - 1] + least, anchors[anchor - 1] + most)
    return at_anchors(compiled, plan, anchors)


def at_anchors(compiled: Compiled, plan: Plan, anchors: np.ndarray) -> Plan:
    times = (
        guess.node_times(stage, anchors, None if stage.fractions is None else (own - own[0]) / np.ptp(own))
        for stage, own in zip(compiled.stages, plan.times, strict=True)
    )
    return replace(plan, times=tuple(times))


def _windows(compiled: Compiled, found: Plan) -> tuple[np.ndarray, np.ndarray]:
    """The earliest and the latest value of each anchor, within a few lengths of the flight that was found."""
    timeline, anchors = compiled.timeline, guess.anchors(compiled, found)
    reach = HEURISTICS.longest_flight * np.ptp(anchors)
    earliest, latest = np.maximum(timeline.low, anchors - reach), np.minimum(timeline.high, anchors + reach)
    for anchor, least, most, _ in timeline.gaps:
        earliest[anchor] = max(earliest[anchor], earliest[anchor - 1] + least)
        latest[anchor] = min(latest[anchor], latest[anchor - 1] + most)
    for anchor, least, most, _ in reversed(timeline.gaps):
        earliest[anchor - 1] = max(earliest[anchor - 1], earliest[anchor] - most)
        latest[anchor - 1] = min(latest[anchor - 1], latest[anchor] - least)
    return earliest, np.maximum(earliest, latest)


def _turns(compiled: Compiled) -> np.ndarray:
    """For each variable, the change that turns a sine or cosine of it once round; or else infinity."""

    def find() -> np.ndarray:
        layout, first = compiled.layout, 2 * len(compiled.stages) * compiled.layout.u.stop
        radians = _radians(compiled, layout.v, [slice(first, first + layout.variables)])
        return np.divide(2 * np.pi, radians, out=np.full(len(radians), np.inf), where=radians > 0)

    return compiled.derived("turns of variables", find)


def _fastest_turn(compiled: Compiled, found: Plan) -> float:
    """In radians per unit of time: of a wave in time, or of the natural motion half way through a phase."""
    layout, width = compiled.layout, compiled.layout.u.stop
    times = [slice(end * width, end * width + 1) for end in range(2 * len(compiled.stages))]
    rates = [compiled.derived("waves in time", lambda: _radians(compiled, slice(0, 1), times)[0])]
    for phase, stage in enumerate(compiled.stages):
        point = guess.node_points(compiled, found, phase)[len(found.times[phase]) // 2]
        steps = 1e-6 * (np.abs(found.states[phase]).max(0) + 1e-6)
        points = np.tile(point, (1 + layout.states, 1))
        points[1:, layout.x] += np.diag(steps)
        values = compiled.kernel(stage.rate)(points)
        slopes = np.nan_to_num((values[1:] - values[0]) / steps[:, None], posinf=0, neginf=0)
        rates.append(np.linalg.eigvals(slopes).imag.max())
    return float(max(rates))


def _radians(compiled: Compiled, of_point: slice, of_ends: list[slice]) -> np.ndarray:
    """The steepest slope of any sine or cosine in the problem by some entries."""
    functions: list[ca.Function] = [stage.rate for stage in compiled.stages]
    functions += [one.stated.inner for one in compiled.conditions]
    slopes = [angles.radians(function, of_point) for function in functions]
    return np.max(slopes + [angles.radians(compiled.boundary.smooth, one) for one in of_ends], axis=0)
