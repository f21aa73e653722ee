"""A trial as plain numbers, in units where an interval lasts about 1 and the flight covers about 10.

Each vehicle has a position in the plane and two more states, to whose rates its two controls add.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

VEHICLES = ("cart", "unicycle", "orbit")
HOLDS = ("first order", "zero order", "pulse", "impulse", "impulse with final")


@dataclass(frozen=True)
class Vehicle:
    kind: str
    drag: float
    wind: float
    mean_motion: float
    line: float | None
    """The dynamics switch where the first coordinate passes this."""
    change: float
    """Beyond the line: the share by which a belt speeds a ground vehicle up, or the push of sunlight."""

    def rates(self, t: Any, x: Any, beyond: Any) -> list[Any]:
        """The rates without control, for arrays or symbols. `beyond` is 1 past the line, and 0 before it."""
        if self.kind == "orbit":  # Clohessy-Wiltshire, along-track then radial
            n = self.mean_motion
            return [x[2], x[3], -2 * n * x[3], 2 * n * x[2] + 3 * n**2 * x[1] + self.change * beyond]
        belt, wind = 1 + self.change * beyond, self.wind * np.sin(t)
        if self.kind == "cart":
            return [belt * x[2], belt * x[3], -self.drag * x[2], wind - self.drag * x[3]]
        speed, heading = x[2], x[3]
        return [belt * speed * np.cos(heading), belt * speed * np.sin(heading), -self.drag * speed, wind]


@dataclass(frozen=True)
class Jump:
    """At this node the last two states become `kept` times themselves plus `kick` times the controls."""

    node: int
    kept: float
    kick: float


@dataclass(frozen=True)
class Course:
    """All that is needed to fly a plan."""

    vehicle: Vehicle
    start: np.ndarray
    times: np.ndarray
    hold: str
    pulse: float
    jump: Jump | None

    @property
    def impulsive(self) -> bool:
        return self.hold.startswith("impulse")

    def rows(self, interval: int) -> tuple[int, int]:
        """The rows of a plan that give the control at an interval's start and end."""
        if self.hold != "first order":
            return interval, interval
        row = interval + (self.jump is not None and interval >= self.jump.node)  # a value on each side of it
        return row, row + 1

    @property
    def row_count(self) -> int:
        return self.rows(len(self.times) - 2)[1] + 1 + (self.hold == "impulse with final")


@dataclass(frozen=True)
class Hazard:
    """A disc to stay out of: along the path, or with a `horizon`, along every drift."""

    center: np.ndarray
    velocity: np.ndarray
    radius: float
    horizon: float | None

    def clearance(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        along, across = (x[i] - self.center[i] - self.velocity[i] * t for i in range(2))
        return np.sqrt(along**2 + across**2) - self.radius


@dataclass(frozen=True)
class Noise:
    """Standard deviations, the feedback gains (controls, states), and the risk allowed at each instant."""

    initial: np.ndarray
    actuation: float
    gains: np.ndarray
    risk: float


@dataclass(frozen=True)
class Trial:
    course: Course
    goal: np.ndarray
    """The final position, or the whole final state."""
    hazard: Hazard
    noise: Noise | None
    witness: np.ndarray
    """A plan (rows, controls) that meets every condition."""
    shortcut: np.ndarray
    """The cheapest plan to the goal. It meets the hazard, so the hazard binds."""

    def __str__(self) -> str:
        words = [self.course.vehicle.kind, self.course.hold]
        words.append("obstacle" if self.hazard.horizon is None else "passive safety")
        extras = {"chance": self.noise, "jump": self.course.jump, "switch": self.course.vehicle.line}
        return ", ".join(words + [word for word, part in extras.items() if part is not None])
