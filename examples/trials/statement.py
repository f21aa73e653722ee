"""Write a trial in ocpdsl, plainly or with other units, origin, epoch and idle bounds."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import ocpdsl as ocp

from .trial import Course, Trial

MOTION = 10.0  # about how far a trial's vehicle goes
IDLE = 1e3  # no plain state or control comes near this


@dataclass(frozen=True)
class Frame:
    """A stated position is `length * (origin + position)`, and a stated time `time * (epoch + t)`."""

    length: float = 1.0
    time: float = 1.0
    origin: tuple[float, float] = (0.0, 0.0)
    epoch: float = 0.0
    bound: float | None = None

    @classmethod
    def random(cls, seed: int) -> "Frame":
        random = np.random.default_rng([seed, 1])
        length, time = (10 ** random.uniform(-3, 3, 2)).tolist()
        east, north = (MOTION * random.choice([-1, 1], 2) * 10 ** random.uniform(0, 7, 2)).tolist()
        bound = float(random.choice([1e6, 1e20, np.inf]))
        return cls(length, time, (east, north), 10 ** random.uniform(0, 8), bound)

    def state_units(self, course: Course) -> np.ndarray:
        speed = self.length / self.time
        return np.array([self.length, self.length, speed, 1 if course.vehicle.kind == "unicycle" else speed])

    def control_units(self, course: Course) -> np.ndarray:
        return self.state_units(course)[2:] / (1 if course.impulsive else self.time)

    def cost_unit(self, course: Course) -> float:
        return self.length / self.time if course.impulsive else self.length**2 / self.time**3

    def bounds(self, unit: float, center: Any = 0.0) -> tuple[Any, Any] | None:
        """Bounds that never bind. They are widened where the units would bring a quantity near them."""
        if self.bound is None:
            return None
        reach = max(self.bound, IDLE * unit)
        return center - reach, center + reach


def _blocks(course: Course) -> list[tuple[str, str, slice]]:
    """Each state after the position: its name, that of its control, and its place among the last two."""
    if course.vehicle.kind == "unicycle":
        return [("speed", "push", slice(0, 1)), ("heading", "turn", slice(1, 2))]
    return [("v", "u", slice(0, 2))]


def _hold(course: Course, frame: Frame, last: bool) -> Any:
    return {
        "first order": ocp.FirstOrderHold(),
        "zero order": ocp.ZeroOrderHold(),
        "pulse": ocp.Pulse(frame.time * course.pulse),
        "impulse": ocp.Impulse(),
        "impulse with final": ocp.Impulse(final=last),
    }[course.hold]


def state(trial: Trial, frame: Frame) -> ocp.Problem:
    course, hazard, noise, vehicle = trial.course, trial.hazard, trial.noise, trial.course.vehicle
    units, control_units = frame.state_units(course), frame.control_units(course)
    origin = frame.length * np.array([*frame.origin, 0, 0])
    start, goal = origin + units * course.start, (origin + units * np.resize(trial.goal, 4))

    problem = ocp.Problem(str(trial))
    r = problem.state("r", 2, initial=start[:2], final=goal[:2], bounds=frame.bounds(units[0], origin[:2]))
    blocks = []
    for name, control_name, part in _blocks(course):
        size, final = part.stop - part.start, goal[2:][part] if len(trial.goal) == 4 else None
        bounds = frame.bounds(units[2:][part][0])
        w = problem.state(name, size, initial=start[2:][part], final=final, bounds=bounds)
        blocks.append(
            (w, problem.control(control_name, size, bounds=frame.bounds(control_units[part][0])), part)
        )
    w, u = (ca.vertcat(*(block[i] for block in blocks)) for i in range(2))

    t, x = (problem.time - frame.time * frame.epoch) / frame.time, (ca.vertcat(r, w) - origin) / units
    beyond = 0 if vehicle.line is None else ca.if_else(r[0] > origin[0] + frame.length * vehicle.line, 1, 0)
    rates = ca.vertcat(*vehicle.rates(t, x, beyond)) * (units / frame.time)
    problem.dynamics({r: rates[:2]} | {w: rates[2:][part] + u for w, u, part in blocks})

    times, node = (frame.time * (frame.epoch + course.times)).tolist(), 0
    if jump := course.jump:
        node, kick = jump.node, jump.kick * frame.time
        before = problem.phase("before", times=times[: node + 1], hold=_hold(course, frame, last=False))
        before.jump({w: jump.kept * w + (kick * u if kick else 0) for w, u, _ in blocks})
    problem.phase("flight", times=times[node:], hold=_hold(course, frame, last=True))

    center = origin[:2] + frame.length * hazard.center
    if hazard.velocity.any():
        center = ca.DM(center) + ca.DM(frame.length * hazard.velocity) * t
    disc = ocp.Ball(frame.length * hazard.radius, center=center)
    if hazard.horizon is None:
        clear = ocp.outside(r, disc)
    else:
        clear = ocp.passively_safe(r, avoid=disc, horizon=frame.time * hazard.horizon)
    problem.require(clear, name="hazard", probability=1 - noise.risk if noise else None)

    if noise:
        sigma = units * noise.initial
        problem.uncertainty(
            initial={r: ocp.Gaussian(sigma[0])}
            | {w: ocp.Gaussian(sigma[2:][part][0]) for w, _, part in blocks},
            actuation={u: ocp.Gaussian(noise.actuation * control_units[part][0]) for _, u, part in blocks},
            feedback=control_units[:, None] * noise.gains / units if noise.gains.any() else None,
        )

    weighted = u * (control_units[0] / control_units)  # both components in the unit of the first
    problem.minimize(ocp.integral(ca.norm_2(weighted) if course.impulsive else ca.sumsqr(weighted)))
    return problem


def plain_answer(trial: Trial, frame: Frame, solution: ocp.Solution) -> tuple[np.ndarray, float]:
    """A solution's plan and cost, in the trial's own units."""
    plan = np.column_stack([solution[name] for _, name, _ in _blocks(trial.course)])
    return plan / frame.control_units(trial.course), solution.cost / frame.cost_unit(trial.course)
