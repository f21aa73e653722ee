"""Whatever the dynamics do between samples, on the path or on some of its drifts, verification sees it."""

import math
import sys
import time

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm
from written_plans import GUSTS, ODD, assert_margin, cart, inspected, line, named, plan_of, verify

import ocpdsl as ocp
from ocpdsl.verification.verify import describe


def below(expression, wall, horizon, **options):
    return ocp.passively_safe(expression, avoid=ocp.Polytope([[-1]], [-wall]), horizon=horizon, **options)


def boat(current):
    """Steered along x for one time unit, and carried along y. The drift from time t ends at y = t + 3."""
    problem, r, _ = line(2, lambda t, r: ca.vertcat(0, 1 + current(t, r[0], r[1])))
    problem.require(below(r[1], 5, horizon=3), name="it")
    return problem, plan_of([0, 0.5, 1], [[0, 0], [0.5, 0.5], [1, 1]], [[1, 0]] * 3)


# Brief events


@pytest.mark.parametrize("gust", GUSTS)
@pytest.mark.parametrize("width", [1e-2, 1e-5])
def test_a_gust_behind_a_larger_term_is_flown_and_named(gust, width):
    problem, r, plan = line(
        disturbance=lambda t, r: GUSTS[gust](t - ODD, width) + 300 * ca.sin(4 * math.pi * t)
    )
    problem.require(r <= 1.5, during=(1, None), name="it")
    inspection = inspected(problem, plan)
    assert_margin(inspection.verification, -0.5, 1, rel=1e-4)
    if width < 1e-2:
        assert any(abs(start - ODD) + abs(end - ODD) < 50 * width for start, end in inspection.events)


def test_smooth_dynamics_have_no_events():
    problem, _, plan = line(disturbance=lambda t, r: ca.sin(4 * math.pi * t))
    assert inspected(problem, plan).events == ()


@pytest.mark.parametrize("gust", GUSTS)
def test_a_narrow_bump_under_an_integral(gust):
    problem, r, plan = line()
    problem.require(ocp.integral(GUSTS[gust](r - ODD, 1e-4)) <= 0.5, name="it", tolerance=1e-5)
    assert_margin(verify(problem, plan), -0.5, rel=1e-4)


@pytest.mark.parametrize("width", [1e-3, 1e-7])
@pytest.mark.parametrize("place", ["rate", "condition"])
def test_nan_between_samples(place, width):
    def gap(t):
        return 1e-12 * ca.sqrt((t - ODD) ** 2 - width**2)

    problem, r, plan = line(disturbance=lambda t, r: gap(t) if place == "rate" else 0)
    problem.require(r + (gap(problem.time) if place == "condition" else 0) <= 2)
    verification = verify(problem, plan)
    assert not verification.ok
    assert verification.checks[0].time == pytest.approx(ODD, abs=2 * width)


def test_nan_in_a_branch_that_is_not_taken_is_harmless():
    problem, r, _ = line(disturbance=lambda t, r: ca.if_else(t > 0.75, ca.fmin(ca.sqrt(t - 0.5), 0.25), 0))
    problem.require(r <= 2, name="it")
    assert_margin(verify(problem, plan_of([0, 0.5, 1], [0, 0.5, 1.0625], [1] * 3)), 0.9375, 1)


# Instants of failure


@pytest.mark.parametrize("gust", ["gaussian", "rational", "step", "table"])
def test_a_gust_that_only_a_few_drifts_meet(gust):
    problem, plan = boat(lambda t, x, y: 2 * ca.exp(-(((x - ODD) / 1e-3) ** 2)) * GUSTS[gust](t - 2.4, 1e-3))
    inspection = inspected(problem, plan)
    assert_margin(inspection.verification, -ODD, ODD)
    (shortfall,) = inspection.shortfalls
    assert shortfall.times == pytest.approx([ODD], abs=1e-3)
    assert shortfall.drift_times == pytest.approx([ODD + 3], abs=1e-3)
    assert any(abs(start - 2.4) + abs(end - 2.4) < 0.05 for start, end in inspection.events)


def test_a_small_patch_of_fast_water():
    def current(t, x, y):
        return ca.if_else(ca.logic_and(ca.fabs(x - ODD) < 1e-6, ca.fabs(y - 2.4) < 1), 999, 0)

    assert_margin(verify(*boat(current)), 0.002 - ODD, ODD)


def test_drifts_that_graze_a_round_patch():
    def current(t, x, y):
        return ca.if_else((x - 0.95) ** 2 + (y - 2.4) ** 2 < 0.04**2, 9, 0)

    x = np.linspace(0.91, 0.99, 10_001)
    reach = x + 3 + 1.8 * np.sqrt(np.maximum(0.04**2 - (x - 0.95) ** 2, 0))
    assert_margin(verify(*boat(current)), 5 - reach.max(), x[reach.argmax()])


