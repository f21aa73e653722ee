"""A relay falls back from its carrier on an elliptical lunar orbit, with burns at free times."""

import math

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    forces = astro.Forces(j2=True, third_bodies=["earth"])
    target = astro.Orbit.from_elements(
        6140,
        0.6,
        inclination=math.radians(57),
        true_anomaly=math.pi,
        center="moon",
        epoch="2029-06-01T00:00:00 UTC",
        forces=forces,
    )
    orbit = target.period("h")
    motion = astro.RelativeMotion(target, astro.RTN(), span=2 * orbit, time_unit="h")

    problem = ocp.Problem("Relay spacing", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[0, -0.4, 0], final=[0, -8, 1])
    v = problem.state("v", 3, unit="km/h", initial=0, final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    burns = [ocp.Free(0, orbit), ocp.Free(0, orbit)]
    problem.phase("separate", times=[0, *burns, orbit], spacing=0.5, hold=ocp.Impulse(final=True))
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.05), horizon=orbit), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
