"""Steer a drone past a moving obstacle in a wind that its model lacks, planning again at every step.

python examples/receding_horizon.py

The measured state and the obstacle are parameters, so the problem is compiled once. Each solve starts
from the one before.
"""

import time

import casadi as ca
import numpy as np

import ocpdsl as ocp

STEP, INTERVALS, STEPS = 0.5, 10, 24  # s, in the horizon, and flown
GOAL, RADIUS, CLEARANCE = np.array([20.0, 0.0]), 2.0, 0.2  # m
OBSTACLE_START, OBSTACLE_VELOCITY = np.array([10.0, -4.0]), np.array([0.0, 1.0])
WIND = np.array([0.0, 0.1])  # m/s^2


def build() -> ocp.Problem:
    problem = ocp.Problem("Receding horizon", time_unit="s")
    r = problem.state("r", 2, unit="m", initial=problem.parameter("position", [0, 0]))
    v = problem.state("v", 2, unit="m/s", initial=problem.parameter("velocity", [0, 0]))
    a = problem.control("a", 2, unit="m/s^2", bounds=(-2, 2))
    center = problem.parameter("obstacle", OBSTACLE_START) + problem.time * ca.DM(OBSTACLE_VELOCITY)

    problem.dynamics({r: v, v: a})
    problem.phase("horizon", duration=STEP * INTERVALS, intervals=INTERVALS, hold=ocp.ZeroOrderHold())
    # The wind uses up some of the clearance in each step, so a plan has one step to regain it.
    problem.require(ocp.outside(r, ocp.Ball(RADIUS, center=center)), name="obstacle")
    clear = ocp.outside(r, ocp.Ball(RADIUS + CLEARANCE, center=center))
    problem.require(clear, during=(STEP, None), name="clearance")
    problem.minimize(ocp.integral(ca.sumsqr(r - GOAL) + 4 * ca.sumsqr(v) + 4 * ca.sumsqr(a)))
    return problem


def main() -> None:
    problem, solution = build(), None
    position, velocity, seconds = np.zeros(2), np.zeros(2), []
    print("time, s    x, m    y, m  to obstacle, m  iterations  solve and verify, ms")
    for step in range(STEPS):
        obstacle = OBSTACLE_START + step * STEP * OBSTACLE_VELOCITY
        measured = {"position": position, "velocity": velocity, "obstacle": obstacle}
        began = time.perf_counter()
        solution = problem.solve(parameters=measured, guess=solution)
        seconds.append(time.perf_counter() - began)
        if not solution.ok:
            raise SystemExit(f"There is no verified plan at {step * STEP:g} s: {solution.message}")
        gap = np.linalg.norm(position - obstacle) - RADIUS
        print(
            f"{step * STEP:7.1f} {position[0]:7.2f} {position[1]:7.2f} {gap:15.2f} "
            f"{solution.iterations:11} {1000 * seconds[-1]:21.0f}"
        )
        acceleration = solution["a"][0] + WIND
        position = position + STEP * velocity + STEP**2 / 2 * acceleration
        velocity = velocity + STEP * acceleration
    print(
        f"First solve {1000 * seconds[0]:.0f} ms; median of the rest {1000 * np.median(seconds[1:]):.0f} ms."
    )


if __name__ == "__main__":
    main()
