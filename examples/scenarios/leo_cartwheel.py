"""Two deputies leave a string of pearls for opposite sides of one ellipse round their chief."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(6950, inclination=math.radians(97.6))
    orbit = target.period()
    n = 2 * math.pi / orbit
    motion = astro.ClohessyWiltshire(target, astro.RTN(), length_unit="m")

    problem = ocp.Problem("Cartwheel", time_unit="s")
    problem.phase("gather", duration=2 * orbit, intervals=8, hold=ocp.Impulse(final=True))
    positions, fuel = [], 0
    for name, start, size in [("a", -600, 200), ("b", 900, -200)]:
        r = problem.state(f"r_{name}", 3, unit="m", initial=[0, start, 0], final=[-size, 0, 0])
        v = problem.state(f"v_{name}", 3, unit="m/s", initial=0, final=[0, 2 * size * n, size * n])
        u = problem.control(f"u_{name}", 3, unit="m/s")
        problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
        problem.require(ocp.passively_safe(r, avoid=ocp.Ball(80), horizon=orbit), name="clear of the chief")
        positions.append(r)
        fuel += ocp.integral(ca.norm_2(u))

    apart = ocp.passively_safe(positions[0] - positions[1], avoid=ocp.Ball(80), horizon=orbit)
    problem.require(apart, name="clear of each other")
    problem.minimize(fuel, name="delta-v", unit="m/s")
    return problem
