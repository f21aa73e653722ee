"""Fly a plan from its initial state: nominally, with its linearised errors, or as many noisy samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import casadi as ca
import numpy as np

from ocpdsl.analysis import chebyshev, schedule, spikes
from ocpdsl.analysis.integrator import integrator_of
from ocpdsl.analysis.schedule import Stretch
from ocpdsl.compile import graph, guess
from ocpdsl.compile.compiled import Compiled, HoldKind
from ocpdsl.compile.noise import actuation_covariance, square_root
from ocpdsl.records import Plan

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
class Segment:
    """A stretch, or a part of one, on which polynomials describe the flight."""

    phase: int
    interval: int
    stretch: Stretch
    length: float  # in time, or for an impulse as a share of it
    points: np.ndarray  # (samples, nodes, time + states + controls)
    error: np.ndarray  # of those polynomials, for each sample
    running: np.ndarray  # (samples, nodes, integrals), from the segment's start
    spread: np.ndarray | None = None  # (nodes, states + controls, columns): L, with L L' their covariance
    diffusion: np.ndarray | None = None  # (nodes, states, states): further covariance, from process noise

    @property
    def gained(self) -> np.ndarray:
        return self.running[:, -1]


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
    """With `restart`, every interval begins at its planned node, and `nodes` shows where the last one arrived."""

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
        self.compiled, self.plan, self.scales, self.restart, self.disturbances = (
            compiled,
            plan,
            scales,
            restart,
            disturbances,
        )
        self.layout, self.constants = compiled.layout, np.concatenate([plan.variables, plan.parameters])
        self.stops = np.array(
            stops
        )  # times that the integrator must land on, so that it sees what happens there
        self.has_spread = compiled.stochastics is not None and disturbances is None
        self.tolerance = 1e-12 if disturbances is None else 1e-9
        self.segments: list[Segment] = []
        self.nodes: list[np.ndarray] = []  # for each phase, (samples, nodes, states)
        self.covariances: list[np.ndarray] = []  # and (nodes, states, states)
        self.corrections: list[np.ndarray] = []  # and (samples, intervals, controls)
        start, noise = plan.times[0][0], compiled.stochastics
        self._state = plan.states[0][:1] + (0 if disturbances is None else disturbances.initial(start))
        self._covariance = np.zeros((0, 0))
        if noise is not None:
            self._covariance = noise.initial.at(start) + noise.measured_covariance * noise.measurement.at(
                start
            )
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
            rates = [
                (stage.rate, paths[..., self.layout.x], sizes),
                (stage.integrands, gains, self._totals[phase] * len(self.plan.times[phase])),
            ]
            if self.has_spread:  # a feature may act on the errors alone
                rates.append(
                    (
                        _spread_rate(self.compiled, stage.rate),
                        None,
                        100 * np.outer(sizes, 1 / self.scales[phase, 1 : self.layout.u.stop]).ravel(),
                    )
                )
            for rate, flown, size in rates:
                found += [
                    (phase, time)
                    for time in spikes.find(
                        self.compiled, rate, paths, flown, self.constants, 1e-7 * size, 1000
                    )[1]
                ]
        return found

    def full(self, points: np.ndarray) -> np.ndarray:
        """Flat, whole points from times, states and controls."""
        flat = points.reshape(-1, points.shape[-1])
        return np.hstack([flat, np.broadcast_to(self.constants, (len(flat), len(self.constants)))])

    def _fly_phase(self, phase: int) -> np.ndarray:
        """Returns the phase's first and last points, side by side."""
        stage, plan, layout, first = self.compiled.stages[phase], self.plan, self.layout, len(self.segments)
        nodes, covariances, corrections = [self._state], [self._covariance], []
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
                self._close_loop(self.segments[begun:], gain, begun)
            nodes.append(self._state)
            covariances.append(self._covariance)
        self.nodes.append(np.stack(nodes, axis=1))
        self.covariances.append(np.array(covariances))
        self.corrections.append(np.stack(corrections, axis=1))
        last = self.segments[-1].points[:, -1]
        if stage.jump is not None:
            jump = self.compiled.smooth(stage.jump)
            self._state = jump.values(self.full(last))
            if self.has_spread:
                slope = jump.jacobians(self.full(last))[0, :, layout.x]
                self._covariance = slope @ self._covariance @ slope.T
        return np.hstack([self.segments[first].points[:, 0], last])

    def _fly_interval(
        self, phase: int, interval: int, stretches: list[Stretch], correction: np.ndarray
    ) -> None:
        stage, layout, sizes = self.compiled.stages[phase], self.layout, self.scales[phase]
        impulsive, errors = stage.holds == HoldKind.IMPULSE, np.diag(sizes[1 : layout.u.stop])
        values = None
        for stretch in stretches:
            integrator = integrator_of(
                self.compiled, stage.rate, stage.integrands, stretch.impulse, self.has_spread
            )
            edges = integrator.edges
            if values is None:
                values = np.zeros((len(self._state), integrator.size))
                values[:, : edges[0]] = self._state
                values[:, edges[1] : edges[2]] = errors[: layout.states].ravel()[: edges[2] - edges[1]]
            first, last = stretch.first + stretch.on * correction, stretch.last + stretch.on * correction
            moved = (errors[layout.states :] * (stretch.on & (impulsive == stretch.impulse))[:, None]).ravel()
            moved = np.tile(moved if self.has_spread else [], (len(first), 1))
            scales = value_scales(integrator.edges, sizes[layout.x], self._totals[phase])
            length = 1.0 if stretch.impulse else stretch.end - stretch.start
            jolts = (
                []
                if self.disturbances is None or stretch.impulse
                else self.disturbances.jolts(stretch.start, stretch.end)
            )
            stops = (
                self.stops[(stretch.start < self.stops) & (self.stops < stretch.end)] - stretch.start
            ) / length
            done, width, count = 0.0, 1.0, 0
            while done < 1:
                until = min(done + width, jolts[0][0] if jolts else 1.0, *stops[stops > done])
                begin, finish = (first + share * (last - first) for share in (done, until))
                controls = np.hstack([begin, begin * ~impulsive if stretch.impulse else finish, moved])
                start, span = stretch.start + done * (stretch.end - stretch.start), (until - done) * length
                values[:, edges[0] : edges[1]] = 0
                flown = integrator(
                    values, np.array([start, span]), controls, self.constants, scales, self.tolerance
                )
                error, count = chebyshev.tail(flown, 1), count + 1
                misfit = np.nan_to_num(error / (scales + np.abs(flown).max(1)) / (1000 * self.tolerance))
                misfit[:, edges[0] : edges[1]] *= 1e-4 * (
                    self.disturbances is None
                )  # only spikes matter there
                misfit = misfit.max()
                if self.disturbances is None and not np.isfinite(flown).all():
                    if until - done < 0.1:
                        raise FlightError(phase, start)
                    misfit = 1e3
                width = (until - done) * np.clip(0.8 * max(misfit, 1e-6) ** -0.125, 0.2, 3)
                if misfit > 1 and until - done > _DEEPEST and count < _MOST_SEGMENTS:
                    continue
                width, shares = width if count < _MOST_SEGMENTS else 1.0, chebyshev.nodes()[:, None]
                times = np.broadcast_to(start + shares * span * (not stretch.impulse), (*flown.shape[:2], 1))
                points = np.concatenate(
                    [times, flown[..., : edges[0]], begin[:, None] + shares * (finish - begin)[:, None]],
                    axis=2,
                )
                segment = Segment(
                    phase,
                    interval,
                    stretch,
                    span,
                    points,
                    np.pad(error[:, : edges[0]], ((0, 0), (1, layout.controls))),
                    flown[..., edges[0] : edges[1]],
                )
                self.segments.append(
                    self._with_transitions(segment, flown[0], edges) if self.has_spread else segment
                )
                values, done = flown[:, -1].copy(), until
                if jolts and done == jolts[0][0]:
                    values[:, : edges[0]] += jolts.pop(0)[1]
                    width = 1.0
        assert values is not None
        self._state = values[:, : layout.states]

    def _integral_scales(self, phase: int) -> np.ndarray:
        """A rough size for what each integral gains in an interval, to set the integrator's tolerance."""
        points, varying = guess.node_points(self.compiled, self.plan, phase), slice(1, self.layout.u.stop)
        shifted = points.copy()
        shifted[:, varying] += 0.1 * self.scales[phase, varying]
        rates = self.compiled.kernel(self.compiled.stages[phase].integrands)(np.vstack([points, shifted]))
        peak = np.nan_to_num(np.abs(rates), posinf=0).max(0) * np.diff(points[:, 0]).mean()
        return np.where(peak > 0, peak, 1.0)

    def _with_transitions(self, segment: Segment, flown: np.ndarray, edges: np.ndarray) -> Segment:
        """For now the spread is [Phi Psi; 0 I]: the response to the interval's error and correction."""
        states, controls = self.layout.states, self.layout.controls
        spread = np.zeros((len(flown), states + controls, states + controls))
        spread[:, :states] = (
            flown[:, edges[1] : edges[2]].reshape(len(flown), states, -1)
            / self.scales[segment.phase, 1 : self.layout.u.stop]
        )
        spread[:, states:, states:] = np.diag(segment.stretch.on)
        diffusion = flown[:, edges[2] :].reshape(-1, states, states) if edges[3] > edges[2] else None
        return replace(segment, spread=spread, diffusion=diffusion)

    def _close_loop(self, segments: list[Segment], gain: np.ndarray, first: int) -> None:
        """Turn an interval's responses into spreads, and carry the covariance to its end."""
        noise, states, error = self.compiled.stochastics, self.layout.states, self._covariance
        assert noise is not None and segments[-1].spread is not None
        start, command, response = (
            segments[0].stretch.start,
            segments[0].stretch.first,
            segments[-1].spread[-1, :states],
        )
        sensed = noise.measurement.at(start) * (not noise.measured_covariance)
        actuation = actuation_covariance(
            noise, start, np.outer(command, command) + gain @ (error + sensed) @ gain.T
        )
        through = np.vstack([np.eye(states), gain])
        joint = through @ error @ through.T
        joint[states:, states:] += gain @ sensed @ gain.T + actuation
        arrival, mask = response @ joint @ response.T, np.ones_like(joint)
        if noise.measured_covariance:
            transition = response[:, :states]
            arrival += (
                noise.measurement.at(segments[-1].stretch.end)
                + transition @ noise.measurement.at(start) @ transition.T
            )
            mask[:states, states:] = mask[states:, :states] = 0
            joint = joint * mask
            joint[:states, :states] = np.linalg.solve(transition, np.linalg.solve(transition, arrival).T)
        factor = square_root(joint)
        self.segments[first:] = [replace(one, spread=(one.spread * mask) @ factor) for one in segments]
        self._covariance = arrival + (0 if segments[-1].diffusion is None else segments[-1].diffusion[-1])


def _spread_rate(compiled: Compiled, rate: ca.Function) -> ca.Function:
    def build() -> ca.Function:
        point = ca.SX.sym("point", compiled.layout.size)
        return graph.function(
            "spread_rate", point, ca.jacobian(rate(point), point[1 : compiled.layout.u.stop]).T
        )

    return compiled.derived(("spread rate", id(rate)), build)


def value_scales(edges: np.ndarray, states: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """Scales for an integrator's values. Spreads need fewer digits than the path."""
    columns = (edges[2] - edges[1]) // len(states)
    diffusion = np.outer(states, states).ravel()[: edges[3] - edges[2]]
    return np.concatenate([states, integrals, 30 * np.repeat(states, columns), 0.01 * diffusion])
