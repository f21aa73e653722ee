"""Escort a station through a halo's perilune, within radio range, and end where it began."""

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    motion = astro.RelativeMotion(astro.halo(phase=0.45), astro.Synodic(), span=22, time_unit="h")

    problem = ocp.Problem("Perilune escort", time_unit="h")
    r = problem.state("r", 3, unit="km", initial=[1, -5, -9], final=[1, -5, -9])
    v = problem.state("v", 3, unit="km/h", initial=0, final=0)
    u = problem.control("u", 3, unit="km/h")
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + u})

    problem.phase("escort", duration=16, intervals=8, hold=ocp.Impulse(final=True))
    problem.require(ca.norm_2(r) <= 40, name="radio range")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(2), horizon=6), name="keep-out")
    problem.minimize(ocp.integral(ca.norm_2(u)), name="delta-v", unit="km/h")
    return problem
