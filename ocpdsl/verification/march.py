"""Fly many legs at once, each in steps that polynomials describe and that hide nothing.

A step that is too long is shortened, and a strip that is too wide is split where it stands.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocpdsl.verification import chebyshev, crossings
from ocpdsl.verification.deadline import heed
from ocpdsl.verification.flow import Flow
from ocpdsl.verification.legs import Effort, Front, Legs, Steps
from ocpdsl.verification.trial import Trial

_MOST_LINES = 2048  # in one attempt, which bounds the memory
_MOST_STEPS = 50_000  # attempts on the way along one leg
_MOST_WORK = 1_000_000  # attempts on the lines that splitting has added
_MOST_STALLS = 200  # steps in a row that gain next to nothing, as when a switch chatters
_STALL = 1e-8  # of the leg
_STRIP_PARTS = 4
_NO_BREADTH = 1e-14  # of the scales
_BRIEF = 0.02  # of its leg: a step so short, after longer ones, has met an event


class March:
    """Iterate over it for the steps. `stuck` then has the time at which each leg broke down, or NaN."""

    def __init__(self, flow: Flow, legs: Legs, constants: np.ndarray, effort: Effort) -> None:
        self.flow, self.legs, self.constants, self.effort = flow, legs, constants, effort
        self.lines, self.lengths = legs.points.shape[1], legs.lengths.max(1)
        self.stuck, self._taken = np.full(len(legs), np.nan), 0

    def __iter__(self) -> Iterator[Steps]:
        legs, count, most = self.legs, len(self.legs), _MOST_LINES // self.lines
        zeros, starts = np.zeros(count), (legs.points, legs.lengths, legs.spread, legs.diffusion)
        history = zeros, zeros, zeros, zeros > 0, np.full(count, -1)
        pending, work = [Front(np.arange(count), *starts, self.lengths, *history)], 0
        while pending:
            heed(self.effort.deadline)
            front = Front.join(pending)
            work += min(max(len(front) - count, 0), most) * self.lines
            front, pending = (front[-most:], [front[:-most]]) if len(front) > most else (front, [])
            hopeless = (front.attempts > _MOST_STEPS) | (front.stalls > _MOST_STALLS) | (work > _MOST_WORK)
            hopeless |= ~np.isfinite(front.points + front.left[..., None]).all(axis=(1, 2))
            if hopeless.any():
                self.stuck[front.leg[hopeless]] = np.nan_to_num(front.points[hopeless, self.lines // 2, 0])
                if not len(front := front[np.isnan(self.stuck[front.leg])]):
                    continue
            steps, fronts = self._advance(front)
            pending += [one for one in fronts if len(one)]
            if len(steps):
                self._taken += len(steps)
                yield steps

    def _advance(self, front: Front) -> tuple[Steps, list[Front]]:
        trial = Trial(self.flow, self.legs, front, self.constants, self.effort)
        too_long, too_wide = trial.too_long, trial.too_wide
        if too_wide.any():  # a strip of no breadth cannot be, and a step that is too long is mended first
            too_long = too_long | (too_wide & (self._breadths(front) < _NO_BREADTH))
            too_wide = too_wide & ~too_long
        values = trial.points, trial.running, trial.spread, trial.diffusion, trial.error
        steps = Steps(
            front.leg,
            trial.spans,
            front.left,
            *values,
            self._are_brief(front, trial),
            trial.switched,
            front.parent,
        )
        retry, good = np.where(too_long, np.minimum(trial.retry, 0.7), trial.retry), ~(too_long | too_wide)
        step = np.where(too_wide, front.step, np.minimum(front.step, front.left.max(1)) * retry)
        front = replace(front, step=step, attempts=front.attempts + 1)
        if good.all():
            return steps, [self._moved(front, steps, trial.steady)]
        steps, fronts = steps[good], [front[too_long]]
        if good.any():
            fronts.append(self._moved(front[good], steps, trial.steady[good]))
        return steps, fronts + self._split(front[too_wide]) if too_wide.any() else fronts

    def _are_brief(self, front: Front, trial: Trial) -> np.ndarray:
        length, span = self.lengths[front.leg], trial.spans.max(1)
        has_shrunk = front.step < np.minimum(_BRIEF * length, 0.3 * front.longest)
        return np.where(trial.switched, front.switched & (span < _BRIEF * length), has_shrunk) & (
            span > _STALL * length
        )

    def _moved(self, front: Front, steps: Steps, steady: np.ndarray) -> Front:
        """The front after good steps, without the strips that have arrived."""
        ends, spread, diffusion = (
            one[:, :, -1].copy() for one in (steps.points, steps.spread, steps.diffusion)
        )
        span, left = steps.spans.max(1), front.left - steps.spans
        stalls = (front.stalls + 1) * (span < _STALL * self.lengths[front.leg])
        history = np.maximum(front.longest, span), front.attempts, stalls, steps.switched
        moved = Front(
            front.leg,
            ends,
            left,
            spread,
            diffusion,
            front.step,
            *history,
            self._taken + np.arange(len(steps)),
        )
        if self.flow.guard_count and spread.size:
            self._pass_switches(moved, steady)
        return moved[(left > 0).any(1) | ~np.isfinite(ends).all(axis=(1, 2))]

    def _pass_switches(self, front: Front, before: np.ndarray) -> None:
        """Carry the errors through any switch that the front has just reached, in place."""
        flow, count, middle = self.flow, self.flow.layout.states, front.points[:, self.lines // 2]
        crossed = np.less_equal(*flow.guards_at(middle, before, self.legs.scales[front.leg, : flow.width]))
        if not crossed.any():
            return
        after = flow.steady_at(middle, self.constants)
        if not len(own := np.flatnonzero(crossed.any(1) & (after != before).any(1))):
            return
        leg, ends = front.leg[own], front.points[own]
        jumps = crossings.saltation(flow, ends, before[own], after[own], self.legs.pace[leg], crossed[own])
        inputs = self.legs.inputs_at(leg, front.left[own, :, None])[:, :, 0]
        front.spread[own] += jumps @ np.concatenate([front.spread[own], inputs], axis=2)
        if front.diffusion.size:
            through = np.eye(count) + jumps[..., :count]
            front.diffusion[own] = through @ front.diffusion[own] @ through.swapaxes(2, 3)
        # A switch at the very end still gets a step, in which the errors are those after it.
        front.left[own] = np.maximum(front.left[own], 0.01 * self.legs.instants(leg)[:, None])

    def _breadths(self, front: Front) -> np.ndarray:
        sizes = self.legs.scales[front.leg, : self.flow.width] + 1e-4 * np.abs(front.points[:, 0])
        in_length = np.ptp(front.left, axis=1) / self.lengths[front.leg]
        return np.maximum((np.ptp(front.points, axis=1) / sizes).max(1), in_length)

    def _split(self, front: Front) -> list[Front]:
        """Into parts, or if it is narrower than the polynomials can tell, into its two edges."""

        def edges(values: np.ndarray) -> np.ndarray:
            return (
                values[:, [0, -1]].reshape(2 * len(values), 1, *values.shape[2:]).repeat(self.lines, axis=1)
            )

        def parts(values: np.ndarray) -> np.ndarray:
            return chebyshev.split(values, 1, _STRIP_PARTS)

        narrow, fronts = self._breadths(front) < self.effort.accuracy, []
        for own, cut, number in (front[~narrow], parts, _STRIP_PARTS), (front[narrow], edges, 2):
            values = {name: cut(getattr(own, name)) for name in ("points", "left", "spread", "diffusion")}
            fronts.append(replace(own[np.arange(len(own)).repeat(number)], **values))
        return fronts
