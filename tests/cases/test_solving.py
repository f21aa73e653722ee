"""Ordinary problems that must solve on both backends, as written."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp

from .solved import METHODS, solved

pytestmark = pytest.mark.parametrize("method", METHODS)


def test_cubic_input(method: str) -> None:
    """The zero guess is a stationary point, and not a minimum."""
    p = ocp.Problem("cubic")
    v, u = p.state("v", initial=0), p.control("u", bounds=(-2, 2))
    p.dynamics({v: u**3})
    p.phase("go", duration=1, intervals=10, hold=ocp.ZeroOrderHold())
    p.minimize((p.end(v) - 8) ** 2 + 1)
    assert solved(p, method).cost == pytest.approx(1, rel=1e-4)


def test_logarithm_of_a_control(method: str) -> None:
    """The default guess, zero, is outside the domain of the logarithm. The best rate is constant."""
    p = ocp.Problem("cake")
    cake, c = p.state("cake", initial=20, final=0), p.control("c")
    p.dynamics({cake: -c})
    p.phase("eat", duration=10, intervals=100)
    p.maximize(ocp.integral(ca.log(c)))
    assert solved(p, method).cost == pytest.approx(10 * np.log(2), rel=1e-4)


@pytest.mark.slow
def test_actuator_lag(method: str) -> None:
    """Stiff: a lag of 0.1 ms in a move of 10 s."""
    p = ocp.Problem("lag")
    x, v = p.state("x", initial=0, final=10), p.state("v", initial=0, final=0)
    a, u = p.state("a", initial=0), p.control("u")
    p.dynamics({x: v, v: a, a: (u - a) / 1e-4})
    p.phase("move", duration=10)
    p.minimize(ocp.integral(u**2))
    assert solved(p, method).cost == pytest.approx(1.2, rel=1e-4)


@pytest.mark.slow
def test_thrust_norm_in_the_mass_rate(method: str) -> None:
    """A landing with no slack control. The optimum burns 1.48 s, coasts 8.51 s and burns 22.22 s."""
    p = ocp.Problem("landing")
    r, v = p.state("r", 2, initial=[400, 1000], final=0), p.state("v", 2, initial=[-10, -40], final=0)
    m, thrust = p.state("m", initial=1000), p.control("thrust", 2)
    p.dynamics({r: v, v: thrust / m + ca.vertcat(0, -1.62), m: -ca.norm_2(thrust) / 3000})
    p.phase("descent", duration=ocp.Free(10, 100))
    p.require(ca.norm_2(thrust) <= 4000)
    p.require(r[1] >= 0)
    p.minimize(1000 - p.end(m))
    assert solved(p, method).cost == pytest.approx(31.60341, rel=1e-4)


def test_more_equations_than_decisions(method: str) -> None:
    """Redundant but consistent end conditions."""
    p = ocp.Problem("twins")
    x, y, u = p.state("x", initial=0, final=1), p.state("y", initial=0, final=2), p.control("u")
    p.dynamics({x: u, y: 2 * u})
    p.phase("go", duration=1, intervals=1, hold=ocp.ZeroOrderHold())
    p.minimize(ocp.integral(u**2))
    assert solved(p, method).cost == pytest.approx(1, rel=1e-4)


def _special_cost(method: str) -> float:
    p = ocp.Problem("erfinv")
    x, u = p.state("x", initial=0, final=1), p.control("u", bounds=(-0.95, 0.95))
    p.dynamics({x: ca.erfinv(u)})
    p.phase("go", duration=2, intervals=400)
    p.minimize(ocp.integral(ca.erfinv(u) ** 2))
    return solved(p, method).cost


@pytest.mark.slow
def test_special_function(method: str) -> None:
    """It is solved twice, in two processes: the second loads compiled code from the cache."""
    for _ in range(2):
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
            assert process.submit(_special_cost, method).result() == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
def test_hanging_chain(method: str) -> None:
    """From the COPS set. The length is an equality on an integral."""
    p = ocp.Problem("hanging chain")
    y = p.state("y", initial=1, final=3, guess=lambda t: 1 + 4 * t**2 - 2 * t)
    slope = p.control("slope", guess=(-2, 6))
    arc = ca.sqrt(1 + slope**2)
    p.dynamics({y: slope})
    p.phase("span", duration=1)
    p.require(ocp.integral(arc) == 4)
    p.minimize(ocp.integral(y * arc))
    assert solved(p, method).cost == pytest.approx(5.06848, rel=1e-4)


@pytest.mark.slow
def test_alp_rider(method: str) -> None:
    """From Betts, who has 2030.856. There is another local optimum at 2033.185."""
    p = ocp.Problem("Alp rider")
    x = p.state("x", 4, initial=[2, 1, 2, 1], final=[2, 3, 1, -2], bounds=(-4, 4))
    u = p.control("u", 2, bounds=(-500, 500))
    a = np.array([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    p.dynamics({x: a @ x + np.array([[1, 1], [1, 2], [1, -1], [1, 3]]) @ u})
    p.phase("ride", duration=20)
    peaks = [(3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)]
    p.require(ca.sumsqr(x) >= 0.01 + sum(h * ca.exp(-b * (p.time - at) ** 2) for h, at, b in peaks))
    p.minimize(ocp.integral(100 * ca.sumsqr(x) + 0.01 * ca.sumsqr(u)))
    assert solved(p, method).cost <= 2033.4


@pytest.mark.slow
def test_unit_direction(method: str) -> None:
    """A direction as a unit vector: the equality must hold between nodes too. The least time is 2."""
    p = ocp.Problem("direction")
    r, v = p.state("r", 2, initial=0), p.state("v", 2, initial=0)
    d = p.control("d", 2, guess=[0.6, 0.8])
    p.dynamics({r: v, v: d})
    p.phase("burn", duration=ocp.Free(0.5, 10))
    p.require(ca.sumsqr(d) == 1)
    p.require(p.end(r) == [0.6, 0.8])
    p.require(p.end(v) == [0, 0])
    p.minimize(p.end(p.time))
    assert solved(p, method).cost == pytest.approx(2, rel=1e-4)
