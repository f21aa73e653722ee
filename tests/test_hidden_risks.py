"""Small, separate regions of failure, which first order does not point to or which hide another."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm

import ocpdsl as ocp
from tests.written_plans import plan_of, verify


def at_rest(size=1):
    problem = ocp.Problem("rest")
    x = problem.state("x", size, initial=0)
    problem.dynamics({x: problem.control("u", size)})
    problem.phase("rest", duration=1, intervals=1)
    problem.uncertainty(initial={x: ocp.Gaussian(1)})
    return problem, x, plan_of([0, 1], np.zeros((2, size)), np.zeros((2, size)))


def bump(x, centre, mass):
    """It is above one half in a band about the centre that holds this much of a standard normal."""
    return 1 / (1 + ((x - centre) * 2 * norm.pdf(centre) / mass) ** 2)


@pytest.mark.parametrize("centre", [0.37, -1.1, 1.9])
@pytest.mark.parametrize(("kind", "budget"), [("risk", 1e-3), ("probability", 0.995)])
@pytest.mark.parametrize("share", [0.3, 1.5])
def test_a_narrow_band_of_failure_is_counted(centre, kind, budget, share):
    problem, x, plan = at_rest()
    mass = share * min(budget, 1 - budget)
    problem.require(problem.end(bump(x, centre, mass)) <= 0.5, name="it", **{kind: budget})
    assert verify(problem, plan).ok == (share < 1)


@pytest.mark.parametrize("centre", [0.37, -1.1, 1.9])
def test_a_small_set_within_the_spread_is_counted(centre):
    problem, x, plan = at_rest()
    radius = 1.5e-4 / (2 * norm.pdf(centre))
    problem.require(ocp.outside(problem.end(x), ocp.Ball(radius, center=centre)), risk=1e-4, name="it")
    assert not verify(problem, plan).ok


@pytest.mark.parametrize("centre", [0.37, -1.1, 1.9])
def test_a_band_is_counted_beside_a_wall_that_spends_most_of_the_budget(centre):
    problem, x, plan = at_rest(2)
    problem.require(problem.end(x[0]) <= norm.isf(6e-4), risk=1e-3, name="it")
    problem.require(problem.end(bump(x[1], centre, 6e-4)) <= 0.5, risk=1e-3, name="it")
    assert not verify(problem, plan).ok


def test_a_tiny_set_nearby_does_not_hide_a_far_wall():
    problem, x, plan = at_rest(2)
    problem.require(ocp.outside(problem.end(x), ocp.Ball(1e-4, center=[0.5, 0])), risk=1e-6, name="it")
    problem.require(problem.end(x[1]) <= norm.isf(3e-6), risk=1e-6, name="it")
    [risk] = verify(problem, plan).risks
    assert not risk.ok and risk.low < 3e-6 < risk.high and risk.share == pytest.approx(3e-6, rel=0.5)


def test_a_gust_that_few_flights_meet_is_counted():
    problem = ocp.Problem("lane")
    lane, x = problem.state("lane", initial=0), problem.state("x", initial=0)
    problem.dynamics({lane: 0, x: problem.control("u") + ca.exp(-(((lane - 0.8) / 4e-3) ** 2))})
    problem.phase("run", duration=1, intervals=1)
    problem.uncertainty(initial={lane: ocp.Gaussian(1)})
    problem.require(x <= np.exp(-1), risk=1e-3, name="it")
    [risk] = verify(problem, plan_of([0, 1], np.zeros((2, 2)), [0, 0])).risks
    assert not risk.ok and risk.low < 8e-3 * norm.pdf(0.8) < risk.high
