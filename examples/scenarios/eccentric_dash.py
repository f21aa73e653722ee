"""Get from behind a satellite to its front in the least time that 3 m/s allows."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        9000, 0.2, inclination=math.radians(30), true_anomaly=math.radians(100)
    )
    motion = astro.RelativeMotion(target, astro.RTN(), span=4000, length_unit="m")

    problem = ocp.Problem("Dash", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[30, -800, 40], final=[0, 300, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s^2")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("dash", duration=ocp.Free(600, 4000), intervals=12, hold=ocp.ZeroOrderHold())
    problem.require(ca.norm_2(u) <= 0.006, name="thrust")
    problem.require(ocp.integral(ca.norm_2(u)) <= 3, name="delta-v")
    problem.require(ocp.outside(r, ocp.Ball(200)), name="keep-out")
    problem.minimize(problem.end(problem.time), name="time", unit="s")
    return problem
