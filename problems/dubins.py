"""Drive a car with a limited turn rate around a round obstacle in the least time.

The problem is from an OpenSCvx example. The optimum is a path of arcs and lines, or a straight 0.4 when the
obstacle is out of the way.
"""

import casadi as ca

import ocpdsl as ocp


def build(center_x: float = 0.5, center_y: float = 0.0) -> ocp.Problem:
    """The settings place the obstacle, whose radius is 1."""
    problem = ocp.Problem("Dubins car")
    x = problem.state("x", initial=0, final=0)
    y = problem.state("y", initial=-2, final=2)
    heading = problem.state("heading", unit="rad", initial=0)
    speed = problem.control("speed", bounds=(0, 10))
    turn = problem.control("turn", bounds=(-5, 5))

    problem.dynamics({x: speed * ca.sin(heading), y: speed * ca.cos(heading), heading: turn})
    problem.phase("drive", duration=ocp.Free(0, 20, guess=1.2))
    obstacle = ocp.Ball(1, center=[center_x, center_y])
    problem.require(ocp.outside(ca.vertcat(x, y), obstacle), name="obstacle")
    problem.minimize(problem.end(problem.time), name="time")
    return problem
