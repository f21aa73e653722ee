"""Nonlinear motion of a chaser relative to a target, in the target's own force model."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.astro import atmosphere, bodies, differential, fitting, gravity, osculating, shadow, validation
from ocpdsl.astro.axes import Attitude, Axes, radial_axes, rotate
from ocpdsl.astro.frames import EARTH_RATE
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
# Radians. If the Sun is always this far above the target's horizon, a chaser within about this share of the
# orbit's radius is never in shadow either, and the dynamics are shorter without it.
_ALWAYS_LIT = 0.2
# The error allowed in the Sun's direction and in the target's place, for lighting.
_LIGHTING = 1e-8

# Rows for each of some times, and the error allowed in each row or each entry.
_Sampled = dict[str, tuple[np.ndarray, np.ndarray]]


class RelativeMotion(Motion):
    """The motion of a chaser about `orbit`, written in `axes`, with nothing linearised.

    The target's path is fitted over `span`: an end time, or a (start, end) pair. It must cover the flight and
    any drift after it. `radiation` and `drag` are the chaser's Cr A / m and Cd A / m in m^2/kg, by default
    the target's.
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
        drag: float | None = None,
    ) -> None:
        super().__init__(orbit, axes, time_unit, length_unit)
        self._low, self._high = _interval(span)
        shown = f"{self._high:g}" if self._low == 0 else f"({self._low:g}, {self._high:g})"
        self._what = f"the {orbit._name} ephemeris (span={shown})"

        field = orbit._field
        self._attractions = field.attractions()
        self._radiation = (
            field.radiation if radiation is None else validation.not_negative("radiation", radiation)
        )
        self._extra_repulsion = bodies.SUNLIGHT * self._radiation - field.repulsion
        if self._extra_repulsion:
            self._attractions["sun"] = self._attractions.get("sun", 0.0) - self._extra_repulsion
        self._drag = field.drag if drag is None else validation.not_negative("drag", drag)
        self._has_air = bool(field.drag) or drag is not None and (drag > 0 or field.center == "earth")

        ends = np.array([self._low, self._high]) * self._seconds
        orbit._track.require_reach(ends)
        self._compare_with_table()
        path = orbit._track.nodes(*ends)
        if self._has_air and not field.drag:
            self._require_above_floor(path)
        self._has_shadow = bool(field.repulsion or self._extra_repulsion) and self._nears_shadow(path)
        self._function = self._build()

    def acceleration(self, time: Any, position: Any, velocity: Any, *, drag: Any = None) -> Any:
        """The rate of `velocity` in free flight: an expression for symbols, an array for numbers.

        `drag` replaces the chaser's Cd A / m here. It may be an expression, as of an uncertain state.
        """
        if drag is not None and not self._has_air:
            raise ModelError("This motion has no atmosphere. Give RelativeMotion the chaser's usual drag=.")
        drag = validation.column("drag", self._drag if drag is None else drag, 1)
        if not validation.is_symbolic(drag):
            validation.not_negative("drag", float(drag))
        return validation.evaluate(
            self._function, self._time(time), *validation.state(position, velocity), drag
        )

    def sun_direction(self, time: Any) -> Any:
        """The unit vector from the target to the Sun."""
        return validation.evaluate(self._lighting[0], self._time(time))

    def eclipse(self, time: Any, position: Any = (0, 0, 0)) -> Any:
        """The share of the Sun's disc that the central body hides from `position`: 0 in light, 1 in umbra."""
        share = validation.evaluate(
            self._lighting[1], self._time(time), validation.column("position", position, 3)
        )
        return share if validation.is_symbolic(share) else float(share[0])

    def relative_elements(self, time: Any, position: Any, velocity: Any) -> Any:
        """The osculating a (da, dlambda, dex, dey, dix, diy), as lengths. With da = 0 there is no drift."""
        return validation.evaluate(self._elements, self._time(time), *validation.state(position, velocity))

    def _time(self, time: Any) -> Any:
        time = validation.column("time", time, 1)
        if validation.is_symbolic(time):
            limit_time(time, self._low, self._high, self._what)
        elif not self._covers(float(time)):
            raise ModelError(
                f"Time {float(time):g} is outside {self._what}, which is never extrapolated. Widen the span."
            )
        return time

    def _covers(self, time: Any) -> Any:
        middle, width = (self._low + self._high) / 2, self._high - self._low
        return ca.fabs(time - middle) <= width * (0.5 + _SLACK)

    def _fit(
        self, sample: Callable[[np.ndarray, np.ndarray, Attitude], _Sampled], time: ca.SX
    ) -> dict[str, ca.SX]:
        """Each quantity that `sample` gives for the seconds, the target's states and the axes, at `time`."""
        sizes: dict[str, int] = {}

        def columns(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            seconds = times * self._seconds
            states = self._orbit._track(seconds)
            parts = sample(seconds, states, self._axes._attitude(self._orbit, self._seconds, seconds, states))
            sizes.update({name: rows.shape[1] for name, (rows, _) in parts.items()})
            errors = [np.broadcast_to(error.T, rows.T.shape).T for rows, error in parts.values()]
            return np.hstack([rows for rows, _ in parts.values()]), np.hstack(errors)

        fitted = iter(fitting.fit(columns, self._low, self._high, time))
        return {name: ca.vertcat(*(next(fitted) for _ in range(size))) for name, size in sizes.items()}

    def _within_span(self, name: str, arguments: list[ca.SX], value: ca.SX) -> ca.Function:
        value = value + ca.if_else(self._covers(arguments[0]), 0, math.nan)
        return ca.Function(name, arguments, [value], {"cse": True})

    def _build(self) -> ca.Function:
        time, position, velocity, drag = (
            ca.SX.sym("t"),
            ca.SX.sym("r", 3),
            ca.SX.sym("v", 3),
            ca.SX.sym("drag"),
        )
        fitted = self._fit(self._sample, time)
        target, pole, spin = fitted["target"], fitted["pole"], fitted["spin"]
        away = {name: target - fitted[name] for name in self._attractions}

        field, to_gm = self._orbit._field, self._seconds**2 / self._kilometres**3
        sources = [(field.gm * to_gm, target)]
        sources += [(gm * to_gm, away[name]) for name, gm in self._attractions.items()]
        total = gravity.difference(position, sources, field.oblateness * to_gm / self._kilometres**2, pole)
        radius = field.radius / self._kilometres
        if self._extra_repulsion or self._has_shadow:
            light, push = away["sun"], self._extra_repulsion
            if self._has_shadow:
                push += field.repulsion * differential.eclipse(target, light, radius, self._kilometres)
                push -= (field.repulsion + self._extra_repulsion) * differential.eclipse(
                    target + position, light + position, radius, self._kilometres
                )
            square = ca.sumsqr(light)
            total += push * to_gm / (square * ca.sqrt(square)) * light
        if self._has_air:
            ratio = differential.density_ratio(
                position, target, radius, fitted["vertical"], fitted["horizontal"]
            )
            wind = fitted["airspeed"]
            own = wind + velocity + ca.cross(spin - EARTH_RATE * self._seconds * pole, position)
            half_density = 0.5e3 * self._kilometres * ca.exp(fitted["vertical"][0])
            total -= half_density * (
                drag * ratio * ca.norm_2(own) * own - field.drag * ca.norm_2(wind) * wind
            )
        # Coriolis, centrifugal and Euler terms. CasADi drops those that are zero.
        total -= ca.cross(spin, 2 * velocity + ca.cross(spin, position)) + ca.cross(
            fitted["spin rate"], position
        )
        return self._within_span("relative_acceleration", [time, position, velocity, drag], total)

    def _sample(self, seconds: np.ndarray, states: np.ndarray, attitude: Attitude) -> _Sampled:
        """The vectors that depend on time alone, in the user's axes and units, and their allowed errors."""
        field, (rotation, spin, spin_rate) = self._orbit._field, attitude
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
        pole = rotation @ field.pole if field.oblateness or self._has_air else np.zeros_like(target)
        length, unit = self._kilometres, self._seconds
        vectors = {
            "target": (rotate(rotation, target) / length, _ACCURACY * radius / length),
            "pole": (pole, share(10 * abs(field.oblateness) / radius**5)),
            "spin": (spin * unit, _ACCURACY * np.sqrt(gradient) * unit),
            "spin rate": (spin_rate * unit**2, _ACCURACY * gradient * unit**2),
        }
        for name, place in places.items():
            vectors[name] = (
                rotate(rotation, place) / length,
                share(gradients[name]) * distances[name] / length,
            )
        if self._has_air:
            vertical, horizontal = differential.sample_air(field.air, field.radius, seconds, states)
            airspeed = rotate(rotation, field.air.airspeed(target, states[:, 3:])) * unit / length
            errors = differential.allowed_in_air(airspeed)
            vectors["vertical"] = vertical, errors[0]
            vectors["horizontal"] = rotate(rotation, horizontal), errors[1]
            vectors["airspeed"] = airspeed, errors[2]
        return vectors

    @functools.cached_property
    def _lighting(self) -> tuple[ca.Function, ca.Function]:
        """The Sun's direction, and the eclipse."""
        field, time, position = self._orbit._field, ca.SX.sym("t"), ca.SX.sym("r", 3)

        def sample(seconds: np.ndarray, states: np.ndarray, attitude: Attitude) -> _Sampled:
            vectors = {"target": states[:, :3], "light": states[:, :3] - field.locate("sun", seconds)}
            turned = {
                name: rotate(attitude.rotation, rows) / self._kilometres for name, rows in vectors.items()
            }
            return {name: (rows, _LIGHTING * np.linalg.norm(rows, axis=1)) for name, rows in turned.items()}

        target, light = self._fit(sample, time).values()
        radius = field.radius / self._kilometres
        hidden = differential.eclipse(target + position, light + position, radius, self._kilometres)
        return (
            self._within_span("sun_direction", [time], -light / ca.norm_2(light)),
            self._within_span("eclipse", [time, position], hidden),
        )

    @functools.cached_property
    def _elements(self) -> ca.Function:
        self._orbit.period()  # which refuses an orbit that is not close to an ellipse
        length, unit = self._kilometres, self._seconds

        def sample(seconds: np.ndarray, states: np.ndarray, attitude: Attitude) -> _Sampled:
            axes, accuracy = radial_axes(states), np.full(len(seconds), _ACCURACY)
            radius, speed = np.linalg.norm(states.reshape(-1, 2, 3), axis=2).T
            target = np.column_stack([radius, rotate(axes, states[:, 3:])[:, :2] * unit]) / length
            return {
                "turn": ((attitude.rotation @ axes.mT).reshape(-1, 9), accuracy),
                "spin": (attitude.spin * unit, accuracy * speed / radius * unit),
                "target": (
                    target,
                    _ACCURACY * np.column_stack([radius, speed * unit, speed * unit]) / length,
                ),
                "phase": (osculating.latitude_argument(axes, self._orbit._initial), accuracy),
            }

        time, position, velocity = ca.SX.sym("t"), ca.SX.sym("r", 3), ca.SX.sym("v", 3)
        turn, spin, target, phase = self._fit(sample, time).values()
        to_radial = ca.reshape(turn, 3, 3)  # CasADi fills by columns, which transposes it
        offset, rate = to_radial @ position, to_radial @ (velocity + ca.cross(spin, position))
        value = osculating.relative(offset, rate, target, phase, self._orbit._field.gm * unit**2 / length**3)
        return self._within_span("relative_elements", [time, position, velocity], value)

    def _nears_shadow(self, seconds: np.ndarray) -> bool:
        field, positions = self._orbit._field, self._orbit._track(seconds)[:, :3]
        return shadow.clearance(positions, field.locate("sun", seconds), field.radius).min() < _ALWAYS_LIT

    def _require_above_floor(self, seconds: np.ndarray) -> None:
        lowest = self._orbit._field.air.height(self._orbit._track(seconds)[:, :3]).min()
        if lowest < atmosphere.FLOOR:
            raise ModelError(
                f"Drag is modelled above {atmosphere.FLOOR:g} km, but {self._orbit._name} comes down to "
                f"{lowest:.0f} km. Check its state, or shorten the span."
            )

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
        return 0.0, validation.positive("span", span)
    if len(span) != 2 or validation.number("span", span[0]) >= validation.number("span", span[1]):
        raise ModelError(f"span must be an end time, or a (start, end) pair in that order, not {span!r}.")
    return float(span[0]), float(span[1])
