"""Spiral in to a safety ellipse about a satellite in low orbit, without knowing the differential drag."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["radial", "along-track", "cross-track"]


def build(drag_error: float = 0.2, safety: float = 0.99) -> ocp.Problem:
    """`drag_error` is the standard deviation of the chaser's Cd A / m, as a share of it."""
    target = astro.Orbit.from_elements(
        6798,
        0.001,
        inclination=math.radians(51.6),
        epoch="2027-03-04T12:00:00 UTC",
        forces=astro.Forces(j2=True, drag=0.01),
    )
    orbit, drag = target.period(), 0.015
    motion = astro.RelativeMotion(target, astro.RTN(), span=3 * orbit, length_unit="m", drag=drag)

    problem = ocp.Problem("Safety ellipse", time_unit="s")
    # It starts on an ellipse of 400 m, centred 1 km behind.
    r = problem.state("r", 3, unit="m", initial=[0, -1800, -400], labels=AXES)
    v = problem.state("v", 3, unit="m/s", initial=[-0.45, 0, 0], labels=AXES)
    error = problem.state("drag error", initial=0)
    impulse = problem.control("impulse", 3, unit="m/s", labels=AXES)

    free_flight = motion.acceleration(problem.time, r, v, drag=drag * (1 + error))
    problem.dynamics({r: v, v: free_flight + impulse, error: 0})
    problem.uncertainty(initial={error: ocp.Gaussian(drag_error)})
    problem.phase("approach", duration=orbit, intervals=4, hold=ocp.Impulse(final=True))

    drift = ocp.passively_safe(r, avoid=ocp.Ball(100), horizon=2 * orbit)
    problem.require(drift, probability=safety, name="keep-out sphere")
    # No drift, and parallel eccentricity and inclination vectors: the ellipse winds around the flight path.
    elements = motion.relative_elements(problem.time, r, v)
    problem.require(problem.end(elements) == [0, 0, 0, 150, 0, 150], tolerance=0.01, name="ellipse")

    problem.minimize(ocp.integral(ca.norm_2(impulse)), name="delta-v", unit="m/s")
    return problem
