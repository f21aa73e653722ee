"""The circular restricted three-body problem of the Earth and the Moon, and its 9:2 halo orbit."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocpdsl.astro import bodies, validation
from ocpdsl.astro.axes import Attitude, Axes, rotate
from ocpdsl.astro.forces import Field, Forces
from ocpdsl.astro.orbit import Orbit, require_orbit
from ocpdsl.astro.propagation import Track
from ocpdsl.model.errors import ModelError

_DISTANCE = 384400.0
_TOTAL_GM = bodies.GM["earth"] + bodies.GM["moon"]
_MASS_RATIO = bodies.GM["moon"] / _TOTAL_GM
_RATE = math.sqrt(_TOTAL_GM / _DISTANCE**3)
_SPIN = np.array([0.0, 0.0, _RATE])
# Nine revolutions in two mean synodic months.
_HALO_PERIOD = 2 / 9 * 29.530589 * 86400


class _CircularField(Field):
    """The Earth circles the Moon in the XY plane, and is on the -X axis at time 0."""

    def __init__(self) -> None:
        super().__init__(Forces(third_bodies=["earth"]), "moon", None)

    def locate(self, body: str, seconds: np.ndarray) -> np.ndarray:
        if body != "earth":
            raise ModelError(
                "The three-body model has no Sun, so neither SunLVLH axes nor radiation pressure. "
                "Use astro.gateway() in place of astro.halo()."
            )
        return -_DISTANCE * _synodic(seconds)[:, 0]

    def body_velocity(self, body: str, seconds: np.ndarray) -> np.ndarray:
        return np.cross(_SPIN, self.locate(body, seconds))


@dataclass(frozen=True)
class Synodic(Axes):
    """The three-body problem's rotating axes: X from the Earth to the Moon, Z normal to their orbit."""

    def _attitude(self, orbit: Orbit, unit: float, seconds: np.ndarray, states: np.ndarray) -> Attitude:
        _require_circular(orbit, "Synodic()")
        return Attitude(_synodic(seconds), np.tile(_SPIN, (len(seconds), 1)), np.zeros((len(seconds), 3)))


class ThreeBody:
    """Absolute motion in the Earth-Moon three-body problem, in `Synodic` axes about the barycentre.

    A unit left as None is the problem's own: the distance between the bodies, and 1 / their angular rate.
    """

    def __init__(self, *, time_unit: str | None = None, length_unit: str | None = None) -> None:
        self._seconds = 1 / _RATE if time_unit is None else validation.seconds_in(time_unit)
        self._kilometres = _DISTANCE if length_unit is None else validation.kilometres_in(length_unit)
        rate, distance = _RATE * self._seconds, _DISTANCE / self._kilometres

        position, velocity = ca.SX.sym("r", 3), ca.SX.sym("v", 3)
        potential = ca.sumsqr(position[:2]) / 2
        total = ca.vertcat(position[:2], 0)
        for share, place in (1 - _MASS_RATIO, -_MASS_RATIO), (_MASS_RATIO, 1 - _MASS_RATIO):
            away = position - ca.DM([place * distance, 0, 0])
            square = ca.sumsqr(away)
            well = share * distance**3 / ca.sqrt(square)
            potential += well
            total -= well / square * away
        total = rate**2 * total + 2 * rate * ca.vertcat(velocity[1], -velocity[0], 0)
        jacobi = 2 * rate**2 * potential - ca.sumsqr(velocity)
        self._acceleration = ca.Function("three_body", [position, velocity], [total])
        self._jacobi = ca.Function("jacobi", [position, velocity], [jacobi])

    def acceleration(self, time: Any, position: Any, velocity: Any) -> Any:
        """The rate of `velocity` in free flight. `time` is unused, so that models can replace each other."""
        return validation.evaluate(self._acceleration, *validation.state(position, velocity))

    def jacobi(self, position: Any, velocity: Any) -> Any:
        """The Jacobi constant, which free flight conserves."""
        value = self._jacobi(*validation.state(position, velocity))
        return value if validation.is_symbolic(value) else float(value)

    def state(self, orbit: Orbit, time: ArrayLike = 0.0) -> np.ndarray:
        """Position and velocity on `halo()` in this model's axes and units: one row for each time."""
        _require_circular(require_orbit(orbit), "ThreeBody.state")
        seconds = validation.numbers("time", time).ravel() * self._seconds
        inertial, rotation = orbit._states(seconds), _synodic(seconds)
        position = rotate(rotation, inertial[:, :3])
        velocity = rotate(rotation, inertial[:, 3:]) - np.cross(_SPIN, position)
        position[:, 0] += (1 - _MASS_RATIO) * _DISTANCE
        return (np.hstack([position, velocity * self._seconds]) / self._kilometres).reshape(
            *np.shape(time), 6
        )


def halo(phase: float = 0.0) -> Orbit:
    """The southern L2 halo orbit of the three-body problem that makes 9 revolutions in 2 synodic months.

    Time 0 is `phase` of a revolution after apolune, so 0.5 is perilune.
    """
    field = _CircularField()
    seconds = np.array([((validation.number("phase", phase) + 0.5) % 1 - 0.5) * _HALO_PERIOD])
    state = Track(field, _apolune())(seconds).reshape(2, 3) @ _synodic(seconds)[0].T
    orbit = Orbit(*state, center="moon", forces=Forces(), name="halo")
    orbit._field, orbit._track, orbit._known_period = field, Track(field, state.ravel()), _HALO_PERIOD
    return orbit


@functools.cache
def _apolune() -> np.ndarray:
    """The inertial state that crosses the XZ plane at right angles again half a period later.

    By the mirror symmetry of the problem, that closes the orbit. Broyden's method solves for x, z and vy.
    """
    field, half = _CircularField(), np.array([_HALO_PERIOD / 2])
    scale = _DISTANCE * np.array([1, 1, _RATE])

    def start(unknowns: np.ndarray) -> np.ndarray:
        x, z, speed = unknowns * scale
        return np.array([x, 0, z, 0, speed + _RATE * x, 0])

    def miss(unknowns: np.ndarray) -> np.ndarray:
        position, velocity = Track(field, start(unknowns))(half).reshape(2, 3) @ _synodic(half)[0].T
        velocity = velocity - np.cross(_SPIN, position)
        return np.array([position[1], velocity[0] / _RATE, velocity[2] / _RATE]) / _DISTANCE

    unknowns = np.array([0.034179, -0.182101, -0.103271])
    error = miss(unknowns)
    slope = np.column_stack([(miss(unknowns + 1e-8 * nudge) - error) / 1e-8 for nudge in np.eye(3)])
    for _ in range(10):
        step = -np.linalg.solve(slope, error)
        unknowns = unknowns + step
        if np.abs(step).max() < 1e-12:
            return start(unknowns)
        error = miss(unknowns)
        slope += np.outer(error, step) / (step @ step)
    raise RuntimeError("The correction of the halo orbit did not converge.")


def _synodic(seconds: np.ndarray) -> np.ndarray:
    cosine, sine, zero = np.cos(_RATE * seconds), np.sin(_RATE * seconds), np.zeros(len(seconds))
    return np.array([[cosine, sine, zero], [-sine, cosine, zero], [zero, zero, zero + 1]]).transpose(2, 0, 1)


def _require_circular(orbit: Orbit, user: str) -> None:
    if not isinstance(orbit._field, _CircularField):
        raise ModelError(f"{user} belongs to the three-body model, but {orbit!r} does not. Use astro.halo().")
