"""Climb to the worst point of many patches of drifts at once, in one call of a kernel.

A patch is a polynomial through a few instants of failure and a few times along the drifts. Its ridges can be
narrow and askew, so the climb is nested: each trial across the ridge is a whole climb along a drift.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocpdsl.kernels import graph
from ocpdsl.kernels.kernel import Kernel, called
from ocpdsl.safety.search import Target

ACROSS, ALONG = 4, 6  # entries of a patch, at the whole numbers from zero
_ROUNDS = 200
_NARROWEST = 1e-5  # of the range, which ends a climb at a cliff
_SHARPNESS = 0.003  # the share of its own size to which a peak is found, unless the precision is coarser
_DEEP_SHARPNESS = 0.05  # deep in a set, where its exact place is no guide
_INNER = 0.1  # of those, along a drift, so that its errors do not mislead the climb across
_LOWEST = -1e100


class Bracket(NamedTuple):
    """The best place so far and its neighbours. One that is yet to be tried has an infinite value."""

    left: ca.SX
    left_value: ca.SX
    best: ca.SX
    value: ca.SX
    right: ca.SX
    right_value: ca.SX
    trial: ca.SX
    foreseen: ca.SX  # the trial's value on the parabola; infinite for a look beside a limit


_CARRIED = 2 * len(Bracket._fields) + 2  # whether it has begun, two brackets, and the best time along
_SETTINGS = 8


def climbed(
    target: Target, patches: np.ndarray, along: tuple[np.ndarray, ...], across: tuple[np.ndarray, ...] = ()
) -> np.ndarray:
    """The place across, the place along and the violation of each summit, as three rows.

    `patches` is (patches, ACROSS or 1, ALONG, cloud). `along` is a start and a first step. `across` is a
    start, and the limits on either side.
    """
    count, lines, _, *cloud = patches.shape
    function, parameters = target.formula(cloud[1])
    first = _CARRIED + _SETTINGS
    rows = np.zeros((count, first + lines * ALONG * math.prod(cloud) + len(parameters)))
    for column, values in enumerate((target.precision, -target.reach, target.shallow, *along, *across)):
        rows[:, _CARRIED + column] = values
    rows[:, first : rows.shape[1] - len(parameters)] = patches.reshape(count, math.prod(patches.shape[1:]))
    rows[:, rows.shape[1] - len(parameters) :] = parameters
    if function is not None:
        return _climb(lines, math.prod(cloud), function).settle(rows, _CARRIED, _ROUNDS)[:, _CARRIED:-1].T
    sample, decide = _halves(lines, math.prod(cloud))
    found, active = np.empty((count, 3)), np.arange(count)
    for _ in range(_ROUNDS):
        values = target.violations(sample(rows).reshape(len(rows), *cloud))
        results = decide(np.column_stack([rows[:, :first], values]))
        rows[:, :_CARRIED], found[active], going = (
            results[:, :_CARRIED],
            results[:, _CARRIED:-1],
            results[:, -1] > 0,
        )
        if not going.any():
            break
        rows, active = rows[going], active[going]
    return found.T


def lagrange(place: ca.SX, order: int) -> ca.SX:
    """The weights of the entries at 0, 1, ... for a place among them."""
    others = [[other for other in range(order) if other != node] for node in range(order)]
    return ca.vertcat(
        *(
            math.prod((place - other for other in own), start=ca.SX(1))
            * (1 / math.prod(node - other for other in own))
            for node, own in enumerate(others)
        )
    )


@lru_cache(maxsize=64)
def _climb(lines: int, size: int, violation: ca.Function) -> Kernel:
    sample, decide = (kernel.function for kernel in _halves(lines, size))
    row, parameters = ca.SX.sym("row", sample.nnz_in(0)), ca.SX.sym("parameters", violation.nnz_in(0) - size)
    value = called(violation, ca.vertcat(sample(row), parameters))[-1]
    result = called(decide, ca.vertcat(row[: _CARRIED + _SETTINGS], value))
    return Kernel(ca.Function("climb", [ca.vertcat(row, parameters)], [result]))


@lru_cache(maxsize=64)
def _halves(lines: int, size: int) -> tuple[Kernel, Kernel]:
    """From a row to the cloud at its next trial; and from its state and that trial's violation onward."""
    state, patch = ca.SX.sym("state", _CARRIED + _SETTINGS), ca.SX.sym("patch", ALONG * size, lines)
    inner, outer, _ = _resumed(state)
    line = ca.reshape(patch @ lagrange(outer.trial, lines), size, ALONG)
    sample = ca.Function("sample", [ca.vertcat(state, ca.vec(patch))], [line @ lagrange(inner.trial, ALONG)])
    return Kernel(sample), _decision(lines > 1)


@lru_cache(maxsize=2)
def _decision(is_nested: bool) -> Kernel:
    state, seen = ca.SX.sym("state", _CARRIED + _SETTINGS), ca.SX.sym("value")
    precision, floor, ceiling, _, step, _, low, high = state[_CARRIED:].nonzeros()
    inner, outer, along = _resumed(state)

    def enough(best: ca.SX) -> ca.SX:
        return ca.fmax(precision, ca.if_else(best > ceiling, _DEEP_SHARPNESS, _SHARPNESS) * ca.fabs(best))

    value = ca.fmax(seen, _LOWEST)  # which drops NaN
    within = _INNER * enough(ca.fmax(inner.value, value))
    inner, is_found, place, top = _looked(
        inner, value, (0, ALONG - 1), within, -np.inf if is_nested else floor
    )
    summit, is_done = (0, place, top), is_found
    if is_nested:
        along = ca.if_else(is_found * (top > outer.value), place, along)
        moved, is_over, _, _ = _looked(outer, top, (low, high), enough(ca.fmax(outer.value, top)), floor)
        share = ca.sqrt(ca.fabs(moved.trial - moved.best) / (high - low))
        inner = _chosen(is_found, _opened(along, share * step, 0, ALONG - 1), inner)
        outer = _chosen(is_found, moved, outer)
        summit, is_done = (outer.best, along, outer.value), is_found * is_over
    result = ca.vertcat(1, *inner, *outer, along, *summit, 1 - is_done)
    return Kernel(graph.function("decision", ca.vertcat(state, seen), result, merged=False))


