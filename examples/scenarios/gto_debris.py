"""Close on a stage in transfer orbit from one apogee to the next. Separations shrink at perigee."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(24_400, 0.72, inclination=math.radians(6), true_anomaly=math.pi)
    orbit = target.period()
    motion = astro.RelativeMotion(target, astro.RTN(), span=2 * orbit, length_unit="m")

    problem = ocp.Problem("Transfer-orbit debris", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -20_000, 300], final=[0, -3000, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("close", duration=orbit, intervals=6, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(250), horizon=orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
