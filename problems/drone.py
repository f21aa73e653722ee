"""Fly a drone past three spherical obstacles in three seconds with the least effort.

The optimum is 335.5787 m^2/s^3, with all three obstacles and the thrust limit active. It is not a published
case: examples/peers/references.py finds it on a fine mesh without this library.
"""

import casadi as ca

import ocpdsl as ocp

GRAVITY = 9.81  # m/s^2
OBSTACLES = [([2.5, 0.6, 1.6], 1.0), ([5.0, -0.7, 1.5], 1.3), ([7.5, 0.6, 1.6], 1.0)]  # Centre, radius.

problem = ocp.Problem("Drone among obstacles", time_unit="s")
r = problem.state("r", 3, unit="m", initial=[0, 0, 2], final=[10, 0, 2])
v = problem.state("v", 3, unit="m/s", initial=[0, 0, 0], final=[0, 0, 0])
thrust = problem.control("thrust", 3, unit="m/s^2", guess=[0, 0, GRAVITY])

problem.dynamics({r: v, v: thrust - ca.vertcat(0, 0, GRAVITY)})
problem.phase("flight", duration=3)
problem.require(ca.norm_2(thrust) <= 12.5, name="thrust")
for center, radius in OBSTACLES:
    problem.require(ocp.outside(r, ocp.Ball(radius, center=center)), name="obstacles")
problem.minimize(ocp.integral(ca.sumsqr(thrust)), name="effort", unit="m^2/s^3")
