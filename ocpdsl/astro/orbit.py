"""The orbit of a target: a state, an epoch and the forces that carry it on."""

import math
import warnings
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from ocpdsl.astro import bodies, ccsds, validation
from ocpdsl.astro.epoch import Epoch
from ocpdsl.astro.forces import Field, Forces
from ocpdsl.astro.frames import Frame
from ocpdsl.astro.propagation import Track
from ocpdsl.astro.table import Table
from ocpdsl.model.errors import ModelError

# Beyond a fifth of the Hill radius, third bodies leave little meaning in a two-body period.
_KEPLERIAN_REACH = {"earth": 300e3, "moon": 12e3, "mars": 200e3}
# Seconds by which a time may miss the range of a file.
_ROUNDING = 1e-6


class Orbit:
    """A vehicle in free flight about the Earth, the Moon or Mars. Its epoch is time 0.

    `position` and `velocity` are in km and km/s, in ICRF axes. `epoch` is a date with its time system, such
    as "2028-11-20T00:37:02 TDB". The default `forces` are J2 and the third bodies near the centre.
    """

    def __init__(
        self,
        position: ArrayLike,
        velocity: ArrayLike,
        *,
        center: str,
        epoch: str | None = None,
        forces: Forces | None = None,
        name: str = "target",
    ) -> None:
        center = validation.one_of("The centre", center, bodies.CENTERS)
        forces = _all_forces(center) if forces is None else _require_forces(forces)
        if epoch is None and (forces.third_bodies or forces.radiation):
            raise ModelError(
                "Third bodies and radiation pressure depend on the date. Give the orbit an epoch, such as "
                "'2028-11-20T00:00:00 UTC', or leave them out with forces=astro.Forces(j2=True)."
            )
        self._initial = np.hstack(
            [validation.triple("position", position), validation.triple("velocity", velocity)]
        )
        if (radius := np.linalg.norm(self._initial[:3])) < bodies.RADIUS[center]:
            raise ModelError(
                f"The orbit starts {radius:g} km from the centre of {bodies.named(center)}, below its "
                "surface. Give distances in km from the centre, not as altitudes."
            )
        self._name, self._frame = str(name), Frame("ICRF")
        self._field = Field(forces, center, None if epoch is None else Epoch.parse(epoch))
        self._track = Track(self._field, self._initial)
        self._known_period: float | None = None
        # A file may narrow the times that can be used, and may say where the vehicle really is.
        self._limits = (-math.inf, math.inf, "")
        self._table: Table | None = None

    @staticmethod
    def from_elements(
        semi_major_axis: float,
        eccentricity: float = 0.0,
        *,
        inclination: float = 0.0,
        ascending_node: float = 0.0,
        argument_of_periapsis: float = 0.0,
        true_anomaly: float = 0.0,
        center: str = "earth",
        epoch: str | None = None,
        forces: Forces | None = None,
        name: str = "target",
    ) -> "Orbit":
        """An orbit from osculating elements, in km and radians. By default it is Keplerian: `Forces()`."""
        axis = validation.number("semi_major_axis", semi_major_axis)
        eccentricity = validation.not_negative("eccentricity", eccentricity)
        anomaly = validation.number("true_anomaly", true_anomaly)
        if not 0 <= validation.number("inclination", inclination) <= math.pi:
            raise ModelError(f"inclination must be from 0 to pi, not {inclination}. Convert it to radians.")
        parameter = axis * (1 - eccentricity**2)
        if parameter <= 0:
            raise ModelError(
                f"No conic has semi_major_axis={axis:g} and eccentricity={eccentricity:g}. The axis is "
                "positive for an eccentricity below 1, and negative for one above."
            )
        cosine, sine = math.cos(anomaly), math.sin(anomaly)
        if 1 + eccentricity * cosine <= 0:
            raise ModelError(f"true_anomaly={anomaly:g} is beyond the hyperbola's asymptote. Reduce it.")
        forces = Forces() if forces is None else _require_forces(forces)
        gm = forces.gm or bodies.GM[validation.one_of("The centre", center, bodies.CENTERS)]
        plane = (
            _turn(validation.number("ascending_node", ascending_node), 0, 1)
            @ _turn(inclination, 1, 2)
            @ _turn(validation.number("argument_of_periapsis", argument_of_periapsis), 0, 1)
        )[:, :2]
        position = plane @ [cosine, sine] * parameter / (1 + eccentricity * cosine)
        velocity = plane @ [-sine, eccentricity + cosine] * math.sqrt(gm / parameter)
        return Orbit(position, velocity, center=center, epoch=epoch, forces=forces, name=name)

    @staticmethod
    def from_ccsds(
        path: str | PathLike[str], *, epoch: str | None = None, forces: Forces | None = None
    ) -> "Orbit":
        """The orbit in a CCSDS OEM or OPM file, KVN or XML.

        Time 0 is `epoch`, by default the file's first usable one. The default `forces` are J2, the third
        bodies near the centre, and the radiation pressure and drag that an OPM's spacecraft parameters give.
        """
        message = ccsds.read(path)
        for note in message.warnings:
            warnings.warn(note, stacklevel=2)
        start = message.start if epoch is None else Epoch.parse(epoch).to(message.start.system)
        if forces is None:
            forces = _all_forces(message.center, message.radiation, message.drag)
        field = Field(_require_forces(forces), message.center, start)
        limits = message.limits(start)
        if not limits[0] - _ROUNDING <= 0 <= limits[1] + _ROUNDING:
            raise ModelError(f"The epoch {start} cannot be used, because {limits[2]}. Choose another.")
        table = Table(field, [segment.relative_to(start) for segment in message.segments])
        position, velocity = table(np.zeros(1)).reshape(2, 3)
        orbit = Orbit(
            position, velocity, center=message.center, epoch=str(start), forces=forces, name=message.name
        )
        orbit._frame, orbit._limits = message.frame, limits
        orbit._table = table if message.is_table else None
        return orbit

    @property
    def epoch(self) -> str | None:
        """The date of time 0, with its time system."""
        return None if self._field.epoch is None else str(self._field.epoch)

    def state(self, time: ArrayLike = 0.0, time_unit: str = "s") -> np.ndarray:
        """Inertial position and velocity about the centre, in km and km/s: one row for each time."""
        seconds = validation.numbers("time", time) * validation.seconds_in(time_unit)
        return self._states(seconds.ravel()).reshape(*seconds.shape, 6)

    def period(self, time_unit: str = "s") -> float:
        """The period of the osculating ellipse at the epoch. For `halo()`, the period of the halo."""
        return (self._known_period or self._osculating_period()) / validation.seconds_in(time_unit)

    def __repr__(self) -> str:
        when = f" at {self.epoch}" if self.epoch else ""
        return f"<Orbit of {self._name} about {bodies.named(self._field.center)}{when}>"

    def _osculating_period(self) -> float:
        radius, speed = np.linalg.norm(self._initial.reshape(2, 3), axis=1)
        inverse_axis = 2 / radius - speed**2 / self._field.gm
        if inverse_axis <= (1 / _KEPLERIAN_REACH[self._field.center] if self._field.third_bodies else 0):
            raise ModelError(
                f"The orbit of {self._name} is not close to an ellipse, so it has no period. "
                "Give times as plain numbers."
            )
        return 2 * math.pi / math.sqrt(self._field.gm * inverse_axis**3)

    def _states(self, seconds: np.ndarray) -> np.ndarray:
        low, high, reason = self._limits
        outside = seconds[(seconds < low - _ROUNDING) | (seconds > high + _ROUNDING)]
        if outside.size:
            worst = outside[np.abs(outside).argmax()]
            raise ModelError(
                f"The orbit of {self._name} is needed {worst:g} s from its epoch, but {reason}. "
                f"Keep to times from {low:g} s to {high:g} s."
            )
        return (self._table or self._track)(seconds)


