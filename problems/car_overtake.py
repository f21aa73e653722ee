"""Overtake a truck, so that full braking from any instant is free of collision."""

import casadi as ca

import ocpdsl as ocp

WHEELBASE, LANE = 2.8, 3.5  # m
TRUCK_SPEED = 17  # m/s
BRAKING = 8  # m/s^2
AXES = ["along", "across"]


def out_and_back(time: float) -> list[float]:
    return [26 * time, LANE * min(time / 2, 1, (10 - time) / 2)]


def build(safe: bool = True) -> ocp.Problem:
    """`safe` keeps the car clear of the truck in an emergency stop too."""
    problem = ocp.Problem("Overtaking", time_unit="s")
    p = problem.state("p", 2, unit="m", initial=[0, 0], final=[None, 0], guess=out_and_back, labels=AXES)
    heading = problem.state("heading", unit="rad", initial=0, final=0)
    speed = problem.state("speed", unit="m/s", initial=22, bounds=(0, 28))
    push = problem.control("acceleration", unit="m/s^2", bounds=(-3, 2))
    steer = problem.control("steering", unit="rad", bounds=(-0.1, 0.1))

    turn = speed * ca.tan(steer) / WHEELBASE
    problem.dynamics({p: speed * ca.vertcat(ca.cos(heading), ca.sin(heading)), heading: turn, speed: push})
    problem.phase("pass", duration=10)

    ahead = 30 + TRUCK_SPEED * problem.time
    truck = ocp.Box([10, 2.7], center=[ahead, 0])  # Grown by the car's own size.
    problem.require(ocp.outside(p, truck), name="truck")
    problem.require(problem.end(p[0] - ahead) >= 15, name="passed")
    problem.require([p[1] >= -0.5, p[1] <= LANE + 0.5], name="road")
    if safe:
        stop = {push: -BRAKING * ca.tanh(speed / 0.5), steer: 0}
        problem.require(ocp.passively_safe(p, avoid=truck, horizon=4, fallback=stop), name="emergency stop")

    problem.minimize(ocp.integral(push**2 + (speed * turn) ** 2), name="discomfort", unit="m^2/s^3")
    return problem
