"""Samples of stiff dynamics, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm

import ocpdsl as ocp
from ocpdsl.verification.patches import Bundles, Equations, Field


@pytest.mark.parametrize("lag", [1, 1e-2, 1e-4, 1e-6])
def test_patches_follow_a_fast_nonlinear_lag_at_every_instant(lag):
    """The gap g = y - sin t obeys g' = -(g + g^3) / lag, which is Bernoulli's equation."""
    point = ca.SX.sym("point", 2)
    gap = point[1] - ca.sin(point[0])
    rate = ca.Function("rate", [point], [ca.cos(point[0]) - (gap + gap**3) / lag])
    equations = Equations(rate, ca.Function("area", [point], [point[1]]), (), 2)
    starts, span = np.array([-2, 0, 0.3, 1]), 6.0
    first = np.column_stack([0 * starts, starts])[:, None]
    field = Field(equations, np.array([1e-7]))
    with np.errstate(all="ignore"):
        patches, _, gained = field.fly(Bundles(first, np.full((4, 1), span), np.tile([span, 0], (4, 1, 1))))

    times = np.append(np.geomspace(1e-3 * lag, span, 300), np.linspace(0, span, 300))[:, None]
    decay = np.exp(-times / lag)
    exact = np.sin(times) + starts * decay / np.sqrt(1 + starts**2 * (1 - decay**2))
    assert patches.at(np.arange(4), times / span)[..., 1] == pytest.approx(exact, abs=3e-6)
    left = exact[-1] - np.sin(span)
    area = 1 - np.cos(span) + lag * (np.arctan(starts) - np.arctan(left))
    assert gained[:, 0] == pytest.approx(area, abs=1e-5)
    assert len(patches) < 4 * 600


def test_monte_carlo_with_a_fast_actuator_finds_the_rate_of_the_closed_form():
    problem = ocp.Problem()
    x, a = problem.state("x", initial=0, final=1), problem.state("a", initial=0)
    u = problem.control("u")
    problem.dynamics({x: a, a: ca.sinh(u - a) / 1e-5})
    problem.phase("move", duration=2, intervals=2, hold=ocp.ZeroOrderHold())
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    problem.require(x <= 1.1, probability=0.8, name="wall")
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve()
    assert solution.ok

    flown = solution.monte_carlo(400, seed=0)
    assert flown.violations["wall"] == pytest.approx(norm.sf(1), abs=0.055)  # three standard errors
