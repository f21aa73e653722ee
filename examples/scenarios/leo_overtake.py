"""Move from a hold point 1 km behind a satellite to one 800 m ahead of it."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(7000, inclination=math.radians(98))
    orbit = target.period()
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")

    problem = ocp.Problem("Overtake", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -1000, 20], final=[0, 800, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("pass", duration=2 * orbit, intervals=8, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(150), horizon=orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
