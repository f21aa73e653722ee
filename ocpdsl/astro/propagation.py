"""Free flight by Picard iteration on Chebyshev nodes, which gives a dense solution near rounding error."""

import math
from dataclasses import dataclass

import numpy as np

from ocpdsl.astro import atmosphere, bodies, chebyshev_fit
from ocpdsl.astro.forces import Field, inverse_square
from ocpdsl.model.errors import ModelError

_NODES = 25
_TOLERANCE = 2e-14
_ITERATIONS = 40
# How far a state is carried. Beyond these, the usual cause is a time in the wrong unit.
_MOST_REVOLUTIONS = 2000
_MOST_YEARS = 5


@dataclass(frozen=True)
class _Arc:
    start: float
    step: float
    coefficients: np.ndarray
    final: np.ndarray
    next_step: float
    impact: float | None


class Track:
    """The path through one state, extended on demand. The steps do not depend on the times asked for."""

    def __init__(self, field: Field, state: np.ndarray, time: float = 0.0) -> None:
        self._field, self._state, self._time = field, state, time
        self._arcs: dict[int, list[_Arc]] = {1: [], -1: []}

    def __call__(self, seconds: np.ndarray) -> np.ndarray:
        """Position and velocity, one row for each time."""
        self.require_reach(seconds)
        states = np.tile(self._state, (len(seconds), 1))
        for direction in self._arcs:
            chosen = np.flatnonzero(direction * (seconds - self._time) > 0)
            if not chosen.size:
                continue
            arcs = self._reach(direction, (direction * seconds).max())
            starts = [direction * arc.start for arc in arcs]
            owners = np.searchsorted(starts, direction * seconds[chosen]) - 1
            for owner in set(owners.tolist()):
                arc, rows = arcs[owner], chosen[owners == owner]
                points = 2 * (seconds[rows] - arc.start) / arc.step - 1
                states[rows] = chebyshev_fit.basis(points, _NODES) @ arc.coefficients
        return states

    def nodes(self, low: float, high: float) -> np.ndarray:
        """Times from `low` to `high`, as dense as the motion needs."""
        self(np.array([low, high]))
        shares = (chebyshev_fit.nodes(_NODES) + 1) / 2
        times = [arc.start + arc.step * shares for arcs in self._arcs.values() for arc in arcs]
        return np.unique(np.clip(np.concatenate([[low, high], *times]), low, high))

    def require_reach(self, seconds: np.ndarray) -> None:
        """Refuse times that would take too long to reach."""
        radius, speed = np.linalg.norm(self._state.reshape(2, 3), axis=1)
        inverse_axis = max(2 / radius - speed**2 / self._field.gm, 0)
        away = np.abs(seconds - self._time).max(initial=0)
        revolutions = away * math.sqrt(self._field.gm * inverse_axis**3) / (2 * math.pi)
        if revolutions > _MOST_REVOLUTIONS or away > _MOST_YEARS * 365.25 * 86400:
            turns = f", or {revolutions:.0f} revolutions," if revolutions >= 2 else ""
            raise ModelError(
                f"The orbit is needed {away / 86400:.6g} days{turns} from its known state, and the limit is "
                f"{_MOST_REVOLUTIONS} revolutions or {_MOST_YEARS} years. "
                "Check that the span or the time is in time_unit, or shorten it."
            )

    def _reach(self, direction: int, farthest: float) -> list[_Arc]:
        arcs = self._arcs[direction]
        if not arcs:
            arcs.append(self._advance(self._time, self._state, direction * self._natural_step(self._state)))
        while (last := arcs[-1]).impact is None and direction * (last.start + last.step) < farthest:
            arcs.append(self._advance(last.start + last.step, last.final, last.next_step))
        if last.impact is not None and direction * last.impact <= farthest:
            floor = f"{atmosphere.FLOOR:g} km above " if self._field.drag else ""
            raise ModelError(
                f"The orbit is below {floor}the surface of {bodies.named(self._field.center)} "
                f"{last.impact:.0f} s from its epoch. "
                "Check that its state is in km and km/s, or shorten the span."
            )
        return arcs

    def _natural_step(self, state: np.ndarray) -> float:
        radius, speed = np.linalg.norm(state.reshape(2, 3), axis=1)
        return min(radius / max(speed, np.sqrt(self._field.gm / radius)), 86400.0)

    def _advance(self, start: float, state: np.ndarray, step: float) -> _Arc:
        while abs(step) > 1e-3:
            seconds = start + step / 2 * (chebyshev_fit.nodes(_NODES) + 1)
            states = self._iterate(seconds, state, step)
            if states is not None:
                coefficients = chebyshev_fit.analysis(_NODES) @ states
                sizes = np.abs(states).reshape(-1, 2, 3).max(axis=(0, 2)).repeat(3)
                error = (np.abs(coefficients[-2:]) / sizes).max()
                if error < _TOLERANCE:
                    below = seconds[self._field.is_down(states[:, :3])]
                    # The edge of a shadow needs very short steps, but only for a moment.
                    most = 3.0 if abs(step) < self._natural_step(state) / 4 else 1.3
                    growth = most if error < _TOLERANCE / 10 else 0.9
                    impact = below[0] if below.size else None
                    return _Arc(start, step, coefficients, states[-1], growth * step, impact)
            step /= 2
        raise ModelError(
            f"The orbit meets a third body {start:.0f} s from its epoch. Check its state and the span."
        )

    def _iterate(self, seconds: np.ndarray, state: np.ndarray, step: float) -> np.ndarray | None:
        """The states at the nodes, or None if the step is too long to converge."""
        integrate = step / 2 * chebyshev_fit.integration(_NODES)
        perturbation = self._field.perturbation(seconds)
        position, velocity = np.tile(state[:3], (_NODES, 1)), np.tile(state[3:], (_NODES, 1))
        settled = 1e-15 * np.linalg.norm(state[:3])
        for _ in range(_ITERATIONS):
            acceleration = perturbation(position, velocity) - self._field.gm * inverse_square(position)
            velocity = state[3:] + integrate @ acceleration
            previous, position = position, state[:3] + integrate @ velocity
            if np.abs(position - previous).max() <= settled:
                return np.hstack([position, velocity])
        return None
