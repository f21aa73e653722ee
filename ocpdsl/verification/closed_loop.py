"""The linearised closed loop along a flight, from one interval to the next."""

from dataclasses import replace

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.noise import actuation_covariance, square_root
from ocpdsl.records import Plan
from ocpdsl.verification.segment import Segment


class LinearLoop:
    """`covariance` is that of the states at the node which the flight has reached."""

    def __init__(self, compiled: Compiled, plan: Plan) -> None:
        self.compiled, self.layout = compiled, compiled.layout
        start, noise = plan.times[0][0], compiled.stochastics
        self.covariance = np.zeros((0, 0))
        if noise is not None:
            self.covariance = noise.initial.at(start)
            if noise.measured_covariance:
                self.covariance = self.covariance + noise.measurement.at(start)

    def jump(self, slopes: np.ndarray) -> None:
        """Pass through a jump, given its Jacobian by the point."""
        slope = slopes[:, self.layout.x]
        self.covariance = slope @ self.covariance @ slope.T

    def closed(self, segments: list[Segment], gain: np.ndarray) -> list[Segment]:
        """Turn an interval's responses into spreads, and carry the covariance to its end."""
        noise, states, error = self.compiled.stochastics, self.layout.states, self.covariance
        assert noise is not None and segments[-1].spread is not None
        start, command = segments[0].stretch.start, segments[0].stretch.first
        response = segments[-1].spread[-1, :states]
        sensed = np.zeros_like(error) if noise.measured_covariance else noise.measurement.at(start)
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
        self.covariance = arrival + (0 if segments[-1].diffusion is None else segments[-1].diffusion[-1])
        return [replace(one, spread=(one.spread * mask) @ factor) for one in segments]
