"""Steer a ferry across a gusty river and past a shoal, on position fixes alone."""

import casadi as ca

import ocpdsl as ocp

AXES = ["across", "downstream"]


def build(risk: float = 1e-4) -> ocp.Problem:
    """`risk` is the share of crossings that may touch the shoal."""
    problem = ocp.Problem("Ferry crossing", time_unit="s")
    berth = [400, 0]
    r = problem.state("r", 2, unit="m", initial=[0, 0], final=berth, labels=AXES)
    v = problem.state("v", 2, unit="m/s", initial=[0, 0], final=[0, 0], labels=AXES)
    thrust = problem.control("thrust", 2, unit="m/s^2", labels=AXES)

    current = ca.vertcat(0, 1.2 * ca.sin(ca.pi * r[0] / berth[0]))  # fastest in mid-river
    problem.dynamics({r: v, v: thrust - 0.02 * (v - current)})
    problem.phase("cross", duration=240, intervals=12, hold=ocp.ZeroOrderHold())
    problem.uncertainty(
        initial={r: ocp.Gaussian(1), v: ocp.Gaussian(0.05)},
        process={v: ocp.Gaussian(0.02)},
        measurement={r: ocp.Gaussian(1.5)},
        estimator=ocp.Kalman(),
        feedback=ocp.OptimalGains(),
    )

    problem.require(ocp.outside(r, ocp.Ball(30, center=[200, -45])), risk=risk, name="shoal")
    problem.require(ocp.inside(problem.end(r), ocp.Ball(10, center=berth)), risk=0.01, name="berth")
    problem.require(ca.norm_2(thrust) <= 0.07, risk=0.01, name="thrust")
    problem.minimize(ocp.mean(ocp.integral(ca.sumsqr(thrust))), name="mean effort", unit="m^2/s^3")
    return problem
