"""Plans that are written down and not solved for, so that their true margins are known."""

import math

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.compile import guess
from ocpdsl.records import Plan
from ocpdsl.scaling import scales
from ocpdsl.verification.verify import inspect

ODD = 0.4037  # far from every node and every round fraction

GUSTS = {  # each integrates to 1
    "gaussian": lambda z, w: ca.exp(-((z / w) ** 2)) / (w * math.sqrt(math.pi)),
    "rational": lambda z, w: 8 / (3 * math.pi * w) / (1 + (z / w) ** 2) ** 3,
    "root": lambda z, w: 15 / (16 * w) / ca.sqrt(1 + (z / w) ** 2) ** 7,
    "sigmoids": lambda z, w: (1 / (1 + ca.exp(z / w - 1)) - 1 / (1 + ca.exp(z / w + 1))) / (2 * w),
    "step": lambda z, w: ca.if_else(ca.fabs(z) < w / 2, 1 / w, 0),
    "flat guard": lambda z, w: ca.if_else(z**4 < w**4, 0.5 / w, 0),
    "tent": lambda z, w: ca.fmax(1 - ca.fabs(z) / w, 0) / w,
    "table": lambda z, w: ca.interpolant("gust", "linear", [[-9, -w, 0, w, 9]], [0, 0, 1 / w, 0, 0])(z),
}


def inspected(problem, plan, **options):
    compiled = problem._compiled()[0]
    expectation = scales.expected(compiled, guess.first(compiled, plan.parameters))
    return inspect(compiled, plan, scales.measure(compiled, plan, expectation), **options)


def verify(problem, plan, sampled=True):
    return inspected(problem, plan, sampled=sampled).verification


def plan_of(times, states, controls):
    rows = [np.array(one, dtype=float).reshape(len(one), -1) for one in (states, controls)]
    return Plan((np.array(times, dtype=float),), (rows[0],), (rows[1],), np.zeros(0), np.zeros(0))


def named(verification, name="it"):
    return next(check for check in verification.checks if check.name == name)


def assert_margin(verification, margin, time=None, rel=2e-3):
    """Verification stops sharpening a margin at a thousandth of it."""
    check = named(verification)
    assert verification.ok == check.ok == (margin > 0), verification.message
    assert check.margin == pytest.approx(margin, rel=rel, abs=0.1 * check.tolerance)
    if time is not None:
        assert check.time == pytest.approx(time, abs=5e-3)


def line(size=1, disturbance=lambda t, r: 0):
    """A point that runs along the first axis at unit speed, with nodes at 0, 0.5 and 1."""
    problem = ocp.Problem("line")
    r, u = problem.state("r", size, initial=0), problem.control("u", size)
    problem.dynamics({r: u + disturbance(problem.time, r)})
    problem.phase("run", times=[0, 0.5, 1])
    axis = np.eye(size)[0]
    return problem, r, plan_of([0, 0.5, 1], np.outer([0, 0.5, 1], axis), [axis] * 3)


def cart(hold, times=(0, 1), size=1, initial=(0, 0)):
    problem = ocp.Problem("cart")
    r, v = problem.state("r", size, initial=initial[0]), problem.state("v", size, initial=initial[1])
    u = problem.control("u", size)
    problem.dynamics({r: v, v: u})
    problem.phase("run", times=times, hold=hold)
    return problem, r, v, u
