"""What all models of relative motion share: a target, axes, units, and the way to inertial states."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ocpdsl.astro import validation
from ocpdsl.astro.axes import Attitude, Axes, rotate, rotate_back
from ocpdsl.astro.orbit import Orbit, require_orbit
from ocpdsl.model.errors import ModelError


class Motion(ABC):
    def __init__(self, orbit: Orbit, axes: Axes, time_unit: str, length_unit: str) -> None:
        if not isinstance(axes, Axes):
            raise ModelError(f"axes must be such as astro.RTN() or astro.SunLVLH(at=48), not {axes!r}.")
        self._orbit, self._axes = require_orbit(orbit), axes
        self._seconds, self._kilometres = (
            validation.seconds_in(time_unit),
            validation.kilometres_in(length_unit),
        )
        self._radiation = self._drag = 0.0  # the chaser's, in m^2/kg

    @abstractmethod
    def acceleration(self, time: Any, position: Any, velocity: Any) -> Any:
        """The rate of `velocity` in free flight."""

    def to_inertial(self, time: ArrayLike, position: ArrayLike, velocity: ArrayLike) -> np.ndarray:
        """The chaser's state about the centre, as `Orbit.state` gives the target's: one row for each time."""
        target, (rotation, spin, _) = self._target(time)
        offset = _rows("position", position, len(target), 3) * self._kilometres
        rate = _rows("velocity", velocity, len(target), 3) * self._kilometres / self._seconds
        relative = [rotate_back(rotation, offset), rotate_back(rotation, rate + np.cross(spin, offset))]
        return (target + np.hstack(relative)).reshape(*np.shape(time), 6)

    def from_inertial(self, time: ArrayLike, state: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The relative position and velocity of a chaser with that state: the inverse of `to_inertial`."""
        target, (rotation, spin, _) = self._target(time)
        relative = (_rows("state", state, len(target), 6) - target) / self._kilometres
        offset = rotate(rotation, relative[:, :3])
        rate = (rotate(rotation, relative[:, 3:]) - np.cross(spin, offset)) * self._seconds
        return offset.reshape(*np.shape(time), 3), rate.reshape(*np.shape(time), 3)

    def _target(self, time: ArrayLike) -> tuple[np.ndarray, Attitude]:
        seconds = validation.numbers("time", time).ravel() * self._seconds
        states = self._orbit._states(seconds)
        return states, self._axes._attitude(self._orbit, self._seconds, seconds, states)


def _rows(name: str, value: ArrayLike, count: int, size: int) -> np.ndarray:
    array = validation.numbers(name, value)
    if array.shape[-1:] != (size,) or array.size != count * size:
        raise ModelError(
            f"{name} must have {size} entries for each of {count} times, not shape {array.shape}."
        )
    return array.reshape(count, size)
