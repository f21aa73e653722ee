"""A solved plan as CCSDS messages: the chaser's ephemeris (OEM), or its first state and manoeuvres (OPM)."""

import datetime
import math
import warnings
from os import PathLike
from typing import Any

import numpy as np

from ocpdsl.astro import ccsds, validation
from ocpdsl.astro.axes import LVLH, RTN, radial_axes, rotate, rotate_back
from ocpdsl.astro.ccsds_syntax import STATE_KEYS
from ocpdsl.astro.motion import Motion
from ocpdsl.astro.propagation import Track
from ocpdsl.model.errors import ModelError

_STANDARD_GRAVITY = 9.80665e-3
_UNVERIFIED = "NOT VERIFIED: the solve that gave this plan did not succeed. Do not fly it."
_DEGREE = 7
_MOST_ROWS = 10**6


def write_oem(
    path: str | PathLike[str],
    solution: Any,
    motion: Motion,
    position: Any,
    velocity: Any,
    *,
    step: float | None = None,
    name: str = "chaser",
) -> None:
    """Write the chaser's inertial states as an OEM: XML if `path` ends in .xml, and otherwise KVN.

    `position` and `velocity` are the relative states that `motion` moves. `step` is the longest time between
    rows, by default one minute. Segments end where burns start and stop, so that no reader interpolates
    across a kink.
    """
    plan = _Plan(solution, motion, position, velocity, name)
    step = 60 / motion._seconds if step is None else validation.positive("step", step)
    if (plan.end - plan.start) / step > _MOST_ROWS:
        raise ModelError(f"step={step:g} would write more than {_MOST_ROWS} rows. Use a longer one.")

    edges = [plan.start]
    for edge in sorted(time for burn in plan.burns for time in (burn.time, burn.time + burn.duration)):
        if edges[-1] + 4 * plan.instant < edge < plan.end - 4 * plan.instant:
            edges.append(edge)
    lines = plan.header("OEM")
    for start, end in zip(edges, [*edges[1:], plan.end], strict=True):
        times = np.linspace(start, end, max(math.ceil((end - start) / step - 1e-9), _DEGREE) + 1)
        places, speeds = plan.relative(times)
        speeds[0], speeds[-1] = plan.velocity_beside(start, 1), plan.velocity_beside(end, -1)
        lines += _segment(plan, times, motion.to_inertial(times, places, speeds))
    # An impulse at the very end leaves one more state. A reader needs rows to interpolate it, so it is
    # followed by a second of free flight for each, which is marked as not for use.
    last = np.array([plan.end])
    places, speeds = plan.relative(last)
    if plan.impulses(plan.end) and (speeds != plan.velocity_beside(plan.end, -1)).any():
        seconds = plan.end * motion._seconds + np.arange(_DEGREE + 1)
        coast = Track(motion._orbit._field, motion.to_inertial(last, places, speeds)[0], seconds[0])
        usable = [f"USEABLE_{side}_TIME = {plan.date(plan.end)}" for side in ("START", "STOP")]
        lines += _segment(plan, plan.end + np.arange(_DEGREE + 1) / motion._seconds, coast(seconds), *usable)
    plan.save(path, lines)


def write_opm(
    path: str | PathLike[str],
    solution: Any,
    motion: Motion,
    position: Any,
    velocity: Any,
    *,
    mass: float,
    specific_impulse: float,
    control: str | None = None,
    name: str = "chaser",
) -> None:
    """Write the chaser's first state and its burns as an OPM: XML if `path` ends in .xml, and otherwise KVN.

    `mass` (kg) and `specific_impulse` (s) give the propellant that the standard asks of each manoeuvre.
    `control` names the control that is the chaser's acceleration, if there are several.
    """
    plan = _Plan(solution, motion, position, velocity, name)
    mass = validation.positive("mass", mass)
    exhaust = _STANDARD_GRAVITY * validation.positive("specific_impulse", specific_impulse)
    control = _thrust(solution, control)
    burns = [burn for burn in plan.burns if burn.control == control]
    if solution.ok:
        _check_accelerations(plan, burns)

    first = sum(np.ravel(burn.total) for burn in plan.impulses(plan.start) if burn.control == control)
    speed = plan.velocity_beside(plan.start, 1) - first
    state = motion.to_inertial(plan.start, plan.relative([plan.start])[0], speed)
    lines = [*plan.header("OPM"), *plan.metadata(), "", f"EPOCH = {plan.date(plan.start)}"]
    for key, value in zip(STATE_KEYS, plan.in_frame([plan.start], state[None])[0], strict=True):
        lines.append(f"{key} = {value:.15e} [{'km/s' if 'DOT' in key else 'km'}]")
    lines += ["", f"MASS = {mass:.15g} [kg]"]
    # Only the product of an area and its coefficient is known, so the coefficients are customary ones.
    for force, ratio, coefficient in ("SOLAR_RAD", motion._radiation, 1.0), ("DRAG", motion._drag, 2.2):
        if ratio:
            area = ratio * mass / coefficient
            lines += [f"{force}_AREA = {area:.15g} [m**2]", f"{force}_COEFF = {coefficient}"]
    for burn in burns:
        frame, change = _manoeuvre(plan, burn)
        spent = mass * math.expm1(-float(np.linalg.norm(change)) / exhaust)
        mass += spent
        lines += [
            "",
            f"MAN_EPOCH_IGNITION = {plan.date(burn.time)}",
            f"MAN_DURATION = {burn.duration * motion._seconds:.15g} [s]",
            f"MAN_DELTA_MASS = {spent:.9e} [kg]",
            f"MAN_REF_FRAME = {frame}",
            *(f"MAN_DV_{axis} = {value:.15e} [km/s]" for axis, value in enumerate(change, start=1)),
        ]
    plan.save(path, lines)


