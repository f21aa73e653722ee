"""Inspect a satellite on an eccentric orbit from four sides, and never drift into it."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

LEG, HORIZON = 1800, 10_000  # s. The horizon is one orbit.
# The ring is tilted out of the orbit plane, as a safety ellipse is.
VIEWS = {"below": [-0.7, 0, 0.7], "ahead": [0, 1, 0], "above": [0.7, 0, -0.7], "behind": [0, -1, 0]}
AXES = ["radial", "along-track", "cross-track"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps every drift 40 m from the satellite for one orbit."""
    satellite = astro.Orbit.from_elements(10_000, 0.3, true_anomaly=math.radians(90))
    motion = astro.RelativeMotion(satellite, astro.RTN(), span=4 * LEG + HORIZON, length_unit="m")

    problem = ocp.Problem("Inspection fly-around", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -100, 0], labels=AXES)
    v = problem.state("v", 3, unit="m/s", initial=[0, 0, 0], labels=AXES)
    u = problem.control("u", 3, unit="m/s^2", bounds=(-0.005, 0.005), labels=AXES)
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    for side, direction in VIEWS.items():
        leg = problem.phase(side, duration=LEG, intervals=2, hold=ocp.Pulse(60))
        viewpoint = ocp.Ball(15, center=80 * ca.DM(direction))
        problem.require(ocp.inside(leg.end(r), viewpoint), name="viewpoint")

    problem.require(ocp.inside(r, ocp.Ball(120)), name="camera range")
    if safe:
        problem.require(ocp.passively_safe(r, avoid=ocp.Ball(40), horizon=HORIZON), name="keep-out sphere")

    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
