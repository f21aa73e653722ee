"""Fly any tool's plan open loop with SciPy, and measure its cost, its miss and its worst violation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from constants import Bead, Car, Drone, Lander, Transfer
from scipy.integrate import solve_ivp
from worker import Plan

ACCURACY = 1e-4
SAMPLES = 20_000  # Along the whole flight, whatever the plan's mesh.


@dataclass(frozen=True)
class Case:
    """`misses` (of the last state) and `violations` (positive where broken) are relative to their scales."""

    optimum: float
    start: Sequence[float]
    rates: Callable[[np.ndarray, np.ndarray], Sequence[float]]
    cost: Callable[[Plan, np.ndarray], float]
    misses: Callable[[np.ndarray], np.ndarray]
    violations: Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


@dataclass(frozen=True)
class Score:
    cost_error: float
    miss: float
    violation: float

    @property
    def accurate(self) -> bool:
        return all(error <= ACCURACY for error in (abs(self.cost_error), self.miss, self.violation))


def intrusion(positions: np.ndarray, center: Sequence[float], radius: float) -> np.ndarray:
    return 1 - np.linalg.norm(positions.T - center, axis=1) / radius


def hohmann_cost() -> float:
    axis = (Transfer.low + Transfer.high) / 2
    departure = Transfer.start[2] * (math.sqrt(Transfer.high / axis) - 1)
    return departure + Transfer.goal[2] * (1 - math.sqrt(Transfer.low / axis))


CASES = {
    "brachistochrone": Case(
        optimum=math.sqrt(math.pi / Bead.gravity),
        start=(0, 0, 0),
        rates=lambda x, u: (x[2] * math.cos(u[0]), x[2] * math.sin(u[0]), Bead.gravity * math.sin(u[0])),
        cost=lambda plan, x: plan.times[-1],
        misses=lambda x: x[:1] - 1,
        violations=lambda x, u: [-u[0] / (math.pi / 2), u[0] / (math.pi / 2) - 1],
    ),
    "dubins": Case(
        optimum=0.41460444,  # The path of arcs and lines in tests/test_known_optima.py.
        start=Car.start,
        rates=lambda x, u: (u[0] * math.sin(x[2]), u[0] * math.cos(x[2]), u[1]),
        cost=lambda plan, x: plan.times[-1],
        misses=lambda x: (x[:2] - Car.goal) / math.dist(Car.start[:2], Car.goal),
        violations=lambda x, u: [
            intrusion(x[:2], Car.obstacle, Car.radius),
            -u[0] / Car.top_speed,
            u[0] / Car.top_speed - 1,
            abs(u[1]) / Car.top_turn - 1,
        ],
    ),
    "mars_descent": Case(
        optimum=390.3756,  # From references.py.
        start=Lander.start,
        rates=lambda x, u: (*x[2:4], u[0] / x[4] - Lander.gravity, u[1] / x[4], -u[2] / Lander.exhaust_speed),
        cost=lambda plan, x: Lander.wet_mass - x[4],
        misses=lambda x: x[:4] / np.abs(Lander.start[:4]),
        violations=lambda x, u: [
            -x[0] / Lander.start[0],
            1 - x[4] / Lander.dry_mass,
            (np.hypot(u[0], u[1]) - u[2]) / Lander.most_thrust,
            (Lander.least_thrust - u[2]) / Lander.most_thrust,
            u[2] / Lander.most_thrust - 1,
        ],
    ),
    "hohmann": Case(
        optimum=hohmann_cost(),
        start=Transfer.start,
        rates=lambda x, u: (x[1], x[2] ** 2 / x[0] - Transfer.mu / x[0] ** 2, -x[1] * x[2] / x[0]),
        cost=lambda plan, x: np.linalg.norm(plan.impulses, axis=1).sum(),
        misses=lambda x: (x - Transfer.goal) / (Transfer.high, Transfer.goal[2], Transfer.goal[2]),
        violations=lambda x, u: [1 - x[0] / Transfer.floor],
    ),
    "drone": Case(
        optimum=335.5787,  # From references.py.
        start=(*Drone.start, 0, 0, 0, 0),  # The last state integrates the effort.
        rates=lambda x, u: (*x[3:6], u[0], u[1], u[2] - Drone.gravity, u @ u),
        cost=lambda plan, x: x[6],
        misses=lambda x: (
            np.append(x[:3] - Drone.goal, x[3:6] * Drone.duration) / math.dist(Drone.start, Drone.goal)
        ),
        violations=lambda x, u: [
            np.linalg.norm(u, axis=0) / Drone.most_thrust - 1,
            *(intrusion(x[:3], center, radius) for center, radius in Drone.obstacles),
        ],
    ),
}


def fly_interval(
    case: Case, state: np.ndarray, duration: float, start: np.ndarray, end: np.ndarray, samples: int
) -> tuple[np.ndarray, float]:
    """The state at the interval's end, and the worst violation on the way."""
    shares = np.linspace(0, 1, samples)
    flight = solve_ivp(
        lambda share, x: duration * np.array(case.rates(x, start + share * (end - start))),
        (0, 1),
        state,
        method="DOP853",
        t_eval=shares,
        rtol=1e-11,
        atol=1e-12,
    )
    if not flight.success:
        raise RuntimeError(f"The plan cannot be flown: {flight.message}")
    controls = start[:, None] + np.outer(end - start, shares)
    return flight.y[:, -1], float(np.max(case.violations(flight.y, controls)))


def score(case: Case, plan: Plan) -> Score:
    state = np.array(case.start, dtype=float)
    starts, ends = np.array(plan.starts), np.array(plan.ends)
    first_jump = last_jump = np.zeros_like(state)
    if plan.impulses:  # They change the velocity, which comes last in the state.
        first_jump, last_jump = (np.pad(jump, (len(state) - len(jump), 0)) for jump in plan.impulses)
        starts = ends = np.empty((len(plan.times) - 1, 0))

    state, worst = state + first_jump, 0.0
    for (before, after), start, end in zip(pairwise(plan.times), starts, ends, strict=True):
        samples = 2 + int(SAMPLES * abs(after - before) / plan.times[-1])
        state, violation = fly_interval(case, state, after - before, start, end, samples)
        worst = max(worst, violation)
    state = state + last_jump
    cost_error = float(case.cost(plan, state) / case.optimum - 1)
    return Score(cost_error, float(np.abs(case.misses(state)).max()), worst)
