"""Leave a berth 250 m below a station for a coelliptic orbit, open loop, with errors in each burn."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(6790, inclination=math.radians(51.6))
    orbit = target.period()
    n = 2 * math.pi / orbit
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")

    problem = ocp.Problem("Release", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-250, 0, 0], final=[-1000, None, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=[0, 1500 * n, 0])
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.uncertainty(
        initial={r: ocp.Gaussian(2), v: ocp.Gaussian(0.002)},
        actuation={u: ocp.Gates(magnitude=0.02, pointing=0.01)},
    )

    problem.phase("depart", duration=orbit, intervals=4, hold=ocp.Impulse(final=True))
    problem.require(problem.end(r[1]) >= 5000, name="well ahead")
    safe = ocp.passively_safe(r, avoid=ocp.Ball(200), horizon=2 * orbit)
    problem.require(safe, probability=0.99, name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
