"""Break off an approach at 0.4 m/s: be passively safe within five minutes, then retreat to 2 km."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(6750, inclination=math.radians(42))
    orbit = target.period()
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")

    problem = ocp.Problem("Abort", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[5, -180, -3], final=[0, -2000, 0])
    v = problem.state("v", 3, unit="m/s", initial=[0, 0.4, 0], final=0)
    u = problem.control("u", 3, unit="m/s^2")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("brake", duration=300, intervals=3, hold=ocp.ZeroOrderHold())
    retreat = problem.phase("retreat", duration=1.25 * orbit, intervals=5, hold=ocp.Pulse(120))
    problem.require(ca.norm_2(u) <= 0.008, name="thrust")
    problem.require(ocp.outside(r, ocp.Ball(100)), name="clearance")
    retreat.require(ocp.passively_safe(r, avoid=ocp.Ball(100), horizon=3 * orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
