"""The linearised closed loop along a flight, from one interval to the next.

It carries the joint covariance of the error e and of the error of knowledge, e less its estimate. Feedback
on raw measurements is the filter whose gain is the identity.
"""

from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.noise import actuation_covariance, divided, square_root
from ocpdsl.records import Filter, Plan
from ocpdsl.verification.segment import Segment


@dataclass(frozen=True)
class Step:
    """One interval of the loop, with any jump at its end."""

    point: np.ndarray  # at its start
    rise: np.ndarray  # of the planned control over it
    sensing: np.ndarray  # the slope of the measurements by the state
    sensor_noise: np.ndarray
    filter_gain: np.ndarray
    knowledge: np.ndarray  # the covariance of the error of knowledge, after the measurement
    gain: np.ndarray
    response: np.ndarray  # of the next error to this one, to the correction, and to any rise of that
    diffusion: np.ndarray


class LinearLoop:
    """`covariance` is that of the states at the node which the flight has reached."""

    def __init__(self, compiled: Compiled, plan: Plan) -> None:
        self.compiled, self.layout, self.steps = compiled, compiled.layout, list[Step]()
        self._constants = np.concatenate([plan.variables, plan.parameters])
        start, noise = plan.times[0][0], compiled.stochastics
        self.covariance = np.zeros((0, 0))
        if noise is not None:
            self.covariance = noise.initial.at(start)
            if noise.measured_covariance:
                self.covariance = self.covariance + noise.measurement.at(start)
        self._both = np.tile(self.covariance, (2, 2))

    def filter(self) -> Filter | None:
        noise, states, steps = self.compiled.stochastics, self.layout.states, self.steps
        if noise is None or not noise.filtered:
            return None
        responses = np.array([one.response for one in steps])
        return Filter(
            times=np.array([one.point[0] for one in steps]),
            measurements=noise.sensors.labels,
            gains=np.array([one.filter_gain for one in steps]),
            sensitivities=np.array([one.sensing for one in steps]),
            transitions=responses[:, :, :states],
            inputs=responses[:, :, states : states + self.layout.controls],
            covariances=np.array([one.knowledge for one in steps]),
        )

    def jump(self, slopes: np.ndarray) -> None:
        """Pass through a jump, given its Jacobian by the point."""
        assert self.compiled.stochastics is not None
        step, by_states = self.steps[-1], slopes[:, self.layout.x]
        self.steps[-1] = replace(
            step,
            response=slopes[:, 1 : self.layout.u.stop] @ self._arrival,
            diffusion=by_states @ step.diffusion @ by_states.T,
        )
        if self.compiled.stochastics.measured_covariance:
            self.covariance = by_states @ self.covariance @ by_states.T
        else:
            self._advance()

    def closed(self, segments: list[Segment], gain: np.ndarray) -> list[Segment]:
        """Turn an interval's responses into spreads, and carry the covariance to its end."""
        noise, states, last = self.compiled.stochastics, self.layout.states, segments[-1]
        assert noise is not None and last.spread is not None
        first, self._arrival = segments[0].stretch, last.spread[-1]
        point = np.concatenate([segments[0].points[0, 0], self._constants])
        rise = np.where(last.stretch.on, last.stretch.last - first.first, 0)
        sensing, sensor_noise, filter_gain = self._measure(point)
        diffusion = np.zeros((states, states)) if last.diffusion is None else last.diffusion[-1]
        knowledge, response = self._both[states:, states:], self._arrival[:states]
        self.steps.append(
            Step(point, rise, sensing, sensor_noise, filter_gain, knowledge, gain, response, diffusion)
        )
        if noise.measured_covariance:
            return self._as_published(segments)
        # The sources are e, the error of knowledge, and the actuation error. The command is K (e - that).
        command, width = np.hstack([gain, -gain]), response.shape[1]
        actuation = actuation_covariance(noise, point[0], first.first, rise, command @ self._both @ command.T)
        self._sources = np.zeros((states + width, states + width))
        self._sources[: 2 * states, : 2 * states] = self._both
        self._sources[2 * states :, 2 * states :] = actuation[: width - states, : width - states]
        self._unknown = np.eye(width, states + width, states)  # the part of (e, c) that the filter misses
        self._whole = self._unknown.copy()
        self._whole[:states] = np.eye(states, states + width)
        self._whole[states : states + len(gain), : 2 * states] = command
        self._advance()
        factor = square_root(self._whole @ self._sources @ self._whole.T)
        return [replace(one, spread=one.spread @ factor) for one in segments if one.spread is not None]

    def _measure(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Update the error of knowledge. Returns the measurements' slope, their noise and the gain."""
        noise, states = self.compiled.stochastics, self.layout.states
        assert noise is not None
        sensing = filter_gain = np.eye(states)
        sensor_noise = noise.measurement.at(point[0])
        if noise.sensors.sigma is not None:
            sensor_noise = sensor_noise + np.diag(
                self.compiled.kernel(noise.sensors.sigma)(point[None])[0] ** 2
            )
        if noise.filtered:
            sensing = self.compiled.smooth(noise.sensors.reading).jacobians(point[None])[0, :, self.layout.x]
            sensing = np.where(np.isfinite(sensing), sensing, 0)
            seen = self._both[states:, states:] @ sensing.T
            filter_gain = divided(seen, sensing @ seen + sensor_noise)
        update = np.eye(2 * states)
        update[states:, states:] -= filter_gain @ sensing
        self._both = update @ self._both @ update.T
        self._both[states:, states:] += filter_gain @ sensor_noise @ filter_gain.T
        return sensing, sensor_noise, filter_gain

    def _advance(self) -> None:
        step, states = self.steps[-1], self.layout.states
        both = np.vstack([step.response @ self._whole, step.response @ self._unknown])
        self._both = both @ self._sources @ both.T + np.tile(step.diffusion, (2, 2))
        self.covariance = self._both[:states, :states]

    def _as_published(self, segments: list[Segment]) -> list[Segment]:
        """The covariance of the measured state, with its value at the end carried back by the free flow."""
        noise, states, step = self.compiled.stochastics, self.layout.states, self.steps[-1]
        assert noise is not None
        width, transition = step.response.shape[1], step.response[:, :states]
        through = np.vstack([np.eye(states), step.gain, np.zeros((width - states - len(step.gain), states))])
        joint, commanded = through @ self.covariance @ through.T, step.gain @ self.covariance @ step.gain.T
        actuation = actuation_covariance(
            noise, step.point[0], segments[0].stretch.first, step.rise, commanded
        )
        joint[states:, states:] += actuation[: width - states, : width - states]
        arrival = step.response @ joint @ step.response.T + transition @ step.sensor_noise @ transition.T
        arrival += noise.measurement.at(segments[-1].stretch.end)
        mask = np.ones_like(joint)
        mask[:states, states:] = mask[states:, :states] = 0
        joint *= mask
        joint[:states, :states] = np.linalg.solve(transition, np.linalg.solve(transition, arrival).T)
        self.covariance, factor = arrival + step.diffusion, square_root(joint)
        mask = mask[: states + len(step.gain)]
        return [replace(one, spread=(one.spread * mask) @ factor) for one in segments]