def require_orbit(orbit: Orbit) -> Orbit:
    if not isinstance(orbit, Orbit):
        raise ModelError(
            f"orbit must be an astro.Orbit, such as astro.Orbit.from_elements(6778), not {orbit!r}."
        )
    return orbit


def gateway(forces: Forces | None = None) -> Orbit:
    """The Gateway at an apolune of NASA's 15-year reference orbit, 2028-11-20T00:37:02.4186 TDB.

    The default `forces` are the Moon with J2, the Earth, the Sun, and radiation pressure for Cr = 1.15,
    16 m^2 and 15000 kg.
    """
    if forces is None:
        forces = Forces(j2=True, third_bodies=("earth", "sun"), radiation=1.15 * 16 / 15000)
    # NASA's numbers, from the NAIF kernel receding_horiz_3189_1burnApo_DiffCorr_15yr.bsp.
    return Orbit(
        [10773.1988447435, 17326.941427964717, -68155.96047649129],
        [-0.06989533117694945, -0.01035026115169181, -0.013333804112362957],
        center="moon",
        epoch="2028-11-20T00:37:02.4185674 TDB",
        forces=forces,
        name="Gateway",
    )


def _all_forces(center: str, radiation: float = 0.0, drag: float = 0.0) -> Forces:
    return Forces(j2=True, third_bodies=bodies.NEIGHBOURS[center], radiation=radiation, drag=drag)


def _require_forces(forces: Forces) -> Forces:
    if not isinstance(forces, Forces):
        raise ModelError(f"forces must be an astro.Forces, such as Forces(j2=True), not {forces!r}.")
    return forces


def _turn(angle: float, first: int, second: int) -> np.ndarray:
    """The rotation that turns the axis `first` towards the axis `second`."""
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = math.cos(angle)
    matrix[second, first], matrix[first, second] = math.sin(angle), -math.sin(angle)
    return matrix
