"""Reach the largest circular orbit in a given time with low thrust, in Bryson's canonical units.

The optimum radius is 1.5252777, as in the YAPSS examples.
"""

import casadi as ca

import ocpdsl as ocp

problem = ocp.Problem("Orbit raising")
r = problem.state("r", initial=1, bounds=(0.5, None), guess=(1, 1.5))
radial = problem.state("radial_speed", initial=0, final=0)
tangential = problem.state("tangential_speed", initial=1, guess=(1, 0.8))
u = problem.control("u", 2, guess=[0, 1])

acceleration = 0.1405 / (1 - 0.0749 * problem.time)  # Constant thrust on a falling mass.
problem.dynamics(
    {
        r: radial,
        radial: tangential**2 / r - 1 / r**2 + acceleration * u[0],
        tangential: -radial * tangential / r + acceleration * u[1],
    }
)
problem.phase("spiral", duration=3.32)
problem.require(ca.norm_2(u) <= 1, name="thrust")
problem.require(problem.end(tangential - 1 / ca.sqrt(r)) == 0, name="circular orbit")
problem.maximize(problem.end(r), name="radius")
