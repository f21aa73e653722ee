"""Steer a system whose whole motion lies in two thin layers at the ends of a long horizon.

The optimum is 3.36206, from GPOPS-II as quoted in Pycollo's tests.
"""

import ocpdsl as ocp

problem = ocp.Problem("Hypersensitive")
x = problem.state("x", initial=1, final=1.5)
u = problem.control("u")

problem.dynamics({x: -(x**3) + u})
problem.phase("horizon", duration=10_000)
problem.minimize(ocp.integral((x**2 + u**2) / 2))
