"""Slide a bead one foot sideways under gravity in the least time.

The optimum is sqrt(pi / g) = 0.3124801 s, or 0.3233312 s above a sloping wall, as in the YAPSS examples.
"""

import math

import casadi as ca

import ocpdsl as ocp

GRAVITY = 32.174  # ft/s^2


def build(wall: bool = False) -> ocp.Problem:
    """`wall` keeps the bead above the line y = x / 2 + 0.1, with y pointing down."""
    problem = ocp.Problem("Brachistochrone", time_unit="s")
    x = problem.state("x", unit="ft", initial=0, final=1)
    y = problem.state("y", unit="ft", initial=0, guess=(0, 1))
    v = problem.state("v", unit="ft/s", initial=0, guess=(0, 10))
    slope = problem.control("slope", unit="rad", bounds=(0, math.pi / 2), guess=0.5)

    problem.dynamics({x: v * ca.cos(slope), y: v * ca.sin(slope), v: GRAVITY * ca.sin(slope)})
    problem.phase("slide", duration=ocp.Free(0.01, 10, guess=1))
    if wall:
        problem.require(y <= x / 2 + 0.1, name="wall")
    problem.minimize(problem.end(problem.time), name="time", unit="s")
    return problem