class _Plan:
    """A solution, seen as the flight of a chaser."""

    def __init__(self, solution: Any, motion: Motion, position: Any, velocity: Any, name: str) -> None:
        if not all(hasattr(solution, part) for part in ("times", "value", "ok", "burns")):
            raise ModelError(f"solution must be the result of problem.solve(), not {solution!r}.")
        if not isinstance(motion, Motion):
            raise ModelError(
                f"motion must be the plan's RelativeMotion or ClohessyWiltshire, not {motion!r}."
            )
        if motion._orbit._field.epoch is None:
            raise ModelError(
                f"A CCSDS file needs dates, but {motion._orbit!r} has no epoch. Use an orbit with one."
            )
        if not (isinstance(name, str) and name.strip() and name.isascii() and name.isprintable()):
            raise ModelError(f"name must be one line of printable ASCII, as the standard asks, not {name!r}.")
        self.solution, self.motion, self._name = solution, motion, name.strip()
        self._epoch, self._expressions = motion._orbit._field.epoch, (position, velocity)
        self.start, self.end = float(solution.times[0]), float(solution.times[-1])
        self.burns = _significant([burn for burn in solution.burns if np.size(burn.total) == 3])
        # Long enough to be on one side of an impulse, and too short for anything else to happen.
        self.instant = 1e-9 * max(abs(self.start), abs(self.end))

    def relative(self, times: Any) -> list[np.ndarray]:
        values = [np.array(self.solution.value(part, np.asarray(times)), float) for part in self._expressions]
        for label, value in zip(("position", "velocity"), values, strict=True):
            if value.size != 3 * len(times):
                raise ModelError(f"{label} must have 3 entries, but has {value.size // len(times)}.")
        return [value.reshape(-1, 3) for value in values]

    def impulses(self, time: float) -> list[Any]:
        return [burn for burn in self.burns if not burn.duration and abs(burn.time - time) <= self.instant]

    def velocity_beside(self, time: float, side: int) -> np.ndarray:
        """The relative velocity just before `time` (side -1) or just after it (side 1)."""
        if not self.impulses(time):
            return self.relative([time])[1][0]
        # Extrapolation cancels what the acceleration does in those instants.
        near, far = self.relative(time + side * self.instant * np.array([1, 2]))[1]
        return 2 * near - far

    def date(self, time: float) -> str:
        return self._epoch.after(time * self.motion._seconds).date()

    def in_frame(self, times: Any, states: np.ndarray) -> np.ndarray:
        """In the frame of the target's file, so that what was assumed in reading it cancels."""
        frame = self.motion._orbit._frame
        if frame.is_inertial:
            return states
        return frame.from_icrf([self._epoch.after(time * self.motion._seconds) for time in times], states)

    def header(self, kind: str) -> list[str]:
        return [
            f"CCSDS_{kind}_VERS = 3.0",
            *([] if self.solution.ok else [f"COMMENT {_UNVERIFIED}"]),
            f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
            "ORIGINATOR = ocpdsl",
            # Readers drop comments, so the mark is also in a field.
            *([] if self.solution.ok else ["MESSAGE_ID = NOT VERIFIED"]),
            "",
        ]

    def metadata(self) -> list[str]:
        orbit, frame = self.motion._orbit, self.motion._orbit._frame
        return [
            f"OBJECT_NAME = {self._name}",
            "OBJECT_ID = UNKNOWN",
            f"CENTER_NAME = {orbit._field.center.upper()}",
            f"REF_FRAME = {frame.name}",
            *([f"REF_FRAME_EPOCH = {frame.epoch.date()}"] if frame.is_of_date and frame.epoch else []),
            f"TIME_SYSTEM = {self._epoch.system}",
        ]

    def save(self, path: str | PathLike[str], lines: list[str]) -> None:
        ccsds.write(path, lines)
        if not self.solution.ok:
            warnings.warn(f"The plan is not verified, and {path} is marked so.", stacklevel=3)


