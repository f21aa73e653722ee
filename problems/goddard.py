"""Fly a sounding rocket as high as it will go, with full, then singular, then zero thrust.

The optimum is 18550.872 ft, as in the YAPSS examples.
"""

import casadi as ca

import ocpdsl as ocp

GRAVITY = 32.174  # ft/s^2
EXHAUST_SPEED = 1580.9425279877  # ft/s

problem = ocp.Problem("Goddard rocket", time_unit="s")
h = problem.state("h", unit="ft", initial=0, bounds=(0, None), guess=(0, 15_000))
v = problem.state("v", unit="ft/s", initial=0, guess=0)
m = problem.state("m", unit="slug", initial=3, final=1, bounds=(0.5, None))
thrust = problem.control("thrust", unit="lbf", bounds=(0, 193.044), guess=100)

drag = 5.4915348492e-5 * v**2 * ca.exp(-h / 23_800)
problem.dynamics({h: v, v: (thrust - drag) / m - GRAVITY, m: -thrust / EXHAUST_SPEED})
problem.phase("ascent", duration=ocp.Free(20, 100, guess=60))
problem.maximize(problem.end(h), name="altitude", unit="ft")
