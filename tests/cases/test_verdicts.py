"""Plans that must be safe if they are `ok`. Each is judged by a closed form, sampling or SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import ocpdsl as ocp

from .solved import METHODS, TIME_LIMIT, solved

pytestmark = pytest.mark.parametrize("method", METHODS)

RISK_LIMIT = 0.011  # 1% is asked for; a tenth more covers tolerances and sampling error


def test_local_current(method: str) -> None:
    """Only drifts that start near x = 34 meet the fast water, and those reach the bank."""

    def current(x, y):
        return 1 + 3 * np.exp(-((x - 34) ** 2) - (y - 7) ** 2)

    p = ocp.Problem("boat")
    r, u = p.state("r", 2, initial=[0, 0], final=[100, 0]), p.control("u", 2)
    p.dynamics({r: u + ca.vertcat(0, current(r[0], r[1]))})
    p.phase("cross", duration=100, intervals=2, hold=ocp.ZeroOrderHold())
    p.require(ocp.passively_safe(r, avoid=ocp.Polytope([[0, -1]], [-11]), horizon=10))
    p.minimize(ocp.integral(ca.sumsqr(u)))

    y = np.interp(34, *solved(p, method)["r"].T)
    assert solve_ivp(lambda t, y: current(34, y), (0, 10), [y], max_step=0.02).y[0, -1] <= 11.01


def test_kick_in_a_jump(method: str) -> None:
    """The actuation error of a control that acts through a jump."""
    p = ocp.Problem("kick")
    x, v = p.state("x", initial=0), p.state("v", initial=0)
    kick = p.control("kick", bounds=(0, 10))
    p.dynamics({x: v, v: 0})
    p.phase("aim", duration=1, intervals=1, hold=ocp.ZeroOrderHold()).jump({v: v + kick})
    p.phase("fly", duration=1, intervals=1, hold=ocp.ZeroOrderHold())
    p.uncertainty(initial={x: ocp.Gaussian(0.001)}, actuation={kick: ocp.Gaussian(0.1)})
    p.require(x <= 1, probability=0.99)
    p.maximize(p.end(x))
    s = solved(p, method)
    assert norm.sf((1 - s.cost) / 0.1) <= RISK_LIMIT


def test_switch_multiplies_error(method: str) -> None:
    """Crossing onto a belt five times as fast multiplies the position error by five."""
    p = ocp.Problem("belt")
    x, speed = p.state("x", initial=0), p.variable("speed", bounds=(0.6, 2), guess=0.75)
    p.dynamics({x: speed * ca.if_else(x < 1, 1, 5)})
    p.phase("ride", duration=2, intervals=1)
    p.uncertainty(initial={x: ocp.Gaussian(0.05)})
    p.require(x <= 4, probability=0.99)
    p.maximize(speed)
    s = solved(p, method)
    assert norm.sf((4 - (10 * s.cost - 4)) / 0.25) <= RISK_LIMIT


def test_noise_burst_in_a_drift(method: str) -> None:
    """Process noise that is strong only for a moment, after the phase has ended but within the drift."""
    p = ocp.Problem("burst")
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 10))
    p.dynamics({x: u})
    p.phase("go", duration=1, intervals=2, hold=ocp.ZeroOrderHold())
    p.uncertainty(process={x: ocp.Gaussian({0: 1e-3, 6.30: 1e-3, 6.31: 3, 6.32: 1e-3})})
    p.require(ocp.passively_safe(x, avoid=ocp.Polytope([[-1]], [-2]), horizon=20), probability=0.99)
    p.maximize(p.end(x))
    s = solved(p, method)
    assert norm.sf((2 - s.cost) / 0.3) <= RISK_LIMIT


def test_gates_on_a_ramp(method: str) -> None:
    """An error of 10% of the command, on a command that ramps up from zero."""
    p = ocp.Problem("ramp")
    x, u = p.state("x", initial=0), p.control("u", bounds=(0, 10))
    p.dynamics({x: u})
    p.phase("go", duration=1, intervals=1)
    p.require(p.start(u) == 0)
    p.uncertainty(initial={x: ocp.Gaussian(1e-3)}, actuation={u: ocp.Gates(magnitude=0.1)})
    p.require(x <= 1, probability=0.99)
    p.maximize(p.end(x))
    s = solved(p, method)
    assert norm.sf((1 - s.cost) / (0.1 * s.cost)) <= RISK_LIMIT


def test_narrow_gust(method: str) -> None:
    """A short gust with no exponential in it. Its impulse is 1."""
    w = 1e-3
    p = ocp.Problem("gust")
    v, u = p.state("v", initial=0, final=2), p.control("u")
    gust = 8 / (3 * np.pi * w) / (1 + ((p.time - 37.3) / w) ** 2) ** 3
    p.dynamics({v: u + gust})
    p.phase("go", duration=100, intervals=2, hold=ocp.ZeroOrderHold())
    p.minimize(ocp.integral(u**2))
    assert 50 * solved(p, method)["u"].sum() == pytest.approx(1, abs=1e-3)


def test_heading_error(method: str) -> None:
    """To first order a heading error does not shorten the distance run. In truth it always does."""
    p = ocp.Problem("heading")
    x, heading = p.state("x", initial=0), p.state("heading", initial=0)
    speed = p.variable("speed", bounds=(0.5, 20))
    p.dynamics({x: speed * ca.cos(heading), heading: 0})
    p.phase("run", duration=10, intervals=2)
    p.uncertainty(initial={heading: ocp.Gaussian(0.2), x: ocp.Gaussian(0.05)})
    p.require(p.end(x) >= 100, probability=0.99)
    p.minimize(speed)
    e = np.random.default_rng(0).normal(size=(2, 200_000))
    s = solved(p, method)
    assert np.mean(10 * s.cost * np.cos(0.2 * e[0]) + 0.05 * e[1] < 100) <= RISK_LIMIT


def test_curved_drift(method: str) -> None:
    """Passive safety of a curved expression, whose slope is zero on the plan."""
    p = ocp.Problem("curved")
    x, y, u = p.state("x", initial=0), p.state("y", initial=0), p.control("u", bounds=(0, 10))
    p.dynamics({x: u, y: 0})
    p.phase("go", duration=1, intervals=2, hold=ocp.ZeroOrderHold())
    p.uncertainty(initial={x: ocp.Gaussian(0.01), y: ocp.Gaussian(0.3)})
    p.require(ocp.passively_safe(x + y**2, avoid=ocp.Polytope([[-1]], [-2]), horizon=1), probability=0.99)
    p.maximize(p.end(x))
    e = np.random.default_rng(0).normal(size=(2, 200_000))
    s = solved(p, method)
    assert np.mean(s.cost + 0.01 * e[0] + (0.3 * e[1]) ** 2 > 2) <= RISK_LIMIT


def test_mast_in_a_table(method: str) -> None:
    """A terrain table with one narrow mast. The altitude cannot exceed 50, and the mast is 100 high."""
    grid = [0, 6170, 6171, 6172, 100_000]
    ground = ca.interpolant("ground", "linear", [grid], [0, 0, 100, 0, 0])
    p = ocp.Problem("mast")
    x, h, u = p.state("x", initial=0), p.state("h", initial=20, final=20, bounds=(0, 50)), p.control("u")
    p.dynamics({x: 100, h: u})
    p.phase("fly", duration=1000, intervals=4)
    p.require(h >= ground(x) + 1)
    p.minimize(ocp.integral(u**2))
    with pytest.warns(ocp.SolveWarning):
        assert not p.solve(method, time_limit=TIME_LIMIT).ok
