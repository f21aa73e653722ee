"""Dock with a tumbling satellite: stay clear of its turning body, and arrive along its port's axis."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

BODY = [3, 6, 2]  # half edges in metres, with the solar wings and the chaser's own size
PORT = 3.5  # metres from the centre, along the body's first axis


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps a chaser that loses control before the last 30 s clear of the body for a minute."""
    orbit = astro.Orbit.from_elements(7078, inclination=math.radians(98.2))
    motion = astro.ClohessyWiltshire(orbit, astro.RTN(), length_unit="m")
    axes = ["radial", "along-track", "cross-track"]

    problem = ocp.Problem("Docking with a tumbling target", time_unit="s")
    spin = problem.parameter("spin", math.radians(1), unit="rad/s")
    r = problem.state("r", 3, unit="m", labels=axes, initial=[5, -30, 2])
    v = problem.state("v", 3, unit="m/s", labels=axes, initial=0)
    u = problem.control("u", 3, unit="m/s^2", labels=axes)
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
    problem.phase("approach", duration=ocp.Free(120, 300), intervals=12)

    cosine, sine = ca.cos(spin * problem.time), ca.sin(spin * problem.time)
    attitude = ca.blockcat([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    body, final_approach = ocp.Box(BODY, rotation=attitude), problem.end(problem.time) - 30
    corridor = ocp.Cone(axis=attitude[:, 0], half_angle=math.radians(10))

    problem.require(problem.end(r - PORT * attitude[:, 0]) == 0, name="at the port")
    problem.require(problem.end(v - PORT * spin * attitude[:, 1]) == 0, name="turning with it")
    problem.require(ocp.inside(r, corridor), during=(final_approach, None), name="corridor")
    problem.require(ocp.outside(r, body), name="body")
    problem.require(ca.norm_2(u) <= 0.02, name="thrust")
    if safe:
        drift = ocp.passively_safe(r, avoid=body, horizon=60)
        problem.require(drift, during=(None, final_approach), name="drift")

    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
