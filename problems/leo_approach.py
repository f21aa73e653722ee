"""Approach a station in low Earth orbit along a corridor, with impulses that may each fail."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["V-bar", "H-bar", "R-bar"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps every drift out of the station's 200 m sphere for three orbits."""
    station = astro.Orbit.from_elements(6798, inclination=math.radians(51.6))
    orbit = station.period()
    motion = astro.ClohessyWiltshire(station, astro.LVLH(), length_unit="m")

    problem = ocp.Problem("Station approach", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-2000, 50, 0], final=[-300, 0, 0], labels=AXES)
    v = problem.state("v", 3, unit="m/s", initial=[0, 0, 0], final=[0, 0, 0], labels=AXES)
    impulse = problem.control("impulse", 3, unit="m/s", labels=AXES)

    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + impulse})
    problem.phase("approach", duration=1.5 * orbit, intervals=6, hold=ocp.Impulse(final=True))

    corridor = ocp.Cone(axis=[-1, 0, 0], half_angle=math.radians(20))
    problem.require(ocp.inside(r, corridor), name="corridor")
    if safe:
        problem.require(ocp.passively_safe(r, avoid=ocp.Ball(200), horizon=3 * orbit), name="keep-out sphere")

    problem.minimize(ocp.integral(ca.norm_2(impulse)), name="delta-v", unit="m/s")
    return problem
