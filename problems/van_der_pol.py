"""Bring a Van der Pol oscillator towards rest with a bounded control.

The optimum is 2.86726, as in the TOMLAB PROPT examples.
"""

import ocpdsl as ocp

problem = ocp.Problem("Van der Pol")
v = problem.state("v", initial=0, guess=0)
x = problem.state("x", initial=1, guess=1)
u = problem.control("u", bounds=(-0.3, 1))

problem.dynamics({v: (1 - x**2) * v - x + u, x: v})
problem.phase("damp", duration=5)
problem.minimize(ocp.integral(v**2 + x**2 + u**2))
