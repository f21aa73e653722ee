"""Make a trial from a seed.

A random plan is the witness, and where it ends is the goal. The hazard is then put where the cheapest plan to
that goal clips it and the witness does not. Last, the noise is sized to fit the witness's clearance.
"""

from dataclasses import replace

import numpy as np

from .flight import drifts, effort_matrix, fly
from .trial import HOLDS, VEHICLES, Course, Hazard, Jump, Noise, Trial, Vehicle

# The seed takes each list in turn. Their lengths are coprime, so 420 seeds in a row hold every combination.
CONDITIONS = ("obstacle", "passive", "chance obstacle", "chance passive")
EVENTS = ("", "jump", "switch", "", "jump", "switch", "")

CLEARANCE = 0.2  # of the witness: far more than the coarse samples below can miss
DEPTH = (0.1, 0.4)  # of the shortcut's intrusion, in radii: off centre, so that the two ways round do not tie
SIGMAS = 4.5  # that the witness has in hand; passive safety at 99% with four states asks for 3.64
STEPS = 12


def _course(random: np.random.Generator, kind: str, hold: str, event: str) -> Course:
    uniform = random.uniform
    line = uniform(2, 5) if event == "switch" else None
    change = random.choice([-1, 1]) * uniform(0.2, 0.5)
    vehicle = Vehicle(kind, uniform(0.05, 0.2), uniform(-0.2, 0.2), uniform(0.15, 0.3), line, change)
    start = np.array([0, uniform(-1, 1), uniform(1.5, 2.5), uniform(-0.4, 0.4)])
    times = np.append(0, np.cumsum(uniform(0.8, 1.2, random.integers(4, 6))))
    kick = uniform(0.2, 0.5) if hold == "zero order" else 0.0
    jump = Jump(2, uniform(0.7, 0.9), kick) if event == "jump" else None
    return Course(vehicle, start, times, hold, uniform(0.3, 0.6), jump)


def _cheapest(course: Course, goal: np.ndarray) -> np.ndarray | None:
    """The cheapest plan to the goal, by Gauss-Newton steps; reweighted, for a sum of norms."""
    size, nudge = 2 * course.row_count, 1e-6
    plan = np.zeros(size)
    inverse = np.eye(course.row_count) if course.impulsive else np.linalg.inv(effort_matrix(course))
    for _ in range(8):
        plans = plan[:, None] + nudge * np.eye(size, size + 1, 1)
        ends = fly(course, plans.reshape(-1, 2, size + 1), 3)[1][: len(goal), -1]
        slopes, miss = (ends[:, 1:] - ends[:, :1]) / nudge, goal - ends[:, 0]
        target = miss + slopes @ plan
        for _ in range(10 if course.impulsive else 1):
            directions = np.kron(inverse, np.eye(2)) @ slopes.T
            plan = directions @ np.linalg.solve(slopes @ directions, target)
            if course.impulsive:
                inverse = np.diag(np.linalg.norm(plan.reshape(-1, 2), axis=1) + 1e-6)
    return plan.reshape(-1, 2) if np.abs(miss).max() < 1e-4 else None


def _points(
    course: Course, flights: tuple[np.ndarray, np.ndarray], horizon: float | None
) -> list[np.ndarray]:
    """Times (points, 1) and states (4, points, flights) of the flights and all their drifts."""
    parts = zip(*drifts(course.vehicle, *flights, horizon, STEPS), strict=True)
    return [np.concatenate(part, axis=-2) for part in parts]


def _hazard(random: np.random.Generator, course: Course, plans: np.ndarray, passive: bool) -> Hazard | None:
    """A disc that the first plan clears and the second clips."""
    horizon = random.uniform(1, 2) if passive else None
    t, x = _points(course, fly(course, plans, STEPS), horizon)
    for i in random.integers(len(t), size=60):
        radius, velocity = random.uniform(0.6, 1.5), random.integers(2) * random.uniform(-0.3, 0.3, 2)
        away = x[:2, i, 1] - x[:2, i, 0] + random.normal(0, 0.01, 2)
        offset = (1 - random.uniform(*DEPTH)) * radius * away / np.linalg.norm(away)
        hazard = Hazard(x[:2, i, 1] + offset - velocity * t[i], velocity, radius, horizon)
        clear, clipped = hazard.clearance(t, x).min(axis=0)
        if clear > CLEARANCE and -clipped < DEPTH[1] * radius:
            return hazard
    return None


def _noise(random: np.random.Generator, course: Course, witness: np.ndarray, hazard: Hazard) -> Noise:
    small = 1e-3  # so that the spread is proportional to the noise
    position, rate, actuation = small * random.uniform([0.5, 0.1, 0.1], [1, 0.3, 0.3])
    gains = -random.integers(2) * np.hstack([0.05 * np.eye(2), 0.3 * np.eye(2)])
    risk = float(random.choice([0.01, 0.05]))
    noise = Noise(np.repeat([position, rate], 2), actuation, gains, risk)
    t, x = _points(course, fly(course, witness[..., None], STEPS // 2, noise, 200), hazard.horizon)
    spread = np.linalg.norm(x[:2].std(axis=2), axis=0)
    factor = np.min(hazard.clearance(t, x)[:, 0] / spread) / SIGMAS
    return replace(noise, initial=factor * noise.initial, actuation=factor * actuation)


def generate(seed: int) -> Trial:
    random = np.random.default_rng(seed)
    kind, hold, condition, event = (each[seed % len(each)] for each in (VEHICLES, HOLDS, CONDITIONS, EVENTS))
    while True:
        course = _course(random, kind, hold, event)
        sizes = np.array([0.4, 0.5] if kind == "unicycle" else [0.8, 1.0])
        witness = random.normal(size=(course.row_count, 2)) * sizes / (course.pulse if hold == "pulse" else 1)
        path = fly(course, witness[..., None], STEPS)[1][..., 0]
        line = course.vehicle.line
        if (line is not None and path[0, -1] < line + 1) or (kind == "unicycle" and path[2].min() < 0.5):
            continue
        goal = path[: random.choice([2, 4, 4]), -1]
        shortcut = _cheapest(course, goal)
        if shortcut is None:
            continue
        hazard = _hazard(random, course, np.stack([witness, shortcut], axis=2), "passive" in condition)
        if hazard:
            noise = _noise(random, course, witness, hazard) if "chance" in condition else None
            return Trial(course, goal, hazard, noise, witness, shortcut)
