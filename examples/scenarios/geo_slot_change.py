"""Move past a neighbour in the same slot in four days, under the Sun, the Moon and sunlight."""

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    forces = astro.Forces(j2=True, third_bodies=["moon", "sun"], radiation=0.02)
    target = astro.Orbit.from_elements(42_164, 0.0002, epoch="2029-03-20T00:00:00 UTC", forces=forces)
    motion = astro.RelativeMotion(target, astro.RTN(), span=144, time_unit="h", radiation=0.03)

    problem = ocp.Problem("Slot change", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[0, -20, 0.5], final=[0, 25, 0])
    v = problem.state("v", 3, unit="km/h", initial=0, final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("pass", duration=96, intervals=12, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(2), horizon=48), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
