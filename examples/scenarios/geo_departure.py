"""A tug backs away from 60 m to 5 km behind the client it has released, on the least propellant."""

import casadi as ca

import ocpdsl as ocp
from ocpdsl import astro


def build() -> ocp.Problem:
    target = astro.Orbit.from_elements(42_164)
    day = target.period()
    motion = astro.ClohessyWiltshire(target, astro.LVLH(), length_unit="m")

    problem = ocp.Problem("Tug departure", time_unit="s")
    r = problem.state("r", 3, unit="m", initial=[-60, 2, 0], final=[-5000, 0, 0])
    v = problem.state("v", 3, unit="m/s", initial=0, final=0)
    m = problem.state("m", unit="kg", initial=2100)
    thrust = problem.control("thrust", 3, unit="N")
    flow = ca.norm_2(thrust) / (220 * 9.80665)
    problem.dynamics({r: v, v: motion.acceleration(problem.time, r, v) + thrust / m, m: -flow})

    problem.phase("depart", duration=1.5 * day, intervals=6, hold=ocp.Pulse(120))
    problem.require(ca.norm_2(thrust) <= 4, name="thrust")
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(40), horizon=2 * day), name="keep-out")
    problem.minimize(2100 - problem.end(m), name="propellant", unit="kg")
    return problem
