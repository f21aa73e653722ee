"""Easy problems whose answer must not depend on the origin, the epoch or an inactive bound."""

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp

from .solved import METHODS, solved

pytestmark = pytest.mark.parametrize("method", METHODS)

NORTHING = 5.4e6  # metres, as in map coordinates


def _cart(
    start: float = 0.0, final: float | None = None, bounds: tuple | None = None, **phase
) -> tuple[ocp.Problem, ca.MX]:
    p = ocp.Problem("cart")
    x, v = p.state("x", initial=start, final=final), p.state("v", initial=0, final=0)
    u = p.control("u", bounds=bounds)
    p.dynamics({x: v, v: u})
    p.phase("move", **(phase or {"duration": 1, "intervals": 20}))
    p.minimize(ocp.integral(u**2))
    return p, x


def test_wide_bound(method: str) -> None:
    assert solved(_cart(final=1, bounds=(-1e6, 1e6))[0], method).cost == pytest.approx(12, rel=1e-4)


def test_bound_for_infinity(method: str) -> None:
    assert solved(_cart(final=1, bounds=(-1e20, 1e20))[0], method).cost == pytest.approx(12, rel=1e-4)


def test_end_condition_far_from_zero(method: str) -> None:
    p, x = _cart(NORTHING)
    p.require(p.end(x) >= NORTHING + 10)
    assert solved(p, method).cost == pytest.approx(1200, rel=1e-4)


def test_follower_far_from_zero(method: str) -> None:
    """The follower wants to get ahead, and may not pass the leader."""
    p = ocp.Problem("convoy")
    leader, x = p.state("leader", initial=NORTHING + 20), p.state("x", initial=NORTHING)
    u = p.control("u", bounds=(0, 4))
    p.dynamics({leader: 1, x: u})
    p.phase("drive", duration=10, intervals=10)
    p.require(x <= leader)
    p.maximize(p.end(x) - NORTHING)
    assert solved(p, method).cost == pytest.approx(30, rel=1e-4)


def test_deadline_at_an_epoch(method: str) -> None:
    """Time is in seconds since 2000."""
    epoch = 8.5e8
    p, _ = _cart(final=1000, times=[epoch, ocp.Free(epoch + 10, epoch + 1000)])
    p.require(p.end(p.time) <= epoch + 60)
    assert solved(p, method).cost == pytest.approx(12e6 / 60**3, rel=1e-4)


def test_obstacle_far_from_zero(method: str) -> None:
    """Two tangents and an arc round a disc, at constant speed."""
    origin = np.array([4.5e5, NORTHING])
    p = ocp.Problem("rover")
    r, u = p.state("r", 2, initial=origin + [-10, 0], final=origin + [10, 0]), p.control("u", 2)
    p.dynamics({r: u})
    p.phase("drive", duration=1)
    p.require(ocp.outside(r, ocp.Ball(2, center=origin + [0, -1])))
    p.minimize(ocp.integral(ca.sumsqr(u)))
    arc = np.pi - 2 * np.arctan(0.1) - 2 * np.arccos(2 / np.sqrt(101))
    assert solved(p, method).cost == pytest.approx((2 * np.sqrt(97) + 2 * arc) ** 2, rel=1e-4)
