"""Nonlinear motion of a chaser relative to a target, in the target's own force model."""

import math
import warnings
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.astro import bodies, checks, fitting, gravity
from ocpdsl.astro.axes import Axes, rotate
from ocpdsl.astro.motion import Motion
from ocpdsl.astro.orbit import Orbit
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import limit_time

# Each fitted quantity may change the acceleration by about this share of the gravity gradient's part.
_ACCURACY = 1e-10
# However weak a force, its own direction and distance are kept to this.
_COARSEST = 1e-6
# The share of the span by which a time may miss it. IPOPT relaxes a bound on a free time by 1e-8.
_SLACK = 1e-7


class RelativeMotion(Motion):
    """The motion of a chaser about `orbit`, written in `axes`, with nothing linearised.

    The target's path is fitted over `span`: an end time, or a (start, end) pair. It must cover the flight and
    any drift after it. `radiation` is the chaser's Cr A / m in m^2/kg, by default the target's.
    """

    def __init__(
        self,
        orbit: Orbit,
        axes: Axes,
        *,
        span: float | tuple[float, float],
        time_unit: str = "s",
        length_unit: str = "km",
        radiation: float | None = None,
    ) -> None:
        super().__init__(orbit, axes, time_unit, length_unit)
        self._low, self._high = _interval(span)
        shown = f"{self._high:g}" if self._low == 0 else f"({self._low:g}, {self._high:g})"
        self._what = f"the {orbit._name} ephemeris (span={shown})"

        field = orbit._field
        self._attractions = field.attractions()
        self._extra_repulsion = 0.0
        if radiation is not None:
            self._extra_repulsion = (
                bodies.SUNLIGHT * checks.not_negative("radiation", radiation) - field.repulsion
            )
        if self._extra_repulsion:
            self._attractions["sun"] = self._attractions.get("sun", 0.0) - self._extra_repulsion
        self._compare_with_table()
        self._function = self._build()

    def acceleration(self, time: Any, position: Any, velocity: Any) -> Any:
        """The rate of `velocity` in free flight: an expression for symbols, an array for numbers."""
        time = checks.column("time", time, 1)
        if checks.is_symbolic(time):
            limit_time(time, self._low, self._high, self._what)
        elif not self._covers(float(time)):
            raise ModelError(
                f"Time {float(time):g} is outside {self._what}, which is never extrapolated. Widen the span."
            )
        state = checks.column("position", position, 3), checks.column("velocity", velocity, 3)
        return checks.evaluate(self._function, time, *state)

    def _covers(self, time: Any) -> Any:
        middle, width = (self._low + self._high) / 2, self._high - self._low
        return ca.fabs(time - middle) <= width * (0.5 + _SLACK)

    def _build(self) -> ca.Function:
        time, position, velocity = ca.SX.sym("t"), ca.SX.sym("r", 3), ca.SX.sym("v", 3)
        fitted = ca.vertcat(*fitting.fit(self._sample, self._low, self._high, time))
        target, pole, spin, spin_rate, *places = ca.vertsplit(fitted, 3)
        away = {name: target - place for name, place in zip(self._attractions, places, strict=True)}

        field, to_gm = self._orbit._field, self._seconds**2 / self._kilometres**3
        sources = [(field.gm * to_gm, target)]
        sources += [(gm * to_gm, away[name]) for name, gm in self._attractions.items()]
        total = gravity.difference(position, sources, field.oblateness * to_gm / self._kilometres**2, pole)
        if self._extra_repulsion:
            square = ca.sumsqr(away["sun"])
            total += self._extra_repulsion * to_gm / (square * ca.sqrt(square)) * away["sun"]
        # Coriolis, centrifugal and Euler terms. CasADi drops those that are zero.
        total -= ca.cross(spin, 2 * velocity + ca.cross(spin, position)) + ca.cross(spin_rate, position)
        total += ca.if_else(self._covers(time), 0, math.nan)
        return ca.Function("relative_acceleration", [time, position, velocity], [total], {"cse": True})

    def _sample(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that depend on time alone, in the user's axes and units, and their allowed errors."""
        field, seconds = self._orbit._field, times * self._seconds
        states = self._orbit._track(seconds)
        rotation, spin, spin_rate = self._axes._attitude(self._orbit, self._seconds, seconds, states)
        target = states[:, :3]
        places = {name: field.locate(name, seconds) for name in self._attractions}
        distances = {name: np.linalg.norm(place - target, axis=1) for name, place in places.items()}
        gradients = {name: abs(gm) / distances[name] ** 3 for name, gm in self._attractions.items()}
        radius = np.linalg.norm(target, axis=1)
        gradient = field.gm / radius**3 + sum(gradients.values())

        def share(part: np.ndarray) -> np.ndarray:
            return _ACCURACY / np.maximum(part / gradient, _ACCURACY / _COARSEST)

        if self._extra_repulsion:  # That push remains at zero separation, where nothing else does.
            gradients["sun"] = gradient
        pole = rotation @ field.pole if field.oblateness else np.zeros_like(target)
        length, unit = self._kilometres, self._seconds
        vectors = [
            (rotate(rotation, target) / length, _ACCURACY * radius / length),
            (pole, share(10 * abs(field.oblateness) / radius**5)),
            (spin * unit, _ACCURACY * np.sqrt(gradient) * unit),
            (spin_rate * unit**2, _ACCURACY * gradient * unit**2),
        ]
        for name, place in places.items():
            vectors.append(
                (rotate(rotation, place) / length, share(gradients[name]) * distances[name] / length)
            )
        values, allowed = zip(*vectors, strict=True)
        return np.hstack(values), np.column_stack(allowed).repeat(3, axis=1)

    def _compare_with_table(self) -> None:
        """The dynamics follow the smooth, propagated target. Say so if its file puts it elsewhere."""
        seconds = np.linspace(self._low, self._high, 17) * self._seconds
        stated = self._orbit._states(seconds)[:, :3]
        gaps = np.linalg.norm(stated - self._orbit._track(seconds)[:, :3], axis=1)
        if (gaps > 1e-3 * np.linalg.norm(stated, axis=1)).any():
            warnings.warn(
                f"The forces carry {self._orbit._name} up to {gaps.max():.3g} km from the path in its file, "
                "which may hold a manoeuvre or other forces. Shorten the span or set forces=.",
                stacklevel=3,
            )


def _interval(span: Any) -> tuple[float, float]:
    if not isinstance(span, list | tuple):
        return 0.0, checks.positive("span", span)
    if len(span) != 2 or checks.number("span", span[0]) >= checks.number("span", span[1]):
        raise ModelError(f"span must be an end time, or a (start, end) pair in that order, not {span!r}.")
    return float(span[0]), float(span[1])
