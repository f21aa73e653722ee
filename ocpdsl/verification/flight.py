"""Fly a plan from its initial state: nominally, with its linearised errors, or as many noisy samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import casadi as ca
import numpy as np

from ocpdsl.compile import guess
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.kernels import graph
from ocpdsl.records import Plan
from ocpdsl.verification import chebyshev, schedule, spikes
from ocpdsl.verification.closed_loop import LinearLoop
from ocpdsl.verification.integrator import Integrator, integrator_of
from ocpdsl.verification.schedule import Stretch
from ocpdsl.verification.segment import Segment

_DEEPEST = 1e-9  # the shortest segment, as a share of its stretch
_REFLIGHTS = 8
_MOST_SEGMENTS = 5000  # of one stretch


class FlightError(ValueError):
    def __init__(self, phase: int, time: float) -> None:
        super().__init__(f"The plan cannot be flown: the integration breaks down at time {time:g}.")
        self.phase, self.time = phase, time


class Disturbances(Protocol):
    """What makes the samples of a Monte Carlo run differ."""

    is_jolted: bool  # by process noise

    def initial(self, time: float) -> np.ndarray: ...

    def correction(
        self, time: float, gain: np.ndarray, error: np.ndarray, command: np.ndarray
    ) -> np.ndarray: ...

    def jolts(self, start: float, end: float) -> list[tuple[float, np.ndarray]]:
        """Process noise over a stretch, as changes of state at shares of it."""

    def drift_stops(self) -> np.ndarray:
        """The shares of a drift at which it is jolted, then 1."""

    def drift_jolts(
        self, sample: np.ndarray, share: np.ndarray, time: np.ndarray, length: np.ndarray
    ) -> np.ndarray: ...


@dataclass(frozen=True)
class _Leg:
    """A stretch made ready for its integrator. Places on it are shares, from 0 to 1."""

    phase: int
    interval: int
    stretch: Stretch
    integrator: Integrator
    scales: np.ndarray  # of the integrator's values
    first: np.ndarray  # (samples, controls), with their corrections
    last: np.ndarray
    impulsive: np.ndarray  # for each control
    control_errors: np.ndarray  # the integrator's matrix C, flattened, for each sample

    @property
    def length(self) -> float:
        return 1.0 if self.stretch.impulse else self.stretch.end - self.stretch.start

    def time_at(self, share: float) -> float:
        return self.stretch.start + share * (self.stretch.end - self.stretch.start)

    def controls_at(self, share: float) -> np.ndarray:
        return self.first + share * (self.last - self.first)

    def integrate(
        self, values: np.ndarray, done: float, until: float, constants: np.ndarray, tolerance: float
    ) -> np.ndarray:
        begin = self.controls_at(done)
        # An impulse acts by the difference from the rate without it.
        second = begin * ~self.impulsive if self.stretch.impulse else self.controls_at(until)
        times = np.array([self.time_at(done), (until - done) * self.length])
        controls = np.hstack([begin, second, self.control_errors])
        return self.integrator(values, times, controls, constants, self.scales, tolerance)


def careful_flight(compiled: Compiled, plan: Plan, scales: np.ndarray, restart: bool) -> "Flight":
    """The nominal flight, flown again with a stop at any spike in a rate that it stepped over."""
    process = compiled.stochastics.process if compiled.stochastics else None
    stops: list[float] = [] if process is None or len(process.times) == 1 else process.times.tolist()
    for _ in range(_REFLIGHTS):
        flight = Flight(compiled, plan, scales, restart=restart, stops=stops)
        if not (missed := flight.spikes()):
            return flight
        stops += [time for _, time in missed]
    raise FlightError(*missed[0])


class Flight:
    """A plan as flown.

    With `restart`, every interval begins at its planned node, and `nodes` shows where the last one arrived.
    The integrator must land on the times in `stops`, so that it sees what happens there.
    """

    def __init__(
        self,
        compiled: Compiled,
        plan: Plan,
        scales: np.ndarray,
        *,
        restart: bool = False,
        disturbances: Disturbances | None = None,
        stops: Sequence[float] = (),
    ) -> None:
        self.compiled, self.plan, self.scales = compiled, plan, scales
        self.restart, self.disturbances = restart, disturbances
        self.layout = compiled.layout
        self.constants = np.concatenate([plan.variables, plan.parameters])
        self.stops = np.array(stops)
        self.has_spread = compiled.stochastics is not None and disturbances is None
        self.tolerance = 1e-12 if disturbances is None else 1e-9
        self.segments: list[Segment] = []
        self.nodes: list[np.ndarray] = []  # for each phase, (samples, nodes, states)
        self.covariances: list[np.ndarray] = []  # and (nodes, states, states)
        self.corrections: list[np.ndarray] = []  # and (samples, intervals, controls)
        start = plan.times[0][0]
        self._state = plan.states[0][:1] + (0 if disturbances is None else disturbances.initial(start))
        self.loop = LinearLoop(compiled, plan)
        self._totals = [self._integral_scales(phase) for phase in range(len(compiled.stages))]
        ends = [self._fly_phase(phase) for phase in range(len(compiled.stages))]
        self.integrals = np.sum([segment.gained for segment in self.segments], axis=0)
        self.ends = np.hstack([*ends, np.tile(self.constants, (len(self._state), 1))])

    def point_rows(self, integrals: np.ndarray | None = None) -> np.ndarray:
        """The objective and the conditions on ends and integrals, for each sample."""
        integrals = self.integrals if integrals is None else integrals
        ends = np.broadcast_to(self.ends, (len(integrals), self.ends.shape[1]))
        return self.compiled.kernel(self.compiled.boundary.stated)(np.hstack([ends, integrals]))

    def spikes(self) -> list[tuple[int, float]]:
        found = []
        for phase, stage in enumerate(self.compiled.stages):
            own = [one for one in self.segments if one.phase == phase]
            paths, gains = np.array([one.points[0] for one in own]), np.array([one.running[0] for one in own])
            sizes = self.scales[phase, self.layout.x]
            rates: list[tuple[ca.Function, np.ndarray | None, np.ndarray]] = [
                (stage.rate, paths[..., self.layout.x], sizes),
                (stage.integrands, gains, self._totals[phase] * len(self.plan.times[phase])),
            ]
            if self.has_spread:  # a feature may act on the errors alone
                slope_sizes = np.outer(sizes, 1 / self.scales[phase, 1 : self.layout.u.stop]).ravel()
                rates.append((_spread_rate(self.compiled, stage.rate), None, 100 * slope_sizes))
            for rate, flown, size in rates:
                _, times = spikes.find(
                    self.compiled, rate, paths, flown, self.constants, 1e-7 * size, table_boxes=1000
                )
                found += [(phase, time) for time in times]
        return found

    def full(self, points: np.ndarray) -> np.ndarray:
        """Flat, whole points from times, states and controls."""
        flat = points.reshape(-1, points.shape[-1])
        return np.hstack([flat, np.broadcast_to(self.constants, (len(flat), len(self.constants)))])

    def _fly_phase(self, phase: int) -> np.ndarray:
        """Returns the phase's first and last points, side by side."""
        stage, plan, layout, first = self.compiled.stages[phase], self.plan, self.layout, len(self.segments)
        nodes, covariances, corrections = [self._state], [self.loop.covariance], []
        for interval, stretches in enumerate(
            schedule.intervals(stage, plan.times[phase], plan.controls[phase])
        ):
            planned, begun = plan.states[phase][interval], len(self.segments)
            gain = (
                np.zeros((layout.controls, layout.states))
                if plan.gains is None
                else plan.gains[phase][interval]
            )
            self._state = planned[None] if self.restart else self._state
            corrections.append(np.zeros((len(self._state), layout.controls)))
            if self.disturbances is not None:
                corrections[-1] = self.disturbances.correction(
                    stretches[0].start, gain, self._state - planned, stretches[0].first
                )
            self._fly_interval(phase, interval, stretches, corrections[-1])
            if self.has_spread:
                self.segments[begun:] = self.loop.closed(self.segments[begun:], gain)
            nodes.append(self._state)
            covariances.append(self.loop.covariance)
        self.nodes.append(np.stack(nodes, axis=1))
        self.covariances.append(np.array(covariances))
        self.corrections.append(np.stack(corrections, axis=1))
        last = self.segments[-1].points[:, -1]
        if stage.jump is not None:
            jump = self.compiled.smooth(stage.jump)
            self._state = jump.values(self.full(last))
            if self.has_spread:
                self.loop.jump(jump.jacobians(self.full(last))[0])
        return np.hstack([self.segments[first].points[:, 0], last])

    def _fly_interval(
        self, phase: int, interval: int, stretches: list[Stretch], correction: np.ndarray
    ) -> None:
        legs = [self._leg(phase, interval, stretch, correction) for stretch in stretches]
        integrator = legs[0].integrator
        values = np.zeros((len(self._state), integrator.size))
        values[:, integrator.states] = self._state
        if self.has_spread:
            values[:, integrator.spread] = self._unit_errors(phase)[: self.layout.states].ravel()
        for leg in legs:
            values = self._fly_leg(leg, values)
        self._state = values[:, integrator.states]

    def _unit_errors(self, phase: int) -> np.ndarray:
        """An error of one scale in each state and each control. The spread is the response to these."""
        return np.diag(self.scales[phase, 1 : self.layout.u.stop])

    def _leg(self, phase: int, interval: int, stretch: Stretch, correction: np.ndarray) -> _Leg:
        stage = self.compiled.stages[phase]
        integrator = integrator_of(
            self.compiled, stage.rate, stage.integrands, stretch.impulse, self.has_spread
        )
        impulsive = stage.holds == HoldKind.IMPULSE
        control_errors = np.zeros(0)
        if self.has_spread:
            acting = stretch.on & (impulsive == stretch.impulse)
            control_errors = (self._unit_errors(phase)[self.layout.states :] * acting[:, None]).ravel()
        return _Leg(
            phase,
            interval,
            stretch,
            integrator,
            scales=integrator.value_scales(self.scales[phase, self.layout.x], self._totals[phase]),
            first=stretch.first + stretch.on * correction,
            last=stretch.last + stretch.on * correction,
            impulsive=impulsive,
            control_errors=np.tile(control_errors, (len(correction), 1)),
        )

    def _fly_leg(self, leg: _Leg, values: np.ndarray) -> np.ndarray:
        """Cover a leg with segments short enough for their polynomials. Returns the values at its end."""
        stretch, integrator = leg.stretch, leg.integrator
        jolts = []
        if self.disturbances is not None and not stretch.impulse:
            jolts = self.disturbances.jolts(stretch.start, stretch.end)
        within = (stretch.start < self.stops) & (self.stops < stretch.end)
        stops = (self.stops[within] - stretch.start) / leg.length
        done, width, attempts = 0.0, 1.0, 0
        while done < 1:
            until = min(done + width, jolts[0][0] if jolts else 1.0, *stops[stops > done])
            values[:, integrator.integrals] = 0
            flown = leg.integrate(values, done, until, self.constants, self.tolerance)
            attempts += 1
            error = chebyshev.tail(flown, 1)
            misfit = self._misfit(leg, flown, error)
            if self.disturbances is None and not np.isfinite(flown).all():
                if until - done < 0.1:
                    raise FlightError(leg.phase, leg.time_at(done))
                misfit = 1e3
            width = (until - done) * np.clip(0.8 * max(misfit, 1e-6) ** -0.125, 0.2, 3)
            if attempts >= _MOST_SEGMENTS:
                width = 1.0
            elif misfit > 1 and until - done > _DEEPEST:
                continue
            self.segments.append(self._segment(leg, done, until, flown, error))
            values, done = flown[:, -1].copy(), until
            if jolts and done == jolts[0][0]:
                _, change = jolts.pop(0)
                values[:, integrator.states] += change
                width = 1.0
        return values

    def _misfit(self, leg: _Leg, flown: np.ndarray, error: np.ndarray) -> float:
        """The worst error of the polynomials, as a multiple of what is allowed."""
        misfit = np.nan_to_num(error / (leg.scales + np.abs(flown).max(1)) / (1000 * self.tolerance))
        # An integral's polynomial only serves to find spikes, which samples do not look for.
        misfit[:, leg.integrator.integrals] *= 1e-4 if self.disturbances is None else 0.0
        return misfit.max()

    def _segment(self, leg: _Leg, done: float, until: float, flown: np.ndarray, error: np.ndarray) -> Segment:
        integrator, shares = leg.integrator, chebyshev.nodes()[:, None]
        span = (until - done) * leg.length
        elapsed = 0.0 if leg.stretch.impulse else span
        times = np.broadcast_to(leg.time_at(done) + shares * elapsed, (*flown.shape[:2], 1))
        begin, finish = leg.controls_at(done), leg.controls_at(until)
        controls = begin[:, None] + shares * (finish - begin)[:, None]
        segment = Segment(
            leg.phase,
            leg.interval,
            leg.stretch,
            span,
            points=np.concatenate([times, flown[..., integrator.states], controls], axis=2),
            error=np.pad(error[:, integrator.states], ((0, 0), (1, self.layout.controls))),
            running=flown[..., integrator.integrals],
        )
        return self._with_transitions(segment, flown[0], integrator) if self.has_spread else segment

    def _integral_scales(self, phase: int) -> np.ndarray:
        """A rough size for what each integral gains in an interval, to set the integrator's tolerance."""
        points, varying = guess.node_points(self.compiled, self.plan, phase), slice(1, self.layout.u.stop)
        shifted = points.copy()
        shifted[:, varying] += 0.1 * self.scales[phase, varying]
        rates = self.compiled.kernel(self.compiled.stages[phase].integrands)(np.vstack([points, shifted]))
        peak = np.nan_to_num(np.abs(rates), posinf=0).max(0) * np.diff(points[:, 0]).mean()
        return np.where(peak > 0, peak, 1.0)

    def _with_transitions(self, segment: Segment, flown: np.ndarray, integrator: Integrator) -> Segment:
        """For now the spread is [Phi Psi; 0 I]: the response to the interval's error and correction."""
        states, controls = self.layout.states, self.layout.controls
        spread = np.zeros((len(flown), states + controls, states + controls))
        spread[:, :states] = (
            flown[:, integrator.spread].reshape(len(flown), states, -1)
            / self.scales[segment.phase, 1 : self.layout.u.stop]
        )
        spread[:, states:, states:] = np.diag(segment.stretch.on)
        diffusion = flown[:, integrator.diffusion].reshape(len(flown), -1, states)
        return replace(segment, spread=spread, diffusion=diffusion if diffusion.size else None)


def _spread_rate(compiled: Compiled, rate: ca.Function) -> ca.Function:
    def build() -> ca.Function:
        point = ca.SX.sym("point", compiled.layout.size)
        return graph.function(
            "spread_rate", point, ca.jacobian(rate(point), point[1 : compiled.layout.u.stop]).T
        )

    return compiled.derived(("spread rate", id(rate)), build)
