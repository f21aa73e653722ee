"""Close from 10 km to 500 m in the four slow hours near a Molniya orbit's apogee."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        26_560,
        0.72,
        inclination=math.radians(63.4),
        argument_of_periapsis=math.radians(270),
        true_anomaly=math.radians(150),
        forces=astro.Forces(j2=True),
    )
    motion = astro.RelativeMotion(target, astro.LVLH(), span=7, time_unit="h")

    problem = ocp.Problem("Molniya approach", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[-10, 0.5, 1], final=[-0.5, 0, 0])
    v = problem.state("v", 3, unit="km/h", initial=0, final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("approach", duration=4, intervals=5, hold=ocp.Impulse(final=True))
    problem.require(ca.norm_2(v) <= 5, name="closing speed")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.2), horizon=3), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
