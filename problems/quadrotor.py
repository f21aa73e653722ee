"""Fly a quadrotor past trees on an energy budget, so that a motor cut never drops it on a crowd."""

import casadi as ca

import ocpdsl as ocp

MASS, GRAVITY = 1.5, 9.81  # kg, m/s^2
DRAG = 0.3  # 1/s
HOVER_POWER = 180  # W
TREES = [[15, 4, 6], [45, 5, 6]]  # m, the centres of their crowns
AXES = ["x", "y", "z"]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps the fall from any instant clear of the crowd."""
    problem = ocp.Problem("Quadrotor", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, 0, 8], final=[60, 0, 8], labels=AXES)
    v = problem.state("v", 3, unit="m/s", initial=[0, 0, 0], final=[0, 0, 0], labels=AXES)
    thrust = problem.control("thrust", 3, unit="N", guess=[0, 0, MASS * GRAVITY], labels=AXES)

    problem.dynamics({r: v, v: thrust / MASS - DRAG * v - ca.vertcat(0, 0, GRAVITY)})
    problem.phase("flight", duration=ocp.Free(4, 20))

    power = HOVER_POWER * (ca.norm_2(thrust) / (MASS * GRAVITY)) ** 1.5
    problem.require(ocp.integral(power) <= 1450, name="energy")
    problem.require(ca.norm_2(thrust) <= 22, name="thrust")
    problem.require([r[2] >= 4, r[2] <= 12], name="altitude")
    problem.require(ocp.outside(r, [ocp.Ball(4, center=tree) for tree in TREES]), name="trees")
    if safe:
        crowd = ocp.Box([8, 6, 1], center=[32, -2, 1])
        problem.require(ocp.passively_safe(r, avoid=crowd, horizon=3), name="crowd")

    problem.minimize(problem.end(problem.time), name="flight time", unit="s")
    return problem