def _segment(plan: _Plan, times: np.ndarray, states: np.ndarray, *usable: str) -> list[str]:
    dates = [plan.date(time) for time in times]
    interpolation = ["INTERPOLATION = LAGRANGE", f"INTERPOLATION_DEGREE = {_DEGREE}"]
    rows = [
        date + "".join(f" {value: .15e}" for value in state)
        for date, state in zip(dates, plan.in_frame(times, states), strict=True)
    ]
    span = [f"START_TIME = {dates[0]}", *usable, f"STOP_TIME = {dates[-1]}"]
    return ["META_START", *plan.metadata(), *span, *interpolation, "META_STOP", "", *rows, ""]


def _significant(burns: list[Any]) -> list[Any]:
    """The burns in order of time, without those that are only a solver's way of writing zero."""
    largest: dict[str, float] = {}
    for burn in burns:
        largest[burn.control] = max(largest.get(burn.control, 0.0), math.hypot(*np.ravel(burn.total)))
    kept = [burn for burn in burns if np.linalg.norm(burn.total) > 1e-7 * largest[burn.control]]
    return sorted(kept, key=lambda burn: burn.time)


def _thrust(solution: Any, control: str | None) -> str:
    """The name of the control whose burns are the manoeuvres."""
    names = sorted({burn.control for burn in solution.burns if np.size(burn.total) == 3})
    if not names:
        raise ModelError(
            "An OPM needs a control of size 3 that is held by Impulse, Pulse or ZeroOrderHold, and the plan "
            "has none. Change the hold, or use write_oem."
        )
    if control is None and len(names) == 1:
        control = names[0]
    if not isinstance(control, str) or control not in names:
        raise ModelError(
            f"control must name the chaser's acceleration, not {control!r}. Choose from {names}."
        )
    return control


def _quadrature(burn: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times within a burn, and weights that sum to 1."""
    points, weights = np.polynomial.legendre.leggauss(8)
    return burn.time + burn.duration * (points + 1) / 2, weights / 2


def _check_accelerations(plan: _Plan, burns: list[Any]) -> None:
    """Refuse a control that is a force, or in other units or axes: its delta-v would be wrong."""
    inner = [burn for burn in burns if burn.duration or plan.start < burn.time < plan.end - 2 * plan.instant]
    if not inner:
        return
    burn = max(inner, key=lambda burn: np.linalg.norm(burn.total))
    inwards = plan.instant if burn.duration else -plan.instant
    before, after = plan.relative([burn.time + inwards, burn.time + burn.duration - inwards])[1]
    times, weights = _quadrature(burn)
    free = [plan.motion.acceleration(*row) for row in zip(times, *plan.relative(times), strict=True)]
    change, stated = after - before - burn.duration * weights @ free, np.ravel(burn.total)
    if np.linalg.norm(change - stated) > 0.02 * np.linalg.norm(stated) + 1e-6 * np.linalg.norm(before):
        raise ModelError(
            f"The burn of '{burn.control}' at time {burn.time:g} totals {stated}, but changes the velocity "
            f"by {change}. An OPM needs the dynamics `motion.acceleration(...) + {burn.control}`. "
            "For others, use write_oem."
        )


def _manoeuvre(plan: _Plan, burn: Any) -> tuple[str, np.ndarray]:
    """A frame in which the burn's direction is fixed, and its delta-v there in km/s."""
    motion = plan.motion
    times, weights = _quadrature(burn)
    total = np.ravel(burn.total) * motion._kilometres / motion._seconds
    inertial = rotate_back(motion._target(times)[1].rotation, np.tile(total, (len(times), 1)))
    if burn.duration and isinstance(motion._axes, RTN | LVLH):
        # In a message, RTN means the axes of the vehicle that burns, not those of its target.
        own = radial_axes(motion.to_inertial(times, *plan.relative(times)))
        return "RTN", weights @ rotate(own, inertial)
    frame = motion._orbit._frame
    return frame.name if frame.is_inertial else "GCRF", weights @ inertial
