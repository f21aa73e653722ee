"""Fly many legs at once, each in steps that polynomials describe and that hide nothing.

A leg is one line, or a strip of lines whose starts lie on a curve, as the drifts from a burn do. A step that
is too long is shortened, and a strip that is too wide is split where it stands.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocpdsl.verification import alignment, chebyshev, collocation, crossings, defects
from ocpdsl.verification.batch import Batch
from ocpdsl.verification.deadline import heed
from ocpdsl.verification.flow import Flow, rows_of

_MOST_LINES = 2048  # in one attempt, which bounds the memory
_MOST_STEPS = 50_000  # attempts on the way along one leg
_MOST_WORK = 1_000_000  # attempts on the lines that splitting has added
_MOST_STALLS = 200  # steps in a row that gain next to nothing, as when a switch chatters
_STALL = 1e-8  # of the leg
_SPREAD_ACCURACY = 1e-7  # relative to the spread itself
_SLACK = 100  # overshoots, by which a guard may fail within a step
_STRIP_PARTS = 4
_ONE_LINE = 1e-10  # of the scales: a strip this narrow is only its two edges
_BRIEF = 0.02  # of its leg: a step so short, after longer ones, has met an event


@dataclass(frozen=True)
class Legs(Batch):
    points: np.ndarray  # (legs, lines, point): time, states and controls at the start
    lengths: np.ndarray  # (legs, lines), in time, or 1 for an impulse
    pace: np.ndarray  # (legs, point): the steady rates of the time and the controls
    scales: np.ndarray  # (legs, point and integrals)
    spread: np.ndarray  # (legs, lines, states, columns): L, where L' = A L + B C; it may have no columns
    inputs: np.ndarray  # (legs, 2, controls, columns): C at the start, and its rate
    diffusion: np.ndarray  # (legs, lines, states, states or none): W, where W' = A W + W A' + Q


@dataclass(frozen=True)
class Steps(Batch):
    """In the order in which each leg took them. The arrays of values are (steps, lines, nodes, ...)."""

    leg: np.ndarray
    spans: np.ndarray  # (steps, lines)
    left: np.ndarray  # and what remained of the leg before the step
    points: np.ndarray
    running: np.ndarray  # the integrals, from the step's start
    spread: np.ndarray
    diffusion: np.ndarray
    error: np.ndarray  # (steps, point): of the polynomials
    brief: np.ndarray  # it is far shorter than the steps before it, or a short one between two switches
    switched: np.ndarray  # it ends at a switch


@dataclass(frozen=True)
class Effort:
    accuracy: float  # of the polynomials, relative to the scales
    defect: (
        float | None
    )  # what may act unseen in one step, relative to the scales; None leaves that unchecked
    deadline: float | None = None


@dataclass(frozen=True)
class _Front(Batch):
    """Where each strip has got to."""

    leg: np.ndarray
    points: np.ndarray
    left: np.ndarray
    spread: np.ndarray
    diffusion: np.ndarray
    step: np.ndarray  # the length to try next
    longest: np.ndarray
    attempts: np.ndarray
    stalls: np.ndarray
    switched: np.ndarray  # its last step ended at a switch


@dataclass
class _Trial:
    """One step of each strip of a front, and what is wrong with it so far."""

    spans: np.ndarray
    steady: np.ndarray  # constants and modes
    points: np.ndarray
    running: np.ndarray
    forced: np.ndarray  # it is as short as an instant, and is taken as it comes
    retry: np.ndarray  # the next length, over this one's
    too_long: np.ndarray
    too_wide: np.ndarray
    share: np.ndarray  # (strips, lines): of the spans, that is kept before a switch
    overshoot: np.ndarray
    switched: np.ndarray
    error: np.ndarray = field(init=False)
    spread: np.ndarray = field(init=False)
    diffusion: np.ndarray = field(init=False)

    @property
    def is_good(self) -> np.ndarray:
        return ~(self.too_long | self.too_wide)


class March:
    """Iterate over it for the steps. `stuck` then has, for each leg, the time at which it broke down, or
    NaN."""

    def __init__(self, flow: Flow, legs: Legs, constants: np.ndarray, effort: Effort) -> None:
        self.flow, self.legs, self.constants, self.effort = flow, legs, constants, effort
        self.x, self.lines, self.lengths = flow.layout.x, legs.points.shape[1], legs.lengths.max(1)
        self.stuck = np.full(len(legs), np.nan)
        self._instants = (
            defects.NARROWEST * self.lengths + 2e-15 * np.abs(legs.points[:, 0, 0]) * legs.pace[:, 0]
        )

    def __iter__(self) -> Iterator[Steps]:
        legs, count = self.legs, len(self.legs)
        nothing, most = np.zeros(count), max(_MOST_LINES // self.lines, 1)
        pending = [
            _Front(
                np.arange(count),
                legs.points,
                legs.lengths,
                legs.spread,
                legs.diffusion,
                self.lengths,
                *[nothing] * 3,
                nothing > 0,
            )
        ]
        work = 0
        while pending:
            heed(self.effort.deadline)
            front = _Front.join(pending)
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
                yield steps

    def _advance(self, front: _Front) -> tuple[Steps, list[_Front]]:
        scales = self.legs.scales[front.leg]
        trial = self._trial(front, scales)
        if self.flow.guard_count:
            self._stop_at_switches(front, trial, scales)
        spans = trial.spans * trial.share
        self._judge_breadth(trial, scales)
        self._carry_errors(front, trial, spans, scales)
        if self.effort.defect is not None:
            self._search(front, trial, spans, scales)
        # A strip of no breadth cannot be too wide, and a step that is too long is mended first.
        if trial.too_wide.any():
            trial.too_long |= trial.too_wide & (self._breadths(front, scales) < 1e-4 * _ONE_LINE)
            trial.too_wide &= ~trial.too_long
        trial.retry = np.where(trial.too_long, np.minimum(trial.retry, 0.7), trial.retry)
        good, short = trial.is_good, _BRIEF * self.lengths[front.leg]
        brief = (front.step < np.minimum(short, 0.3 * front.longest)) & ~trial.switched
        brief |= trial.switched & front.switched & (spans.max(1) < short)
        brief &= spans.max(1) > _STALL * self.lengths[front.leg]
        steps = Steps(
            front.leg,
            spans,
            front.left,
            trial.points,
            trial.running,
            trial.spread,
            trial.diffusion,
            trial.error,
            brief,
            trial.switched,
        )
        step = np.minimum(front.step, front.left.max(1)) * trial.retry
        tried = replace(front, step=step, attempts=front.attempts + 1)
        if good.all():
            return steps, [self._moved(tried, steps, trial.steady, trial.overshoot)]
        steps, fronts = steps[good], [tried[trial.too_long]]
        if good.any():
            fronts.append(self._moved(tried[good], steps, trial.steady[good], trial.overshoot[good]))
        if trial.too_wide.any():
            fronts += self._split(replace(tried, step=front.step)[trial.too_wide], scales[trial.too_wide])
        return steps, fronts

    def _spans(self, front: _Front, steady: np.ndarray) -> np.ndarray:
        longest = front.left.max(1, keepdims=True)
        step = np.maximum(front.step, self._instants[front.leg])[:, None]
        spans = np.where(1.1 * step >= longest, front.left, step / longest * front.left)
        if self.lines == 1 or not self.flow.landmarks.outputs or not (2 * step < longest).any():
            return spans
        marks = self.flow.landmarks(rows_of(front.points, steady)).reshape(len(front), self.lines, 3, -1)
        abreast = alignment.spans(marks, step)
        return np.where(
            (2 * step < longest) & (1.1 * abreast < front.left).all(1, keepdims=True), abreast, spans
        )

    def _steady(self, points: np.ndarray) -> np.ndarray:
        """The constants, and the modes that the middle line of each strip is in."""
        whole = rows_of(points[:, self.lines // 2], self.constants[None])
        steady = whole[:, self.flow.width :]
        return np.hstack([steady, self.flow.switches.modes_at(whole)]) if self.flow.guard_count else steady

    def _trial(self, front: _Front, scales: np.ndarray) -> _Trial:
        flow, x, accuracy = self.flow, self.x, self.effort.accuracy
        steady = self._steady(front.points)
        spans = self._spans(front, steady)
        elapsed = spans[..., None, None] * chebyshev.nodes()[:, None]
        points = front.points[:, :, None] + elapsed * self.legs.pace[front.leg, None, None]
        rows = rows_of(points, steady).reshape(*points.shape[:3], -1)
        running = collocation.states(flow, rows, spans, 0.1 * accuracy * scales[:, x])
        points[..., x] = rows[..., x]
        if (forced := front.step <= self._instants[front.leg]).any():
            rates = flow.rates(rows_of(front.points[forced], steady[forced])).reshape(
                -1, self.lines, 1, flow.rates.outputs
            )
            changes, sizes = (
                elapsed[forced] * rates,
                np.hstack([scales[forced, x], scales[forced, flow.width :]]),
            )
            changes[~(np.abs(changes) < 1e-6 * sizes[:, None, None]).all(axis=(1, 2, 3))] = np.nan
            points[forced, ..., x] = front.points[forced, :, None, x] + changes[..., : flow.layout.states]
            running[forced] = changes[..., flow.layout.states :]
        nothing = np.zeros(len(front), dtype=bool)
        trial = _Trial(
            spans,
            steady,
            points,
            running,
            forced,
            np.full(len(front), 4.0),
            nothing,
            nothing.copy(),
            np.ones_like(spans),
            np.zeros((len(front), 0)),
            nothing.copy(),
        )
        trial.error = self._judge_length(trial, points, self._allowed(points, scales[:, : flow.width]))
        if flow.totals:
            self._judge_length(trial, running, self._allowed(running, scales[:, flow.width :]))
        return trial

    def _allowed(self, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        start, end = values[:, 0, 0], values[:, 0, -1]
        return self.effort.accuracy * (scales + np.abs(end - start)) + 1e-14 * np.abs(start)

    def _judge_length(self, trial: _Trial, values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        error = chebyshev.tail(values, 2).max(1)
        misfit = np.fmin((error / allowed).reshape(len(error), -1).max(1), np.inf)
        trial.too_long |= (misfit > 1) & ~trial.forced
        trial.retry = np.minimum(
            trial.retry, np.where(trial.forced, 4, np.maximum(0.8 * (misfit + 1e-30) ** -0.1, 0.2))
        )
        return error

    def _judge_breadth(self, trial: _Trial, scales: np.ndarray) -> None:
        if self.lines > 1:
            error = chebyshev.tail(trial.points, 1).max(1)
            trial.too_wide |= (error > self._allowed(trial.points, scales[:, : self.flow.width])).any(
                1
            ) & ~trial.forced
            trial.error += error

    def _stop_at_switches(self, front: _Front, trial: _Trial, scales: np.ndarray) -> None:
        """All the lines of a strip reach a switch in one step, or none does."""
        flow = self.flow
        guards = flow.guards(rows_of(trial.points, trial.steady)).reshape(*trial.points.shape[:3], -1)
        trial.overshoot = crossings.overshoots(
            flow, trial.points[:, self.lines // 2], trial.steady, scales[:, : flow.width]
        )
        guards[trial.too_long | trial.forced, :, 1:] = np.inf
        shares = crossings.first(guards, trial.overshoot)
        earliest, by_all = shares.min(1), np.isfinite(shares).all(1)
        trial.too_wide |= (guards[:, :, 0] < -_SLACK * trial.overshoot[:, None]).any(axis=(1, 2)) | (
            ~by_all & (earliest < 0.3)
        )
        if (cut := np.isfinite(earliest) & trial.is_good).any():
            trial.switched = cut & by_all
            trial.share[cut] = np.where(by_all[:, None], shares, 0.9 * earliest[:, None])[cut]
            trial.retry[cut] = np.minimum(trial.retry, np.where(by_all, np.maximum(4 * shares.max(1), 1), 1))[
                cut
            ]
            weights = chebyshev.weights(trial.share[cut, :, None] * chebyshev.nodes())
            start = trial.points[cut, :, :1]
            trial.points[cut], trial.running[cut] = (
                start + weights @ (trial.points[cut] - start),
                weights @ trial.running[cut],
            )

    def _carry_errors(self, front: _Front, trial: _Trial, spans: np.ndarray, scales: np.ndarray) -> None:
        flow, count = self.flow, self.flow.layout.states
        trial.spread, trial.diffusion = (
            np.repeat(one[:, :, None], chebyshev.POINTS, axis=2) for one in (front.spread, front.diffusion)
        )
        own = np.flatnonzero(trial.is_good & ~trial.forced)
        if not trial.spread.size or not len(own):
            return
        rows, lengths = rows_of(trial.points[own, :, 1:], trial.steady[own]), spans[own].ravel()
        slopes = flow.slopes(rows).reshape(len(lengths), collocation.STAGES, count, -1)
        by_states, forcing = np.ascontiguousarray(slopes[..., :count]), 0.0
        if self.legs.inputs[front.leg[own]].any():
            forcing = slopes[..., count:] @ self._inputs(
                front.leg[own], front.left[own], spans[own, :, None] * chebyshev.nodes()[1:]
            ).reshape(*slopes.shape[:2], -1, trial.spread.shape[4])
        floor = self.effort.accuracy * scales[:, self.x]

        def carried(values: np.ndarray, forcing: Any, allowed: Any, two_sided: bool) -> None:
            start = values[own, :, 0].reshape(len(lengths), count, -1)
            close = np.repeat(np.broadcast_to(allowed(), values[:, 0, 0].shape)[own], self.lines, axis=0)
            values[own] = collocation.linear(
                by_states, start, forcing, lengths, close * (0.1 if flow.has_spread else 10), two_sided
            ).reshape(-1, *values.shape[1:])
            if flow.has_spread:
                self._judge_length(trial, values, (limit := allowed()))
                trial.too_wide |= (chebyshev.tail(values, 1).max(1) > limit).any(axis=(1, 2))

        def for_spread() -> np.ndarray:
            return (
                floor + _SPREAD_ACCURACY * np.abs(trial.spread[:, 0, :: collocation.STAGES]).max(axis=(1, 3))
            )[..., None]

        def for_diffusion() -> np.ndarray:
            sigmas = np.sqrt(np.abs(np.einsum("snii->sni", trial.diffusion[:, 0])).max(1))
            sigmas = (
                floor
                + 1e-4 * np.abs(trial.spread[:, 0]).max(axis=(1, 3)) * (self.lines > 1)
                + _SPREAD_ACCURACY**0.5 * sigmas
            )
            return sigmas[:, :, None] * sigmas[:, None]

        carried(trial.spread, forcing, for_spread, False)
        if flow.is_noisy:
            carried(trial.diffusion, flow.intensity(rows), for_diffusion, True)

    def _inputs(self, leg: np.ndarray, left: np.ndarray, later: np.ndarray) -> np.ndarray:
        """C, at times (strips, lines, times) after the front."""
        inputs, elapsed = (
            self.legs.inputs[leg, :, None, None],
            (self.legs.lengths[leg] - left)[..., None] + later,
        )
        return inputs[:, 0] + elapsed[..., None, None] * inputs[:, 1]

    def _search(self, front: _Front, trial: _Trial, spans: np.ndarray, scales: np.ndarray) -> None:
        flow, own = self.flow, np.flatnonzero(trial.is_good & ~trial.forced)
        if not len(own):
            return
        assert self.effort.defect is not None
        points, scales, span = trial.points[own], scales[own], spans[own].max(1) + 1e-300
        states = scales[:, self.x] + np.abs(points[:, 0, -1, self.x] - points[:, 0, 0, self.x])
        sizes = [states, scales[:, flow.width :] + np.abs(trial.running[own, 0, -1])]
        sizes += [100 * states] * flow.has_spread  # spreads need fewer digits
        if flow.is_noisy:
            sizes.append(
                100 * np.einsum("sii->si", trial.diffusion[own, 0, -1]) + self.effort.defect * states**2
            )
        steady = np.hstack([trial.steady[own], scales[:, 1 : flow.width]])
        allowed, shortest = (
            self.effort.defect * np.hstack(sizes) / span[:, None],
            self._instants[front.leg[own]] / span,
        )
        found = defects.search(flow, points, steady, allowed, _SLACK * trial.overshoot[own], shortest)
        trial.too_long[own], trial.too_wide[own] = found.too_long, found.too_wide
        trial.retry[own[found.too_long]] = (np.maximum(0.95 * found.clear, 0.1) * trial.share[own].max(1))[
            found.too_long
        ]

    def _moved(self, front: _Front, steps: Steps, steady: np.ndarray, overshoot: np.ndarray) -> _Front:
        """The front after good steps, without the strips that have arrived."""
        ends, spread, diffusion = (
            one[:, :, -1].copy() for one in (steps.points, steps.spread, steps.diffusion)
        )
        span, left = steps.spans.max(1), front.left - steps.spans
        stalls = (front.stalls + 1) * (span < _STALL * self.lengths[front.leg])
        moved = _Front(
            front.leg,
            ends,
            left,
            spread,
            diffusion,
            front.step,
            np.maximum(front.longest, span),
            front.attempts,
            stalls,
            steps.switched,
        )
        if self.flow.guard_count and spread.size:
            self._pass_switches(moved, steady, overshoot)
        return moved[(left > 0).any(1) | ~np.isfinite(ends).all(axis=(1, 2))]

    def _pass_switches(self, front: _Front, before: np.ndarray, overshoot: np.ndarray) -> None:
        flow, count = self.flow, self.flow.layout.states
        crossed = flow.guards(rows_of(front.points[:, self.lines // 2], before)) <= overshoot
        after = self._steady(front.points)
        own = np.flatnonzero(crossed.any(1) & (after != before).any(1))
        if not len(own):
            return
        leg = front.leg[own]
        jumps = crossings.saltation(
            flow, front.points[own], before[own], after[own], self.legs.pace[leg], crossed[own]
        )
        inputs = self._inputs(leg, front.left[own], np.zeros(1))[:, :, 0]
        front.spread[own] += jumps @ np.concatenate([front.spread[own], inputs], axis=2)
        if flow.is_noisy:
            through = np.eye(count) + jumps[..., :count]
            front.diffusion[own] = through @ front.diffusion[own] @ through.swapaxes(2, 3)
        # A switch at the very end still gets a step, in which the errors are those after it.
        front.left[own] = np.maximum(front.left[own], 0.01 * self._instants[leg, None])

    def _breadths(self, front: _Front, scales: np.ndarray) -> np.ndarray:
        sizes = scales[:, : self.flow.width] + 1e-4 * np.abs(front.points[:, 0])
        return np.maximum(
            (np.ptp(front.points, axis=1) / sizes).max(1),
            np.ptp(front.left, axis=1) / self.lengths[front.leg],
        )

    def _split(self, front: _Front, scales: np.ndarray) -> list[_Front]:
        narrow, fronts = self._breadths(front, scales) < _ONE_LINE, []
        for own, number in (front[~narrow], _STRIP_PARTS), (front[narrow], 2):
            if len(own):
                parts = vars(own[np.repeat(np.arange(len(own)), number)])
                for name in "points", "left", "spread", "diffusion":
                    whole = getattr(own, name)
                    if number == 2:
                        parts[name] = np.repeat(
                            whole[:, [0, -1]].reshape(2 * len(own), 1, *whole.shape[2:]), self.lines, axis=1
                        )
                    else:
                        parts[name] = chebyshev.split(whole, 1, number)
                fronts.append(_Front(**parts))
        return fronts
