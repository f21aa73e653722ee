"""Fly once round a lander in low lunar orbit, by way of a view from below and one from ahead."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(
        1838, inclination=math.radians(90), center="moon", forces=astro.Forces(j2=True)
    )
    orbit = target.period()
    motion = astro.RelativeMotion(target, astro.RTN(), span=1.2 * orbit, length_unit="m")

    problem = ocp.Problem("Lunar fly-around", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[0, -300, 0], final=[0, -300, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    u = problem.control("u", 3, unit="m/s")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    for name, view in [("below", [-120, 0, 100]), ("ahead", [0, 250, 0])]:
        leg = problem.phase(name, duration=orbit / 4, intervals=2, hold=ocp.Impulse())
        leg.require(ocp.inside(leg.end(r), ocp.Ball(25, center=view)), name=f"view from {name}")
    problem.phase("home", duration=orbit / 2, intervals=3, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(80), horizon=orbit / 6), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="m/s")
    return problem
