"""Pass under a station, climbing from a coelliptic orbit 1.5 km below it to one 600 m below."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        6790, 0.0005, inclination=math.radians(51.6), forces=astro.Forces(j2=True)
    )
    orbit = target.period()
    shear = 3 * math.pi / orbit  # the speed of a coelliptic orbit, for each metre below
    motion = astro.RelativeMotion(target, astro.RTN(), span=4 * orbit, length_unit="m")

    problem = ocp.Problem("Fly-under", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-1500, -15_000, 200], final=[-600, 3000, 0])
    v = problem.state("v", 3, unit="m/s", initial=[0, 1500 * shear, 0], final=[0, 600 * shear, 0])
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("pass", duration=2 * orbit, intervals=6, hold=ocp.Impulse(final=True))
    problem.require(r[0] <= -500, name="stay below")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(400), horizon=2 * orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