def test_a_thin_layer_that_each_drift_crosses_at_its_own_time():
    """It adds 2 to the square of the speed."""
    problem = ocp.Problem()
    x, v = problem.state("x", initial=0), problem.state("v", initial=1)
    problem.dynamics({x: v, v: problem.control("u") + GUSTS["gaussian"](x - 2.4, 1e-3)})
    problem.phase("run", times=[0, 1])
    problem.require(below(x, 8, horizon=3), name="it")
    assert_margin(verify(problem, plan_of([0, 1], [[0, 1], [1.5, 2]], [1, 1])), 5.6 - 2.55 * 6**0.5, 1)


def test_a_shortfall_on_a_drift_is_named_though_the_flight_missed_its_nodes():
    problem, plan = boat(lambda t, x, y: 2 * GUSTS["gaussian"](t - 0.2, 1e-3))
    (shortfall,) = inspected(problem, plan).shortfalls
    assert shortfall.excess == pytest.approx(1, rel=2e-3)
    assert (shortfall.times.max(), shortfall.drift_times.max()) == pytest.approx((1, 4))


def test_a_tiny_departure_from_an_unstable_balance_grows_on_a_drift():
    problem = ocp.Problem()
    x = problem.state("x", initial=1 + 1e-10)
    problem.dynamics({x: 10 * (x - 1) + problem.control("u")})
    problem.phase("rest", times=[0, 0.1])
    problem.require(below(x, 2, horizon=2.4), name="it")
    plan = plan_of([0, 0.1], [1 + 1e-10, 1 + 1e-10 * math.e], [0, 0])
    assert_margin(verify(problem, plan), 1 - 1e-10 * math.exp(25), rel=0.02)


# Tables and other calls


@pytest.mark.parametrize("kind", ["linear", "bspline"])
def test_a_current_from_a_table_of_two_inputs(kind):
    grid = [np.linspace(-1, 2, 7), [1, 1.5, 2, 2.2, 2.5, 3]]
    heights = np.random.default_rng(0).random((7, 6)) * [0, 1, 1, 1, 1, 0]
    table = ca.interpolant("current", kind, grid, heights.ravel(order="F"))
    problem, plan = boat(lambda t, x, y: table(ca.vertcat(x, ca.fmin(ca.fmax(t, 1), 3))))
    x, t = np.linspace(0, 1, 41), np.linspace(1, 3, 401)
    rates = table(np.stack(np.meshgrid(x, t, indexing="ij")).reshape(2, -1)).full().reshape(41, -1)
    assert_margin(verify(problem, plan), 2 - (x + np.trapezoid(rates, t)).max())


class Wind(ca.Callback):
    def __init__(self):
        super().__init__()
        self.construct("wind", {"enable_fd": True})

    def watch(self):
        pass

    def eval(self, arguments):
        self.watch()
        return [0 * arguments[0]]


@pytest.mark.parametrize("place", ["the dynamics", "'it'"])
def test_a_callback_cannot_be_bounded(place):
    wind = Wind()
    problem, r, plan = line(disturbance=lambda t, r: wind(r) if place == "the dynamics" else 0)
    problem.require(r + (wind(r) if place == "'it'" else 0) <= 2, name="it")
    verification = verify(problem, plan)
    assert not verification.ok
    assert f"the call 'wind' in {place}" in verification.message


# Errors through switches

BELTS = {  # the speed of each component, and the times at which the plan has its nodes
    "if_else": (lambda x: ca.if_else(x < 1, 1, 5), [0, 2]),
    "on a node": (lambda x: ca.if_else(x < 1, 1, 5), [0, 1, 2]),
    "sign": (lambda x: 3 + 2 * ca.sign(x - 1), [0, 2]),
    "floor": (lambda x: 1 + 4 * ca.fmin(ca.floor(x + 0.5 * (x < 0.5)), 1), [0, 2]),
    "twice": (lambda x: 1 + 4 * (x > 1) * (2 * x > 2), [0, 2]),
}


@pytest.mark.parametrize("belt", BELTS)
def test_a_faster_belt_stretches_the_errors_of_two_riders_that_reach_it_together(belt):
    speed, times = BELTS[belt]
    problem = ocp.Problem()
    r = problem.state("r", 2, initial=0)
    problem.dynamics({r: ca.vertcat(speed(r[0]), speed(r[1])) + problem.control("u")})
    problem.phase("ride", times=times)
    problem.uncertainty(initial={r: ocp.Gaussian([0.01, 0.02])})
    flight = inspected(
        problem, plan_of(times, [[t + 4 * (t > 1)] * 2 for t in times], [0] * len(times)), sampled=False
    ).flight
    assert flight.covariances[0][-1] == pytest.approx(np.diag([0.05, 0.1]) ** 2, abs=1e-8)


