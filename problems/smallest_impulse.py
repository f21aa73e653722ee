"""Move to a hold point with a thruster that cannot fire less than its smallest impulse."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    """Without the limit, the cheapest transfer has burns that are too small to fly."""
    station = astro.Orbit.from_elements(6798, inclination=math.radians(51.6))
    motion = astro.ClohessyWiltshire(station, astro.RTN(), length_unit="m")
    axes = ["radial", "along-track", "cross-track"]

    problem = ocp.Problem("Transfer with a smallest impulse", time_unit="s")
    smallest = problem.parameter("smallest", 0.05, unit="m/s")
    r = problem.state("r", 3, unit="m", labels=axes, initial=[-100, -2000, 30], final=[0, -300, 0])
    v = problem.state("v", 3, unit="m/s", labels=axes, initial=[0, 0.17, 0], final=0)
    impulse = problem.control("impulse", 3, unit="m/s", labels=axes)

    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + impulse})
    problem.phase("transfer", duration=1.25 * station.period(), intervals=5, hold=ocp.Impulse(final=True))
    problem.require(ocp.off_or_at_least(impulse, smallest), name="smallest impulse")

    problem.minimize(ocp.integral(ca.norm_2(impulse)), name="delta-v", unit="m/s")
    return problem
