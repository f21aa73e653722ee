"""Divert a Mars lander to a gate 30 m above its site, over a glide slope that holds under dispersions."""

import math

import casadi as ca

import ocpdsl as ocp

GRAVITY = ca.DM([0, 0, -3.71])  # m/s^2
WET_MASS, DRY_MASS = 1905, 1505  # kg
EXHAUST_SPEED = 1966  # m/s
AXES = ["x", "y", "z"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps the lander 20 degrees above the site's horizon, with 99% probability."""
    problem = ocp.Problem("Mars lander", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[2500, 500, 1500], final=[0, 0, 30], labels=AXES)
    v = problem.state("v", 3, unit="m/s", initial=[0, 30, -60], final=[0, 0, -1], labels=AXES)
    m = problem.state("m", unit="kg", initial=WET_MASS, bounds=(DRY_MASS, None))
    thrust = problem.control("thrust", 3, unit="N", guess=-WET_MASS * GRAVITY, labels=AXES)
    level = ca.norm_2(thrust)

    problem.dynamics({r: v, v: thrust / m + GRAVITY, m: -level / EXHAUST_SPEED})
    problem.uncertainty(
        initial={r: ocp.Gaussian(20), v: ocp.Gaussian(0.5)},
        actuation={thrust: ocp.Gaussian(100)},
        measurement={r: ocp.Gaussian(1), v: ocp.Gaussian(0.1)},
        feedback=ocp.LQR(Q={r: 1 / 10**2, v: 1 / 2**2}, R=1 / 300**2),
    )
    problem.phase("descent", duration=ocp.Free(30, 100), intervals=20, hold=ocp.ZeroOrderHold())

    # The plan uses 30% to 80% of full thrust, which leaves the rest to feedback.
    problem.require([level >= 5000, level <= 13_250], name="planned throttle")
    problem.require(ocp.inside(thrust, ocp.Cone(axis=[0, 0, 1], half_angle=math.radians(45))), name="tilt")
    if safe:
        slope = ocp.Cone(axis=[0, 0, 1], half_angle=math.radians(90 - 20))
        problem.require(ocp.inside(r, slope), probability=0.99, name="glide slope")

    problem.minimize(WET_MASS - problem.end(m), name="fuel", unit="kg")
    return problem
