"""Leave the Gateway in the three-body model, for a point 50 km away on the far side of the station."""

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["x", "y", "z"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps every drift out of the 200 m sphere for a day, with 99% probability."""
    motion = astro.RelativeMotion(astro.halo(), astro.Synodic(), span=36, time_unit="h")

    problem = ocp.Problem("Gateway departure", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[0, 0.4, 0], final=[5, -50, 0], labels=AXES)
    v = problem.state("v", 3, unit="km/h", initial=[0, 0.1, 0], labels=AXES)
    u = problem.control("u", 3, unit="km/h^2", labels=AXES)

    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
    problem.uncertainty(
        initial={r: ocp.Gaussian(0.005), v: ocp.Gaussian(0.005)},
        actuation={u: ocp.Gates(magnitude=0.01, pointing=0.01)},
    )
    problem.phase("departure", times=[0, 1, 2, 4, 12], hold=ocp.Pulse(0.1))

    problem.require(ca.norm_2(u) <= 60, name="thrust")
    if safe:
        drift = ocp.passively_safe(r, avoid=ocp.Ball(0.2), horizon=24)
        problem.require(drift, probability=0.99, name="keep-out sphere")

    problem.minimize(ocp.integral(ca.norm_2(u)) / 3.6, name="delta-v", unit="m/s")
    return problem
