"""Shrink a safety ellipse round a spent stage from 400 m to 150 m, and keep the stage in range."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        7200, 0.002, inclination=math.radians(71), forces=astro.Forces(j2=True)
    )
    orbit = target.period()
    n = 2 * math.pi / orbit
    motion = astro.RelativeMotion(target, astro.RTN(), span=3 * orbit, length_unit="m")

    problem = ocp.Problem("Closer look", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-400, 0, 0], final=[-150, 0, 0])
    v = problem.state("v", 3, unit="m/s", initial=[0, 800 * n, 400 * n], final=[0, 300 * n, 150 * n])
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("shrink", duration=2 * orbit, intervals=8, hold=ocp.Impulse(final=True))
    problem.require(ca.norm_2(r) <= 1000, name="camera range")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(100), horizon=orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
