"""Carry the closed-loop covariance from node to node. Complex arrays carry derivatives through."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.noise import Stochastics, actuation_covariance, divided
from ocpdsl.dispersion.feedback import Transition


@dataclass(frozen=True)
class Moments:
    """Covariances in each interval."""

    joints: np.ndarray  # of the error e at its start, the correction c, and any rise of c over it
    estimates: np.ndarray  # of the part of e that the measurements have shown; without a filter, of e itself
    actuation: np.ndarray  # the part of the joint that is actuation error


def propagate(noise: Stochastics, transitions: list[Transition], gains: np.ndarray, end: complex) -> Moments:
    """With a Kalman filter, the estimate and its error are independent, so each has its own recursion."""
    states, controls = gains.shape[2], gains.shape[1]
    width, error = transitions[0].response.shape[1], noise.initial.at(transitions[0].time)
    kind = np.result_type(gains, end, *(one.response for one in transitions))
    joints, actuation = np.zeros((2, len(transitions), width, width), kind)
    estimates, estimate, unknown = np.zeros((len(transitions), states, states), kind), 0 * error, error
    if noise.measured_covariance:
        error = error + transitions[0].sensor_noise
    for k, (one, gain, joint) in enumerate(zip(transitions, gains, joints, strict=True)):
        # Feedback does not damp what rounding leaves unsymmetric, and that can grow tenfold in an interval.
        error, estimate, unknown = ((matrix + matrix.T) / 2 for matrix in (error, estimate, unknown))
        if noise.filtered:
            shown, unknown = _measured(unknown, one)
            estimate = sensed = estimate + shown
        else:
            estimate, sensed = error, error if noise.measured_covariance else error + one.sensor_noise
        commanded = gain @ sensed @ gain.T
        actuation[k, states:, states:] = actuation_covariance(
            noise, one.time, one.command, one.rise, commanded
        )[: width - states, : width - states]
        c = slice(states, states + controls)
        joint[:states, :states], joint[c, c], joint[c, :states] = error, commanded, gain @ estimate
        joint[:states, c], estimates[k] = joint[c, :states].T, estimate
        joint += actuation[k]
        if noise.measured_covariance:
            error = _as_published(noise, one, joint, transitions[k + 1].time if k + 1 < len(gains) else end)
            continue
        response, added = one.onward, one.jump @ one.diffusion @ one.jump.T
        if noise.filtered:
            carry, closed = response[:, :states], response[:, :states] + response[:, c] @ gain
            unknown = carry @ unknown @ carry.T + response @ actuation[k] @ response.T + added
            estimate = closed @ estimate @ closed.T
            error = estimate + unknown
        else:
            error = response @ joint @ response.T + added
    return Moments(joints, estimates, actuation)


def _measured(unknown: np.ndarray, one: Transition) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of what a Kalman update shows of the error of knowledge, and of what it leaves."""
    innovation = one.sensing @ unknown @ one.sensing.T + one.sensor_noise
    gain = divided(unknown @ one.sensing.T, innovation)
    left = np.eye(len(unknown)) - gain @ one.sensing
    return gain @ innovation @ gain.T, left @ unknown @ left.T + gain @ one.sensor_noise @ gain.T


def _as_published(noise: Stochastics, one: Transition, joint: np.ndarray, end: complex) -> np.ndarray:
    """The paper's recursion. The joint gets the value at the interval's end, carried back to its start."""
    states = len(one.A)
    error = one.response @ joint @ one.response.T + one.A @ one.sensor_noise @ one.A.T
    error, back = error + noise.measurement.at(end), np.linalg.inv(one.A)
    joint[:states, :states], joint[:states, states:], joint[states:, :states] = back @ error @ back.T, 0, 0
    return one.jump @ (error + one.diffusion) @ one.jump.T
