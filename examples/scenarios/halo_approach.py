"""Close from 20 km to 1 km on a station near a halo's apolune, with navigation and burn errors."""

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    motion = astro.RelativeMotion(astro.halo(phase=0.9), astro.Synodic(), span=24, time_unit="h")

    problem = ocp.Problem("Halo approach", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[3, -20, 2], final=[0, -1, 0])
    v = problem.state("v", 3, unit="km/h", initial=0, final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})
    problem.uncertainty(
        initial={r: ocp.Gaussian(0.05), v: ocp.Gaussian(0.01)},
        measurement={r: ocp.Gaussian({0: 0.02, 12: 0.002}), v: ocp.Gaussian(0.002)},
        actuation={u: ocp.Gaussian(0.003)},
        feedback=ocp.LQR(Q={r: 1, v: 4}, R=1),
    )

    problem.phase("approach", duration=12, intervals=6, hold=ocp.Impulse(final=True))
    safe = ocp.passively_safe(r, avoid=ocp.Ball(0.3), horizon=12)
    problem.require(safe, probability=0.99, name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
