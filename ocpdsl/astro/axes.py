"""The axes in which relative states are written. Their origin is always the target."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocpdsl.astro import validation
from ocpdsl.astro.orbit import Orbit
from ocpdsl.model.errors import ModelError


class Attitude(NamedTuple):
    """Axes at several times. The rates are per second, and written in the axes themselves."""

    rotation: np.ndarray  # Its rows are the axes, so it takes inertial components to theirs.
    spin: np.ndarray
    spin_rate: np.ndarray


class Axes(ABC):
    @abstractmethod
    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        """The axes at times when the target has `states`. `unit` is the seconds in the user's time unit."""


@dataclass(frozen=True)
class Inertial(Axes):
    """The orbit's own inertial axes."""

    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        return _fixed(np.eye(3), len(seconds))


@dataclass(frozen=True)
class SunLVLH(Axes):
    """Non-rotating axes, fixed at the time `at`.

    +Z points from the target to the Sun, Y along Z x (the target's velocity relative to the Sun), X = Y x Z.
    """

    at: float = 0.0

    def __post_init__(self) -> None:
        validation.number("at", self.at)

    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        field, instant = orbit._field, np.array([self.at * unit])
        state = orbit._states(instant)
        z = _unit(field.locate("sun", instant) - state[:, :3])
        y = _unit(np.cross(z, state[:, 3:] - field.body_velocity("sun", instant)))
        return _fixed(np.vstack([np.cross(y, z), y, z]), len(seconds))


@dataclass(frozen=True)
class RTN(Axes):
    """Rotating axes: X radially outwards, Z along the angular momentum, Y = Z x X, roughly forwards."""

    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        position, velocity = states[:, :3], states[:, 3:]
        rotation = radial_axes(states)
        radius = np.linalg.norm(position, axis=1)
        climb, forward, _ = rotate(rotation, velocity).T

        # Only the perturbation tilts the plane or changes the angular momentum.
        perturbation, rate = orbit._field.perturbation_and_rate(seconds, states)
        _, along, normal = rotate(rotation, perturbation).T
        jerk = rotate(rotation, rate)[:, 2]

        roll, yaw, zero = normal / forward, forward / radius, np.zeros(len(seconds))
        roll_rate = (jerk + climb * normal / radius - 2 * roll * along) / forward
        yaw_rate = (along - 2 * climb * yaw) / radius
        return Attitude(
            rotation, np.column_stack([roll, zero, yaw]), np.column_stack([roll_rate, zero, yaw_rate])
        )


@dataclass(frozen=True)
class LVLH(Axes):
    """Rotating axes: Z towards the centre (R-bar), Y against the angular momentum, X forwards (V-bar)."""

    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        rotation, spin, spin_rate = RTN()._attitude(orbit, unit, seconds, states)
        return Attitude(LVLH_FROM_RTN @ rotation, spin @ LVLH_FROM_RTN.T, spin_rate @ LVLH_FROM_RTN.T)


LVLH_FROM_RTN = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, -1.0], [-1.0, 0.0, 0.0]])


def radial_axes(states: np.ndarray) -> np.ndarray:
    """The rotation from inertial axes to the RTN axes of each state."""
    momentum = np.cross(states[:, :3], states[:, 3:])
    if not momentum.any(axis=1).all():
        raise ModelError("The orbit is a straight fall, so it has no RTN or LVLH axes. Use astro.Inertial().")
    radial, normal = _unit(states[:, :3]), _unit(momentum)
    return np.stack([radial, np.cross(normal, radial), normal], axis=1)


def rotate(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", rotations, vectors)


def rotate_back(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nji,nj->ni", rotations, vectors)


def _fixed(rotation: np.ndarray, count: int) -> Attitude:
    return Attitude(np.broadcast_to(rotation, (count, 3, 3)), np.zeros((count, 3)), np.zeros((count, 3)))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
