"""Close in on a satellite in low orbit, navigating by range and bearing alone."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro

AXES = ["V-bar", "R-bar"]


def build(risk: float = 0.001) -> ocp.Problem:
    """`risk` is the share of flights that may drift within 50 m after a failure at any instant."""
    target = astro.Orbit.from_elements(6878, inclination=math.radians(97.4))
    orbit = target.period()
    n = 2 * math.pi / orbit

    problem = ocp.Problem("Approach by range and bearing", time_unit="s")
    hold_point = [-200, 0]
    r = problem.state("r", 2, unit="m", initial=[-3000, 200], final=hold_point, labels=AXES)
    v = problem.state("v", 2, unit="m/s", initial=[0.3, 0], labels=AXES)
    impulse = problem.control("impulse", 2, unit="m/s", labels=AXES)
    problem.dynamics({r: v, v: ca.vertcat(2 * n * v[1], 3 * n**2 * r[1] - 2 * n * v[0]) + impulse})
    problem.phase("approach", duration=1.5 * orbit, intervals=9, hold=ocp.Impulse())

    distance = ca.norm_2(r)
    problem.uncertainty(
        initial={r: ocp.Gaussian([20, 5]), v: ocp.Gaussian(0.005)},
        actuation={impulse: ocp.Gates(0.01, 0.01, fixed_magnitude=2e-4, fixed_pointing=2e-4)},
        measurement={
            "range": (distance, ocp.Gaussian(0.1 + 0.005 * distance)),
            "bearing": (ca.atan2(r[1], -r[0]), ocp.Gaussian(math.radians(0.1))),
        },
        estimator=ocp.Kalman(),
        feedback=ocp.OptimalGains(),
    )

    problem.require(
        ocp.passively_safe(r, avoid=ocp.Ball(50), horizon=orbit), risk=risk, name="passive safety"
    )
    problem.require(ocp.inside(problem.end(r), ocp.Ball(10, center=hold_point)), risk=0.01, name="delivery")
    problem.require(problem.end(ca.norm_2(v)) <= 0.1, risk=0.01, name="arrival speed")
    problem.minimize(ocp.mean(ocp.integral(ca.norm_2(impulse))), name="mean delta-v", unit="m/s")
    return problem
