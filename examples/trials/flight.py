"""Fly many plans or samples at once by Runge-Kutta steps. States are (4, ...) arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .trial import Course, Noise, Vehicle

CROSSING_ITERATIONS = 3  # of the secant method, on a path that is nearly straight over one step


def _runge_kutta(vehicle: Vehicle, t: Any, x: np.ndarray, h: Any, u: Any, slope: Any, beyond: Any) -> Any:
    def rate(elapsed: Any, y: np.ndarray) -> np.ndarray:
        result = np.empty_like(y)
        result[0], result[1], result[2], result[3] = vehicle.rates(t + elapsed, y, beyond)
        result[2:] += u + slope * elapsed
        return result

    a = rate(0, x)
    b = rate(h / 2, x + h / 2 * a)
    c = rate(h / 2, x + h / 2 * b)
    return x + h / 6 * (a + 2 * (b + c) + rate(h, x + h * c))


def step(vehicle: Vehicle, t: Any, x: np.ndarray, h: float, u: Any = 0.0, slope: Any = 0.0) -> np.ndarray:
    """One step under the control `u + slope * elapsed`, split where a path crosses the switch."""
    line = vehicle.line
    if line is None:
        return _runge_kutta(vehicle, t, x, h, u, slope, 0.0)
    beyond = 1.0 * (x[0] > line)
    end = _runge_kutta(vehicle, t, x, h, u, slope, beyond)
    crossed = (end[0] > line) != beyond
    if crossed.any():
        t, beyond = np.broadcast_to(t, crossed.shape)[crossed], beyond[crossed]
        u, slope = (np.broadcast_to(a, x[2:].shape)[:, crossed] for a in (u, slope))
        x, there, part = x[:, crossed], end[:, crossed], h
        for _ in range(CROSSING_ITERATIONS):
            part = np.clip(part * (line - x[0]) / (there[0] - x[0]), 1e-9 * h, h)
            there = _runge_kutta(vehicle, t, x, part, u, slope, beyond)
        end[:, crossed] = _runge_kutta(
            vehicle, t + part, there, h - part, u + slope * part, slope, 1 - beyond
        )
    return end


def _instants(
    course: Course, plans: np.ndarray, steps: int, x: np.ndarray, errors: np.ndarray, gains: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    times, last = course.times, len(course.times) - 1
    yield times[0], x
    for k in range(last + (course.hold == "impulse with final")):
        shift = errors[k] + gains @ (x - x[:, :1])
        u, u_end = (plans[row] + shift for row in course.rows(k))
        t, length = times[k], times[min(k + 1, last)] - times[k]
        if course.impulsive:
            for _ in range(steps):  # an impulse may be cut short
                x = np.concatenate([x[:2], x[2:] + u / steps])
                yield t, x
            pieces = [(length, 0.0, 0.0)] if k < last else []
        elif course.hold == "pulse":
            pieces = [(course.pulse, u, 0.0), (length - course.pulse, 0.0, 0.0)]
        else:
            pieces = [(length, u, (u_end - u) / length)]
        for duration, value, slope in pieces:
            h = duration / steps
            for i in range(steps):
                x = step(course.vehicle, t, x, h, value + slope * i * h, slope)
                t = t + h
                yield t, x
        if course.jump and course.jump.node == k + 1:
            x = np.concatenate([x[:2], course.jump.kept * x[2:] + course.jump.kick * u_end])
            yield t, x


def fly(
    course: Course, plans: np.ndarray, steps: int, noise: Noise | None = None, samples: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Times (instants, 1) and states (4, instants, flights) of plans (rows, 2, flights).

    With noise there is one plan. Its first flight is the nominal one, and `samples` closed loops follow.
    """
    x = np.tile(course.start[:, None], plans.shape[2] + samples)
    errors, gains = np.zeros((len(course.times), 2, x.shape[1])), np.zeros((2, 4))
    if noise:
        random, gains = np.random.default_rng(0), noise.gains
        x[:, 1:] += noise.initial[:, None] * random.normal(size=(4, samples))
        errors[..., 1:] = noise.actuation * random.normal(size=errors[..., 1:].shape)
    times, states = zip(*_instants(course, plans, steps, x, errors, gains), strict=True)
    return np.array(times)[:, None], np.stack(states, axis=1)


def drifts(
    vehicle: Vehicle, t: np.ndarray, x: np.ndarray, horizon: float | None, steps: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The given times and states, and then those of each step of a drift from them."""
    yield t, x
    if horizon is not None:
        for _ in range(steps):
            t, x = t + horizon / steps, step(vehicle, t, x, horizon / steps)
            yield t, x


def effort_matrix(course: Course) -> np.ndarray:
    """M such that u'Mu is the integral of the square of one control, for a hold that is not an impulse."""
    matrix = np.zeros((course.row_count, course.row_count))
    for k, length in enumerate(np.diff(course.times)):
        first, second = course.rows(k)
        if first == second:
            matrix[first, first] = course.pulse if course.hold == "pulse" else length
        else:
            matrix[first : second + 1, first : second + 1] += length / 6 * np.array([[2, 1], [1, 2]])
    return matrix


def cost(course: Course, plan: np.ndarray) -> float:
    """The sum of the sizes of impulses, or else the integral of the squared control."""
    if course.impulsive:
        return float(np.linalg.norm(plan, axis=1).sum())
    return float(np.sum(plan * (effort_matrix(course) @ plan)))
