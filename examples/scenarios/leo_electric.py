"""A small satellite with electric thrust and more drag than its target closes from 10 km to 1 km."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(6850, inclination=math.radians(97.3))
    orbit = target.period()
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")
    drag = ca.vertcat(0, -3e-7, 0)

    problem = ocp.Problem("Electric approach", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[100, -10_000, 150], final=[0, -1000, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s^2")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + drag + u})

    problem.phase("close", duration=6 * orbit, intervals=24, hold=ocp.ZeroOrderHold())
    problem.require(ca.norm_2(u) <= 2e-4, name="thrust")
    problem.require(ocp.passively_safe(r, avoid=ocp.Box([200, 400, 200]), horizon=orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
