"""Fly a plan's controls from its initial state, with their linearised errors.

All intervals are flown at once, at first from the planned nodes. Newton's method then moves their starts
until each begins where the last one ends, so the result is one unbroken flight whatever the plan's nodes
were.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.records import Plan
from ocpdsl.verification import brief, chebyshev, growth, schedule
from ocpdsl.verification.brief import Event
from ocpdsl.verification.closed_loop import LinearLoop
from ocpdsl.verification.flow import Flow, flow_of
from ocpdsl.verification.legs import Effort, Legs, Steps
from ocpdsl.verification.march import March
from ocpdsl.verification.segment import Pieces, Segment

_DEFECT = (1e-10, 1e-7)  # of the scales: the least and the most that may act unseen in one step
_ACCURACY = 1e-3  # of that, for the polynomials
_JOINED = 1e-10  # of the scales: a gap between two intervals that is no more than the integration's error
_TRUSTED = 0.1  # of the scales: the largest move of a start that is worth flying before its turn


class FlightError(ValueError):
    def __init__(self, phase: int, time: float) -> None:
        super().__init__(f"The plan cannot be flown: the integration breaks down at time {time:g}.")
        self.phase, self.time = phase, time


@dataclass(frozen=True)
class _Round:
    """Some intervals, each flown from a start of its own."""

    steps: list[Steps]  # whose legs are the flight's stretches
    arrivals: np.ndarray  # the states at their ends, after any jump
    transitions: np.ndarray  # the slopes of those by the starts
    lasts: np.ndarray  # their last points
    stuck: np.ndarray  # the time at which each broke down, or NaN


class Flight:
    """A plan as flown.

    With `restart`, every interval begins at its planned node, and `nodes` shows where the last one arrived.
    `totals` are sizes of the integrals that their accuracy must suit, and `fineness` is the share of the
    scales that the conditions can tell. A flight that is not `careful` does not look between the nodes of
    its steps, and carries no errors.
    """

    def __init__(
        self,
        compiled: Compiled,
        plan: Plan,
        scales: np.ndarray,
        *,
        restart: bool = False,
        careful: bool = False,
        totals: np.ndarray | float = np.inf,
        fineness: float = np.inf,
        deadline: float | None = None,
    ) -> None:
        self.compiled, self.plan, self.scales, self.layout = compiled, plan, scales, compiled.layout
        self.restart, self.deadline = restart, deadline
        self.constants = np.concatenate([plan.variables, plan.parameters])
        self.has_spread = careful and compiled.stochastics is not None
        self.stretches = stretches = schedule.stretches(compiled, plan)
        opens = np.append(True, (np.diff(stretches.interval) != 0) | (np.diff(stretches.phase) != 0))
        self._number, self._firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)  # intervals, over all phases
        self._phase = stretches.phase[self._firsts]
        self._phase_edges = np.searchsorted(self._phase, np.arange(len(compiled.stages) + 1))
        self._sizes = np.hstack([scales[:, : self.layout.u.stop], self._integral_sizes(totals)])
        self.fineness, self.defect = fineness, float(np.clip(fineness, *_DEFECT))
        steps, arrivals = self._fly(self.defect, careful)
        self.brief = [brief.steps_of(steps)]  # drifts add theirs
        self.pieces, self.loop = self._pieces(steps), LinearLoop(compiled, plan)
        self.integrals = self.pieces.running[:, -1].sum(0, keepdims=True)
        states = np.vstack([plan.states[0][:1], arrivals])
        bounds = list(zip(self._phase_edges, self._phase_edges[1:], strict=False))
        edges = np.searchsorted(stretches.phase[self.pieces.stretch], np.arange(len(bounds) + 1))
        ends = np.stack([self.pieces.points[edges[:-1], 0], self.pieces.points[edges[1:] - 1, -1]], axis=1)
        self.ends = np.append(ends, self.constants)[None]
        # For each phase, (1, nodes, states) and (nodes, states, states). The last node is before any jump.
        self.nodes = [
            np.vstack([states[a:b], end[self.layout.x]])[None]
            for (a, b), end in zip(bounds, ends[:, 1], strict=True)
        ]
        self.covariances = self._close_loop(ends[:, 1]) if self.has_spread else []

    @cached_property
    def segments(self) -> list[Segment]:
        pieces, each, absent = self.pieces, self.stretches.each(), [None] * len(self.pieces)
        return list(
            map(
                Segment,
                self.stretches.phase[pieces.stretch].tolist(),
                self.stretches.interval[pieces.stretch].tolist(),
                [each[index] for index in pieces.stretch.tolist()],
                pieces.length.tolist(),
                pieces.points[:, None],
                pieces.running[:, None],
                pieces.spread if pieces.spread.size else absent,
                pieces.diffusion if pieces.diffusion.size else absent,
            )
        )

    @cached_property
    def squares(self) -> np.ndarray:
        """For each segment, the square of the errors that it and those before it may have left."""
        pieces, own, x = self.pieces, self.stretches[self.pieces.stretch], self.layout.x
        matrices = np.empty((len(pieces), self.layout.states, self.layout.states))
        sizes, kinds = self.scales[own.phase, x], 2 * own.phase + own.impulse
        for kind in set(kinds.tolist()):
            which, flow = kinds == kind, self.flow(kind // 2, kind % 2 == 1)
            matrices[which] = growth.transitions(
                flow, pieces.points[which], pieces.length[which], self.constants, sizes[which]
            )
        for first in np.flatnonzero(np.diff(own.phase)) + 1:
            if (jump := self.compiled.stages[own.phase[first - 1]].jump) is not None:
                slopes = self.compiled.smooth(jump).jacobians(self.full(pieces.points[first - 1, -1]))
                matrices[first] = matrices[first] @ np.nan_to_num(slopes[0, :, x])
        parents = np.arange(len(pieces)) - 1
        if self.restart:
            parents[np.diff(self._number[pieces.stretch], prepend=-1) != 0] = -1
        return growth.carried(matrices, growth.missed(pieces.points, sizes, self.defect), parents)

    @cached_property
    def grown(self) -> np.ndarray:
        """(segments, point): those errors, where unstable dynamics have made them large."""
        found, points = np.zeros_like(self.pieces.error), self.pieces.points
        sizes = self.scales.max(0)[self.layout.x] + np.zeros((len(points), 1))
        found[:, self.layout.x] = growth.errors(self.squares, growth.missed(points, sizes, self.defect))
        return found

    @property
    def events(self) -> tuple[Event, ...]:
        """The brief features met so far, on the path and on its drifts."""
        return brief.events(self.brief)

    @property
    def stops(self) -> np.ndarray:
        return np.unique(self.events)

    def point_rows(self, integrals: np.ndarray | None = None) -> np.ndarray:
        """The objective and the conditions on ends and integrals, for each row of integrals."""
        integrals = self.integrals if integrals is None else integrals
        ends = np.broadcast_to(self.ends, (len(integrals), self.ends.shape[1]))
        return self.compiled.kernel(self.compiled.boundary.stated)(np.hstack([ends, integrals]))

    def full(self, points: np.ndarray) -> np.ndarray:
        """Flat, whole points from times, states and controls."""
        whole = np.empty((*points.shape[:-1], self.layout.size))
        whole[..., : points.shape[-1]], whole[..., points.shape[-1] :] = points, self.constants
        return whole.reshape(-1, self.layout.size)

    def flow(self, phase: int, impulse: bool) -> Flow:
        stage = self.compiled.stages[phase]
        impulsive = stage.holds == HoldKind.IMPULSE if impulse else None
        return flow_of(self.compiled, stage.rate, stage.integrands, impulsive, self.has_spread)

    def _fly(self, defect: float, careful: bool) -> tuple[Steps, np.ndarray]:
        """The steps, and the state after each interval."""
        starts = np.vstack(
            [rows[:count] for rows, count in zip(self.plan.states, np.diff(self._phase_edges), strict=True)]
        ).astype(float)
        sizes, count = self._sizes[self._phase, self.layout.x], len(starts)
        kept, arrivals, done, reach = [], np.empty_like(starts), 0, count
        is_final = self.restart or count <= 2  # or else the first round only finds the starts
        while done < count:
            is_exact = is_final and self.has_spread
            effort = Effort(
                _ACCURACY * defect, defect if is_final and careful else None, self.deadline, not is_exact
            )
            flown = self._round(done, starts[done:reach], effort)
            gaps = flown.arrivals[:-1] - starts[done + 1 : reach]
            joined = self._are_joined(done, flown, gaps, sizes[done + 1 : reach]) | self.restart
            taken = is_final * (1 + int(np.append(joined, False).argmin()))
            if len(broken := np.flatnonzero(~np.isnan(flown.stuck[:taken]))):
                raise FlightError(int(self._phase[done + broken[0]]), float(flown.stuck[broken[0]]))
            if taken:
                is_whole = taken == reach - done
                kept += [
                    one if is_whole else one[self._number[one.leg] < done + taken] for one in flown.steps
                ]
                arrivals[done : done + taken] = flown.arrivals[:taken]
            if done + taken < count:
                reach = self._move_starts(starts, sizes, done, taken, flown)
            done, is_final = done + taken, True
        steps = Steps.join(kept)
        return steps[np.argsort(steps.leg, kind="stable")], arrivals

    def _are_joined(self, done: int, flown: _Round, gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        joined = (np.abs(gaps) <= _JOINED * sizes + 1e-14 * np.abs(flown.arrivals[:-1])).all(1)
        for phase in np.unique(self._phase[done : done + len(gaps)]) if self.has_spread else ():
            # No gap may step over a switch, whose effect on the errors would be lost.
            if (flow := self.flow(phase, False)).guard_count:
                own = np.flatnonzero(self._phase[done : done + len(gaps)] == phase)
                before, after = self.full(flown.lasts[own]), self.full(flown.lasts[own])
                after[:, self.layout.x] -= gaps[own]
                joined[own] &= np.isclose(
                    flow.switches.modes_at(before), flow.switches.modes_at(after), equal_nan=True
                ).all(1)
        return joined

    def _move_starts(
        self, starts: np.ndarray, sizes: np.ndarray, done: int, taken: int, flown: _Round
    ) -> int:
        """One step of Newton's method. Returns the interval up to which the new starts can be trusted."""
        first, stop = max(taken - 1, 0), min(len(flown.arrivals), len(starts) - done - 1)
        later = slice(done + first + 1, done + stop + 1)
        moves = _accumulated(flown.transitions[first:stop], flown.arrivals[first:stop] - starts[later])
        is_near = (np.abs(moves) <= _TRUSTED * sizes[later]).all(1)
        starts[later] += np.where(np.isfinite(moves), moves, 0)
        if taken:
            starts[done + taken] = flown.arrivals[taken - 1]
        # After a small move at the edge of what was flown, the planned nodes beyond it may be good again.
        return len(starts) if is_near.all() else later.start + max(int(is_near.argmin()), 1)

    def _round(self, done: int, starts: np.ndarray, effort: Effort) -> _Round:
        spread = not effort.rough_errors
        layout, count, stochastics = self.layout, len(starts), self.compiled.stochastics
        first, phases = self._firsts[done], self._phase[done : done + count]
        stretches = np.arange(first, np.searchsorted(self._number, done + count))
        ranks = stretches - self._firsts[self._number[stretches]]
        width = layout.states + (layout.controls * (1 + stochastics.ramps) if spread and stochastics else 0)
        points, units = np.zeros((count, layout.u.stop)), self._sizes[phases, layout.x]
        points[:, layout.x], errors = starts, units[:, :, None] * np.eye(layout.states, width)
        diffusion = np.zeros(
            (count, layout.states, layout.states * (spread and self.flow(0, False).is_noisy))
        )
        stuck, found = np.full(count, np.nan), []
        for flow, own in self._groups(stretches, ranks):
            at = self._number[own] - done
            legs = self._legs(own, points[at], errors[at], diffusion[at])
            march = March(flow, legs, self.constants, effort)
            for steps in march:
                reached = at[steps.leg]
                points[reached], errors[reached], diffusion[reached] = (
                    one[:, 0, -1] for one in (steps.points, steps.spread, steps.diffusion)
                )
                found.append(replace(steps, leg=own[steps.leg]))
            stuck[at] = np.fmin(stuck[at], march.stuck)
            points[~np.isnan(stuck)] = np.nan
        arrivals, transitions = points[:, layout.x].copy(), errors[:, :, : layout.states] / units[:, None]
        for phase, last in enumerate(self._phase_edges[1:] - 1 - done):
            if 0 <= last < count and (jump := self.compiled.stages[phase].jump) is not None:
                smooth, point = self.compiled.smooth(jump), self.full(points[last])
                arrivals[last], transitions[last] = (
                    smooth.values(point),
                    smooth.jacobians(point)[0, :, layout.x] @ transitions[last],
                )
        return _Round(found, arrivals, transitions, points, stuck)

    def _groups(self, stretches: np.ndarray, ranks: np.ndarray) -> list[tuple[Flow, np.ndarray]]:
        """The stretches that can be flown together, in an order that suits every interval."""
        kinds = (
            ranks * len(self.compiled.stages) + self.stretches.phase[stretches]
        ) * 2 + self.stretches.impulse[stretches]
        groups: dict[tuple[int, Flow], list[np.ndarray]] = {}
        for kind in sorted(set(kinds.tolist())):
            rank, phase = divmod(kind // 2, len(self.compiled.stages))
            groups.setdefault((rank, self.flow(phase, kind % 2 == 1)), []).append(stretches[kinds == kind])
        return [(flow, np.concatenate(own)) for (_, flow), own in groups.items()]

    def _legs(self, which: np.ndarray, points: np.ndarray, errors: np.ndarray, diffusion: np.ndarray) -> Legs:
        layout, own = self.layout, self.stretches[which]
        lengths, pace = np.where(own.impulse, 1.0, own.end - own.start), np.zeros_like(points)
        points[:, 0], points[:, layout.u] = own.start, own.first
        pace[:, 0], pace[:, layout.u] = ~own.impulse, (own.last - own.first) / (lengths[:, None] + 1e-300)
        inputs = np.zeros((len(own), 2, layout.controls, errors.shape[2]))
        if errors.shape[2] > layout.states:
            impulsive = np.array([stage.holds == HoldKind.IMPULSE for stage in self.compiled.stages])[
                own.phase
            ]
            acting = own.on & (impulsive == own.impulse[:, None])
            inputs = (
                self._control_errors(which, acting) * self._units(own.phase, errors.shape[2])[:, None, None]
            )
        return Legs(
            points[:, None],
            lengths[:, None],
            pace,
            self._sizes[own.phase],
            errors[:, None],
            inputs,
            diffusion[:, None],
        )

    def _units(self, phases: np.ndarray, width: int) -> np.ndarray:
        """The spread is first the response to an error of one scale in each state and control."""
        return np.hstack([self._sizes[phases, 1 : self.layout.u.stop], self._sizes[phases, self.layout.u]])[
            :, :width
        ]

    def _control_errors(self, which: np.ndarray, acting: np.ndarray) -> np.ndarray:
        """How the controls answer to each source of error at the start of these stretches, and its rate.

        The sources are the interval's first state, an offset of each control, and perhaps a rise of each from
        0 to 1 over the interval.
        """
        own, diagonal = self.stretches[which], acting[:, None, :, None] * np.eye(self.layout.controls)
        blocks = [
            np.zeros((len(own), 2, self.layout.controls, self.layout.states)),
            diagonal * np.array([1, 0])[:, None, None],
        ]
        if self.compiled.stochastics and self.compiled.stochastics.ramps:
            number = self._number[which]
            start = self.stretches.start[self._firsts[number]]
            length = self.stretches.end[np.searchsorted(self._number, number, "right") - 1] - start
            rises = (
                np.column_stack([own.start - start, ~own.impulse]) / np.where(length > 0, length, 1)[:, None]
            )
            blocks.append(diagonal * rises[:, :, None, None])
        return np.concatenate(blocks, axis=3)

    def _pieces(self, steps: Steps) -> Pieces:
        spread, own = steps.spread[:, 0, :, :, :0], self.stretches[steps.leg]
        if (
            self.has_spread
        ):  # for now it is [Phi Psi; 0 I]: the response to the interval's error and correction
            elapsed = (own.end - own.start - steps.left[:, 0])[:, None] + steps.spans * chebyshev.nodes()
            inputs = self._control_errors(steps.leg, own.on)
            of_states = steps.spread[:, 0] / self._units(own.phase, steps.spread.shape[4])[:, None, None]
            spread = np.concatenate(
                [of_states, inputs[:, :1] + elapsed[..., None, None] * inputs[:, 1:]], axis=2
            )
        return Pieces(
            steps.leg,
            steps.spans[:, 0],
            steps.points[:, 0],
            steps.running[:, 0],
            spread,
            steps.diffusion[:, 0],
            steps.error,
        )

    def _close_loop(self, lasts: np.ndarray) -> list[np.ndarray]:
        """Turn responses into spreads, interval by interval. Returns the covariances at each phase's
        nodes."""
        segments, gains, found = self.segments, self.plan.gains, []
        edges = np.searchsorted(self._number[self.pieces.stretch], np.arange(len(self._firsts) + 1))
        for phase, stage in enumerate(self.compiled.stages):
            covariances = [self.loop.covariance]
            for interval, number in enumerate(range(*self._phase_edges[phase : phase + 2])):
                own = slice(edges[number], edges[number + 1])
                gain = (
                    np.zeros((self.layout.controls, self.layout.states))
                    if gains is None
                    else gains[phase][interval]
                )
                segments[own] = self.loop.closed(segments[own], gain)
                covariances.append(self.loop.covariance)
            found.append(np.array(covariances))
            if stage.jump is not None:
                self.loop.jump(self.compiled.smooth(stage.jump).jacobians(self.full(lasts[phase]))[0])
        self.pieces = replace(self.pieces, spread=np.array([one.spread for one in segments]))
        return found

    def _integral_sizes(self, limit: np.ndarray | float) -> np.ndarray:
        """For each phase, roughly what each integral gains in it."""
        sizes, varying = [], slice(1, self.layout.u.stop)
        for phase, stage in enumerate(self.compiled.stages):
            points = guess.node_points(self.compiled, self.plan, phase)
            shifted = points.copy()
            shifted[:, varying] += 0.1 * self.scales[phase, varying]
            rates = np.abs(self.compiled.kernel(stage.integrands)(np.vstack([points, shifted])))
            sizes.append(np.where(np.isfinite(rates), rates, 0).mean(0) * (points[-1, 0] - points[0, 0]))
        largest = np.max(sizes, axis=0)
        return np.tile(np.minimum(np.where(largest > 0, largest, 1.0), limit), (len(sizes), 1))


def careful_flight(compiled: Compiled, plan: Plan, scales: np.ndarray, restart: bool) -> Flight:
    return Flight(compiled, plan, scales, restart=restart, careful=True)


def _accumulated(matrices: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Every z[k] = matrices[k] z[k - 1] + offsets[k], from zero, by doubling."""
    matrices, values, stride = matrices.copy(), offsets[..., None].copy(), 1
    while stride < len(values):
        values[stride:] += matrices[stride:] @ values[:-stride]
        matrices[stride:] = matrices[stride:] @ matrices[:-stride]
        stride *= 2
    return values[..., 0]
