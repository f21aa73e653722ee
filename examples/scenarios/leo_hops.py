"""Hop along the V-bar from 3 km to 250 m behind a station, in a corridor, with burns of 40 s."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(6790, inclination=math.radians(51.6))
    orbit = target.period()
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")

    problem = ocp.Problem("V-bar hops", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -3000, 30], final=[0, -250, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s^2")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("hops", duration=2.25 * orbit, intervals=9, hold=ocp.Pulse(40))
    problem.require(ca.norm_2(u) <= 0.03, name="thrust")
    problem.require(ocp.inside(r, ocp.Cone([0, -1, 0], math.radians(25))), name="corridor")
    problem.require(
        ocp.passively_safe(r, avoid=ocp.Ellipsoid([100, 200, 100]), horizon=2 * orbit), name="keep-out"
    )
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