def _resumed(state: ca.SX) -> tuple[Bracket, Bracket, ca.SX]:
    has_begun, *kept, along = state[:_CARRIED].nonzeros()
    *_, start, step, across, low, high = state[_CARRIED:].nonzeros()
    inner, outer = Bracket(*kept[: len(kept) // 2]), Bracket(*kept[len(kept) // 2 :])
    return (
        _chosen(has_begun, inner, _opened(start, step, 0, ALONG - 1)),
        _chosen(has_begun, outer, _opened(across, high - low, low, high)),
        along,
    )


def _opened(start: ca.SX, step: ca.SX, low: ca.SX | float, high: ca.SX | float) -> Bracket:
    left, right = ca.fmax(start - step, low), ca.fmin(start + step, high)
    return Bracket(left, np.inf, start, -np.inf, right, np.inf, start, np.nan)


def _chosen(condition: ca.SX, one: Bracket, other: Bracket) -> Bracket:
    return Bracket(*ca.if_else(condition, ca.vertcat(*one), ca.vertcat(*other)).nonzeros())


def _narrowed(old: Bracket, value: ca.SX, limits: tuple[ca.SX | float, ...]) -> Bracket:
    """With the trial's value. Where that is the best and has nothing beyond it, the bracket reaches on."""
    trial, reach = old.trial, 3 * old.trial - 2 * old.best
    rightward = old._replace(left=old.best, left_value=old.value, best=trial, value=value)
    onward = rightward._replace(right=ca.fmin(reach, limits[1]), right_value=np.inf)
    rightward = _chosen(trial >= old.right, onward, rightward)
    leftward = old._replace(right=old.best, right_value=old.value, best=trial, value=value)
    onward = leftward._replace(left=ca.fmax(reach, limits[0]), left_value=np.inf)
    leftward = _chosen(trial <= old.left, onward, leftward)
    better = _chosen(
        trial > old.best, rightward, _chosen(trial < old.best, leftward, old._replace(value=value))
    )
    worse = _chosen(
        trial > old.best,
        old._replace(right=trial, right_value=value),
        old._replace(left=trial, left_value=value),
    )
    return _chosen(value > old.value, better, worse)


def _looked(
    old: Bracket, value: ca.SX, limits: tuple[ca.SX | float, ...], precision: ca.SX, floor: ca.SX | float
) -> tuple[Bracket, ca.SX, ca.SX, ca.SX]:
    """The bracket with its next trial; whether the peak is known; and its place and value."""
    new = _narrowed(old, value, limits)
    before, after = new.best - new.left, new.right - new.best
    opens_left, opens_right = (
        (new.left_value == np.inf) * (before > 0),
        (new.right_value == np.inf) * (after > 0),
    )
    is_closed, is_inside = (1 - opens_left) * (1 - opens_right), before * after > 0

    # The parabola through the three is value + slope d - bend d^2. A concave function has `room` to rise.
    rising, falling = (new.value - new.left_value) / before, (new.value - new.right_value) / after
    bend = (rising + falling) / (before + after) + 1e-300
    slope, room = rising - bend * before, ca.fmax(rising * after, falling * before)
    shift = slope / (2 * bend)
    rise = slope * shift / 2
    is_smooth = (ca.fabs(value - old.foreseen) < precision / 2) * (rise < precision)
    is_known = ca.logic_or(is_smooth, ca.logic_or(room < precision, new.value + room < floor))

    # Close in on the wider side where the two are out of balance, and else try the parabola's top.
    short, wide, side = ca.fmin(before, after), ca.fmax(before, after), ca.if_else(after > before, 1, -1)
    inward = ca.copysign(ca.fmax(ca.fabs(shift), 0.1 * short), shift)
    move = ca.if_else(wide > 4 * short, side * ca.fmax(2 * short, side * shift), inward)
    # Where the parabola has misled, as at a kink or a cliff, take a golden section, until that gains nothing.
    miss = ca.fabs(value - old.foreseen)
    move = ca.if_else((miss < np.inf) * (miss > ca.fabs(old.foreseen - old.value)), 0.382 * side * wide, move)
    gain = value - old.value
    is_known = ca.logic_or(
        is_known, (gain > 0) * (gain < precision) * (value - old.foreseen > 10 * precision)
    )
    # At a limit, look just so far inward that a peak nearer than that would not matter.
    drop = new.value - ca.if_else(after > 0, new.right_value, new.left_value)
    move = ca.if_else(is_inside, move, side * wide * ca.fmin(ca.sqrt(precision / drop), 0.5))
    is_known = ca.if_else(is_inside, is_known, old.foreseen == np.inf)
    is_known = ca.logic_or(is_known, wide <= _NARROWEST * (limits[1] - limits[0]))

    trial = ca.if_else(opens_left, new.left, ca.if_else(opens_right, new.right, new.best + move))
    foreseen = ca.if_else(is_inside, new.value + move * (slope - bend * move), np.inf)
    new = new._replace(trial=trial, foreseen=ca.if_else(is_closed, foreseen, np.nan))
    is_polished = is_closed * is_inside * is_smooth
    top = new.best + ca.if_else(is_polished, shift, 0), new.value + ca.if_else(is_polished, rise, 0)
    return new, is_closed * is_known, *top
