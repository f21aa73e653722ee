"""Halve an inspection ellipse in two days, with the Sun always behind the camera."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(42_164)
    n = 2 * math.pi / target.period("h")
    motion = astro.ClohessyWiltshire(target, astro.RTN(), time_unit="h")

    problem = ocp.Problem("Sunlit inspection", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[-2, 0, 0.2], final=[-1, 0, 0])
    v = problem.state("v", 3, unit="km/h", initial=[0, 4 * n, 0], final=[0, 2 * n, 0])
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("inspect", duration=4 * math.pi / n, intervals=8, hold=ocp.Impulse(final=True))
    sun = ca.vertcat(-ca.cos(n * problem.time), ca.sin(n * problem.time), 0)
    problem.require(ca.dot(r, sun) >= math.cos(math.radians(30)) * ca.norm_2(r), name="lighting")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.6), horizon=12), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
