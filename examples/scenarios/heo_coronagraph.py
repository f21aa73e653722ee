"""Line up 150 m behind an occulter, and hold that inertial baseline for four hours at apogee."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        36_940, 0.81, inclination=math.radians(59), true_anomaly=math.radians(160)
    )
    motion = astro.RelativeMotion(target, astro.Inertial(), span=9 * 3600, length_unit="m")

    problem = ocp.Problem("Coronagraph", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-700, 400, 200])
    v = problem.state("v", 3, unit="m/s", initial=0)
    u = problem.control("u", 3, unit="m/s^2")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("acquire", duration=3 * 3600, intervals=6, hold=ocp.Pulse(300))
    observe = problem.phase("observe", duration=4 * 3600, intervals=8, hold=ocp.ZeroOrderHold())
    observe.require(ocp.inside(r, ocp.Box([2, 0.5, 0.5], center=[150, 0, 0])), name="in the shadow")
    problem.require(ca.norm_2(u) <= 1e-3, name="thrust")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(50), horizon=2 * 3600), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