def test_the_covariance_through_switches_agrees_with_sampling():
    def rate(x, v, u, where, most):
        return where(x + 0.5 * v < 1, 1, -2) + most(v - 1.2, 0) + u

    problem = ocp.Problem()
    x, v, u = problem.state("x", initial=0), problem.state("v", initial=1), problem.control("u")
    problem.dynamics({x: v, v: rate(x, v, u, ca.if_else, ca.fmax)})
    problem.phase("run", times=[0, 0.6], hold=ocp.ZeroOrderHold())
    noise = ocp.Gaussian(0.02)
    problem.uncertainty(initial={x: noise, v: noise}, actuation={u: noise}, process={v: noise})
    random, step = np.random.default_rng(0), 0.6 / 1500
    x, v, u = np.array([[0], [1], [0.5]]) + 0.02 * random.standard_normal((3, 6000))
    for _ in range(1500):
        x, v = (
            x + step * v,
            v + step * rate(x, v, u, np.where, np.maximum) + 0.02 * step**0.5 * random.standard_normal(6000),
        )
    plan = plan_of([0, 0.6], [[0, 1], [x.mean(), v.mean()]], [0.5, 0])
    covariance, sampled = inspected(problem, plan, sampled=False).flight.covariances[0][-1], np.cov(x, v)
    assert np.abs(covariance - sampled).max() < 0.06 * sampled.max()
    assert np.diag(covariance) == pytest.approx(np.diag(sampled), rel=0.06)


def test_a_switch_stretches_the_errors_of_drifts():
    problem, r, _ = line(disturbance=lambda t, r: ca.if_else(r < 3, 1, 5))
    problem.uncertainty(initial={r: ocp.Gaussian(0.05)})
    problem.require(below(r, 14, horizon=3), probability=0.9, name="it")
    verification = verify(problem, plan_of([0, 0.5, 1], [0, 1, 2], [1] * 3), sampled=False)
    assert_margin(verification, 1 - 0.25 * norm.ppf(0.95), 1)


def test_a_burst_of_noise_on_the_drifts():
    problem, r, plan = line()
    problem.uncertainty(process={r: ocp.Gaussian({6.3: 0, 6.301: 10, 6.302: 0})})
    problem.require(below(r, 1.5, horizon=20), probability=0.9, name="it")
    verification = verify(problem, plan, sampled=False)
    assert_margin(verification, 0.5 - 0.1**0.5 * norm.ppf(0.95), 1)
    assert "holds on the nominal path, but its chance margin is violated" in verification.message


# Stiffness


@pytest.mark.parametrize("lag", [1e-4, 1e-8])
def test_a_fast_lag(lag):
    problem = ocp.Problem()
    x, v = problem.state("x", initial=0), problem.state("v", initial=0)
    problem.dynamics({x: v, v: (problem.control("u") - v) / lag})
    problem.phase("run", times=[0, 1, 2], hold=ocp.ZeroOrderHold())
    problem.require(x <= 1, name="it", tolerance=1e-9)
    plan = plan_of([0, 1, 2], [[0, 0], [1 - lag, 1], [lag, -1]], [1, -1, 0])
    assert_margin(verify(problem, plan), lag * math.log(2), 1, rel=0.02)


def test_a_stiff_nonlinear_decay():
    problem = ocp.Problem()
    x, v = problem.state("x", initial=0), problem.state("v", initial=1)
    problem.dynamics({x: 1e5 * v, v: problem.control("u") - 1e5 * (v + v**3)})
    problem.phase("run", times=[0, 1])
    problem.require(x <= 1, name="it")
    reach = quad(lambda v: 1 / (1 + v**2), 0, 1)[0]
    assert_margin(verify(problem, plan_of([0, 1], [[0, 1], [reach, 0]], [0, 0])), 1 - reach)


# Manners


def test_a_passed_deadline_is_not_a_pass():
    problem, plan = boat(lambda t, x, y: 0)
    inspection = inspected(problem, plan, deadline=time.perf_counter())
    assert inspection.timed_out
    assert not inspection.verification.ok
    assert "time limit" in inspection.verification.message
    assert verify(problem, plan).ok


def test_a_breakdown_leaves_the_streams_alone():
    wind, streams, seen = Wind(), (sys.stdout, sys.stderr), set()
    wind.watch = lambda: seen.add((sys.stdout, sys.stderr))
    problem, _, plan = line(disturbance=lambda t, r: ca.sqrt(0.1 - t) + wind(t))
    verification = verify(problem, plan)
    assert verification.checks[0].time == pytest.approx(0.1)
    assert seen == {streams}


def test_an_amount_has_its_unit():
    problem = ocp.Problem(time_unit="s")
    x = problem.state("x", unit="m", initial=0)
    problem.dynamics({x: problem.control("u")})
    problem.phase("run", times=[0, 1])
    problem.require(x <= 0.75, name="it")
    assert (
        "violated by 0.25 m in phase 'run' at time 1 s"
        in verify(problem, plan_of([0, 1], [0, 1], [1, 1])).message
    )


@pytest.mark.parametrize(("hold", "end"), [(ocp.Pulse(1), 1.5), (ocp.Impulse(), 2)])
@pytest.mark.parametrize("share", [ODD, 1])
def test_a_burn_cut_short_is_called_so(hold, end, share):
    problem, r, _, _ = cart(hold, times=(0, 2), size=2, initial=(0, [1, 0]))
    center = [8, 8 * share - (2 - end) * share**2 + 0.05 * (share == 1)]
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.1, center=center), horizon=10), name="it")
    check = named(verify(problem, plan_of([0, 2], [[0, 0, 1, 0], [2, end, 1, 1]], [[0, 1], [0, 0]])))
    assert not check.ok
    assert ("a burn is cut short" in describe(check)) == (share < 1)
