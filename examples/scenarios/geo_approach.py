"""A servicer leaves its drift orbit, 5 km below the ring, for a hold point 1 km behind its client."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(42_164)
    drift = 5 * 3 * math.pi / target.period("h")
    motion = astro.ClohessyWiltshire(target, astro.RTN(), time_unit="h")

    problem = ocp.Problem("Geostationary approach", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[-5, -80, 2], final=[0, -1, 0])
    v = problem.state("v", 3, unit="km/h", initial=[0, drift, 0], final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("approach", duration=72, intervals=12, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.4), horizon=24), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
