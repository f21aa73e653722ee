"""Verification rejects plans that are unsafe only between samples, and measures by how much.

The plans are written down here, not solved for, so each true margin is known in closed form.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.stats import chi2, norm
from written_plans import GUSTS, ODD, assert_margin, cart, line, named, plan_of, verify

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")

# Thin sets and narrow features

THIN = {
    "ball": lambda size, center: ocp.Ball(size, center=center),
    "box": lambda size, center: ocp.Box(size, center=center),
    "ellipsoid": lambda size, center: ocp.Ellipsoid([3 * size, size], center=center),
    "polytope": lambda size, center: ocp.Polytope(
        [[0, -1], [1, 1], [-1, 1]], [size, 9 * size, 9 * size], center
    ),
}


@pytest.mark.parametrize("shape", THIN)
@pytest.mark.parametrize("size", [1e-2, 1e-6])
@pytest.mark.parametrize("offset", [0.75, 1.25])
def test_a_thin_set_between_nodes(shape, size, offset):
    problem, r, plan = line(2)
    problem.require(ocp.outside(r, THIN[shape](size, [ODD, offset * size])), name="it")
    assert_margin(verify(problem, plan), (offset - 1) * size)


def test_a_thin_wall_across_the_path():
    problem, r, plan = line(2)
    problem.require(ocp.outside(r, ocp.Box([1e-7, 50], center=[ODD, 0])), name="it")
    assert_margin(verify(problem, plan), -1e-7, ODD)


@pytest.mark.parametrize("late", [0.0, 2e-3])
def test_a_small_ball_that_crosses_the_path_fast(late):
    problem, r, plan = line(2)
    center = ca.vertcat(ODD, 1000 * (problem.time - ODD - late))
    problem.require(ocp.outside(r, ocp.Ball(1e-3, center=center)), name="it")
    assert_margin(verify(problem, plan), 1000 * late / math.hypot(1000, 1) - 1e-3, ODD)


BUMPS = {  # each rises from 0 to 1 where its argument is zero
    "gaussian": lambda z: ca.exp(-(z**2)),
    "lorentzian": lambda z: 1 / (1 + z**2),
    "tent": lambda z: ca.fmax(1 - ca.fabs(z), 0),
    "cusp": lambda z: ca.fmax(1 - ca.sqrt(ca.fabs(z)), 0),
    "if_else": lambda z: ca.if_else(ca.fabs(z) < 1, 1, 0),
    "logic": lambda z: ca.logic_and(z > -1, z < 1),
    "signs": lambda z: (ca.sign(z + 1) - ca.sign(z - 1)) / 2,
    "tanh": lambda z: 1 - ca.tanh(z) ** 2,
}


@pytest.mark.parametrize("bump", BUMPS)
@pytest.mark.parametrize("of", ["time", "state"])
@pytest.mark.parametrize("limit", [0.9, 1.5])
def test_a_narrow_bump_in_a_condition(bump, of, limit):
    problem, r, plan = line()
    argument = problem.time if of == "time" else r
    problem.require(BUMPS[bump]((argument - ODD) / 1e-6) + 0.1 * r <= limit, name="it")
    assert_margin(verify(problem, plan), limit - 1 - 0.1 * ODD, ODD)


def test_a_ripple_that_vanishes_at_every_round_time():
    problem, r, plan = line()
    problem.require(r * ca.sin(1024 * math.pi * problem.time) <= 0.9, name="it")
    assert_margin(verify(problem, plan), 0.9 - (1 - 1.5 / 1024))


def test_a_pole_between_nodes():
    problem, r, plan = line()
    problem.require(1e-9 / (r - ODD) <= 1, name="it")
    assert not named(verify(problem, plan)).ok


@pytest.mark.parametrize("after", [2, 1e3, 1e6])
def test_a_step_does_not_widen_the_tolerance(after):
    problem, r, plan = line()
    problem.require(r <= ca.if_else(problem.time < 0.5, 0.499, after), name="it")
    verification = verify(problem, plan)
    assert not verification.ok
    assert named(verification).margin == pytest.approx(-1e-3, rel=0.01)


@pytest.mark.parametrize("time", [0.5, ODD])
def test_a_plan_that_just_meets_a_step_is_accepted(time):
    problem, r, plan = line()
    problem.require(r <= ca.if_else(problem.time < time, time + 1e-3, 2), name="it", tolerance=1e-5)
    assert_margin(verify(problem, plan), 1e-3, time)


def spike(width):
    return ca.interpolant("spike", "linear", [[-1, ODD - width, ODD, ODD + width, 2]], [0, 0, 1, 0, 0])


@pytest.mark.parametrize("width", [1e-3, 1e-7])
@pytest.mark.parametrize("limit", [0.5, 1.5])
def test_a_spike_in_a_lookup_table(limit, width):
    problem, r, plan = line()
    problem.require(spike(width)(r) <= limit, name="it")
    assert_margin(verify(problem, plan), limit - 1, ODD)


def test_a_peak_in_a_table_of_two_inputs():
    heights = np.zeros((5, 3))
    heights[2, 1] = 1
    grid = [[-1, ODD - 2e-3, ODD, ODD + 2e-3, 2], [-1, 0.5, 1]]
    table = ca.interpolant("terrain", "linear", grid, heights.ravel(order="F"))
    problem, r, plan = line(2)
    problem.require(table(r) <= 0.5, name="it")
    assert_margin(verify(problem, plan), 0.5 - 2 / 3, ODD)


def test_a_large_constant_that_switches_a_condition_off_does_not_widen_the_tolerance():
    problem, r, plan = line()
    gate = BUMPS["gaussian"]((problem.time - ODD) / 0.01)
    problem.require(r <= 1e6 - (1e6 - 0.3) * gate, name="it")
    assert_margin(verify(problem, plan), 0.3 - ODD, ODD)


@pytest.mark.parametrize("ground", [0, 6378137])
@pytest.mark.parametrize("as_set", [False, True])
def test_a_distant_origin_does_not_hide_a_dip_under_the_ground(ground, as_set):
    problem = ocp.Problem()
    r, v = problem.state("r", initial=ground + 10), problem.state("v", initial=-5)
    problem.dynamics({r: v, v: problem.control("u")})
    problem.phase("dip", duration=10, intervals=1)
    problem.require(ocp.outside(r + 100, ocp.Ball(ground + 100)) if as_set else r >= ground, name="it")
    plan = plan_of([0, 10], [[ground + 10, -5], [ground + 10, 5]], [1, 1])
    assert_margin(verify(problem, plan), -2.5, 5)


@pytest.mark.parametrize("probability", [0.9, 0.9999])
@pytest.mark.parametrize("share", [0.8, 1.01])
def test_a_chance_condition_with_no_slope_on_the_path_is_judged_by_its_true_risk(probability, share):
    needed = norm.ppf((1 + probability) / 2) * 0.2
    problem = ocp.Problem()
    x = problem.state("x", initial=0)
    problem.dynamics({x: problem.control("u")})
    problem.phase("rest", duration=1, intervals=1)
    problem.uncertainty(initial={x: ocp.Gaussian(0.2)})
    problem.require(ca.cos(x) >= math.cos(share * needed), probability=probability, name="it")
    verification = verify(problem, plan_of([0, 1], [0, 0], [0, 0]))
    assert verification.ok == (share > 1)
    if share < 1:
        assert named(verification).margin == pytest.approx(
            math.cos(needed) - math.cos(share * needed), rel=0.02
        )


# Holds

# From r = 0 and v = 1: the controls, the nodes that they lead to, the highest r, and when.
HOLDS = {
    "zero-order": (ocp.ZeroOrderHold(), [-2, 99], [[0, 1], [0, -1]], 1 / 4, 1 / 2),
    "first-order": (ocp.FirstOrderHold(), [0, -6], [[0, 1], [0, -2]], 2 / 27**0.5, 3**-0.5),
    "pulse": (ocp.Pulse(0.25), [-10, 99], [[0, 1], [-1.1875, -1.5]], 0.05, 0.1),
    "impulse": (ocp.Impulse(), [2, 99], [[0, 1], [3, 3]], 3, 1),
    "final impulse": (ocp.Impulse(final=True), [2, -7], [[0, 1], [3, 3], [3, -4]], 3, 1),
}


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_each_hold_is_read_as_defined(hold, margin):
    kind, controls, states, peak, time = HOLDS[hold]
    problem, r, _, _ = cart(kind, initial=(0, 1))
    problem.require(r <= peak + margin, name="it")
    assert_margin(verify(problem, plan_of([0, 1], states, controls)), margin, time)


@pytest.mark.parametrize("hold", HOLDS)
def test_a_tampered_control_is_caught(hold):
    kind, controls, states, _, _ = HOLDS[hold]
    problem, *_ = cart(kind, initial=(0, 1))
    verification = verify(problem, plan_of([0, 1], states, np.add(controls, [0.01, 0])))
    assert not verification.ok
    assert verification.checks[0].name == "dynamics"


def test_the_state_after_a_final_impulse_is_bound_too():
    kind, controls, states, _, _ = HOLDS["final impulse"]
    problem, _, v, _ = cart(kind, initial=(0, 1))
    problem.require(v >= -3, name="it")
    assert_margin(verify(problem, plan_of([0, 1], states, controls)), -1, 1)


def test_the_size_of_a_final_impulse_is_bound_too():
    kind, controls, states, _, _ = HOLDS["final impulse"]
    problem, _, _, u = cart(kind, initial=(0, 1))
    problem.require(ca.fabs(u) <= 5, name="it")
    assert_margin(verify(problem, plan_of([0, 1], states, controls)), -2, 1)


def test_a_ramp_passes_through_a_hole_in_the_control_set():
    problem, _, _, u = cart(ocp.FirstOrderHold())
    problem.require(ca.fabs(u) >= 0.5, name="it")
    assert_margin(verify(problem, plan_of([0, 1], [[0, 0], [0, -0.5]], [1, -2])), -0.5, 1 / 3)


def test_both_sides_of_a_jump_are_bound():
    for bound, margin in (lambda x: x <= 0.9, -0.1), (lambda x: x >= -1.8, -0.2):
        problem = ocp.Problem("jump")
        x = problem.state("x", initial=0)
        problem.dynamics({x: 1})
        problem.phase("before", times=[0, 1]).jump({x: x - 3})
        problem.phase("after", times=[1, 2])
        problem.require(bound(x), name="it")
        assert_margin(problem.solve(max_iterations=20).verify(), margin, 1)


# Tampered plans


def test_a_plan_that_starts_elsewhere_is_rejected():
    problem, _, plan = line()
    verification = verify(problem, replace(plan, states=(plan.states[0] + 0.01,)))
    assert not verification.ok
    assert named(verification, "initial r").margin == pytest.approx(-0.01)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_control_that_is_no_number_is_rejected(value):
    problem, _, plan = line()
    plan.controls[0][1] = value
    assert not verify(problem, plan).ok


@pytest.mark.parametrize("hint", [{"scale": 1e7}, {"guess": 1e7}, {"bounds": (-1e9, 1e9)}], ids=str)
def test_a_hint_for_the_solver_does_not_excuse_missing_the_target(hint):
    problem = ocp.Problem("short")
    x, u = problem.state("x", initial=0, final=2, **hint), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("run", times=[0, 1])
    verification = verify(problem, plan_of([0, 1], [0, 1], [1, 1]))
    assert not verification.ok
    assert named(verification, "final x").margin == pytest.approx(-1)


@pytest.mark.parametrize(("end", "margin"), [(1.5, 0.5), (2.25, -0.25), (0.75, -0.25)])
def test_a_free_duration_is_held_to_its_bounds(end, margin):
    problem = ocp.Problem("free")
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("run", duration=ocp.Free(1, 2), intervals=1)
    verification = verify(problem, plan_of([0, end], [0, end], [1, 1]))
    assert verification.ok == (margin > 0)
    assert named(verification, "free times").margin == pytest.approx(margin)


# Windows


@pytest.mark.parametrize(
    ("during", "latest"),
    [
        ((None, ODD), ODD),
        ((0.1, 0.5), 0.5),
        ((ODD, ODD), ODD),
        ((ODD, ODD + 1e-9), ODD),
        ((1, None), 1),
        ((-1, 0), 0),
    ],
)
@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_window_includes_its_edges_and_no_more(during, latest, margin):
    problem, r, plan = line()
    problem.require(r <= latest + margin, during=during, name="it")
    assert_margin(verify(problem, plan), margin, latest)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_window_includes_its_first_instant(margin):
    problem, r, plan = line()
    problem.require(r >= ODD - margin, during=(ODD, None), name="it")
    assert_margin(verify(problem, plan), margin, ODD)


# Drifts


def sideways(hold, controls, end):
    """Moving along x at unit speed, with one burn along y in the first of two time units."""
    problem, r, _, _ = cart(hold, times=(0, 2), size=2, initial=(0, [1, 0]))
    return problem, r, plan_of([0, 2], [[0, 0, 1, 0], [2, end, 1, 1]], [[0, controls], [0, 0]])


@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_a_drift_from_the_middle_of_a_burn(radius):
    problem, r, plan = sideways(ocp.Pulse(1), 1, 1.5)
    center = [8, ODD * 8 - ODD**2 / 2]
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(radius, center=center), horizon=10), name="it")
    verification = verify(problem, plan)
    assert_margin(verification, -radius, ODD)
    assert named(verification).drift_time == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize("radius", [0.1, 1e-4])
def test_a_drift_from_part_of_an_impulse(radius):
    problem, r, plan = sideways(ocp.Impulse(), 1, 2)
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(radius, center=[8, 8 * ODD]), horizon=10), name="it")
    assert_margin(verify(problem, plan), -radius, 0)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_window_that_opens_in_the_middle_of_a_burn(margin):
    problem, r, plan = sideways(ocp.Pulse(1), 1, 1.5)
    below = np.array([ODD, -1]) / math.hypot(ODD, 1)
    center = np.array([8, ODD * 8 - ODD**2 / 2]) + (0.1 + margin) * below
    safe = ocp.passively_safe(r, avoid=ocp.Ball(0.1, center=center), horizon=10)
    problem.require(safe, during=(ODD, None), name="it")
    assert_margin(verify(problem, plan), margin, ODD)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
@pytest.mark.parametrize(("during", "last_loss"), [(None, 2), ((None, 1 + ODD), 1 + ODD)])
def test_the_horizon_runs_from_the_last_loss_of_control_on_a_coast(margin, during, last_loss):
    problem, r, plan = sideways(ocp.Pulse(1), 1, 1.5)
    wall = ocp.Box([1, 100], center=[last_loss + 10 + 1 + margin, 0])
    problem.require(ocp.passively_safe(r, avoid=wall, horizon=10), during=during, name="it")
    assert_margin(verify(problem, plan), margin, last_loss)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_fallback_law_flies_the_drift(margin):
    problem, r, v, u = cart(ocp.Pulse(0.5), initial=(0, 1))
    reach = 1 + (1 - math.exp(-6)) / 2
    safe = ocp.passively_safe(r, avoid=ocp.Box(1, center=reach + 1 + margin), horizon=3, fallback={u: -2 * v})
    problem.require(safe, name="it")
    assert_margin(verify(problem, plan_of([0, 1], [[0, 1], [1, 1]], [0, 0])), margin, 1)


def test_a_drift_that_blows_up_is_not_safe():
    problem = ocp.Problem("escape")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: x**2 + u})
    problem.phase("hover", times=[0, 0.1])
    problem.require(ocp.passively_safe(x, avoid=ocp.Box(1, center=-5), horizon=2), name="it")
    assert not named(verify(problem, plan_of([0, 0.1], [1, 1], [-1, -1]))).ok


# Chance margins


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_spread_that_peaks_between_nodes(margin):
    """An oscillator's error in speed becomes one in position, and is gone again at the next node."""
    problem = ocp.Problem("swing")
    x, v, u = problem.state("x", initial=0), problem.state("v", initial=0), problem.control("u")
    problem.dynamics({x: v, v: u - x})
    problem.phase("swing", times=[0, math.pi])
    problem.uncertainty(initial={v: ocp.Gaussian(0.5)})
    problem.require(x <= 0.5 * norm.ppf(0.99) + margin, probability=0.99, name="it")
    assert_margin(verify(problem, plan_of([0, math.pi], np.zeros((2, 2)), [0, 0])), margin)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_chance_margin_from_a_small_ball(margin):
    problem, r, plan = line(2)
    problem.uncertainty(initial={r: ocp.Gaussian(0.01)})
    ball = ocp.Ball(1e-3, center=[ODD, 1e-3 + 0.01 * norm.ppf(0.95) + margin])
    problem.require(ocp.outside(r, ball), probability=0.95, name="it")
    assert_margin(verify(problem, plan), margin, ODD)


@pytest.mark.parametrize("margin", [-1e-3, 1e-3])
def test_a_chance_margin_grows_along_a_drift(margin):
    problem, r, v, _ = cart(ocp.ZeroOrderHold(), initial=(0, 1))
    problem.uncertainty(initial={v: ocp.Gaussian(0.1)})
    reach = 4 * (1 + 0.1 * chi2.ppf(0.9, 2) ** 0.5)
    safe = ocp.passively_safe(r, avoid=ocp.Box(1, center=reach + 1 + margin), horizon=3)
    problem.require(safe, probability=0.9, name="it")
    assert_margin(verify(problem, plan_of([0, 1], [[0, 1], [1, 1]], [0, 0])), margin, 1)


@pytest.mark.parametrize("bump", ["gaussian", "if_else"])
def test_a_spread_that_matters_only_for_a_moment(bump):
    problem, r, plan = line(2)
    problem.uncertainty(initial={r: ocp.Gaussian(2)})
    problem.require(r[1] * BUMPS[bump]((problem.time - ODD) / 1e-5) <= 1, probability=0.99, name="it")
    assert_margin(verify(problem, plan), 1 - 2 * norm.ppf(0.99), ODD)


def test_a_gust_that_acts_on_only_the_errors():
    problem, r, plan = line(2, lambda t, r: ca.vertcat(0, 3 * r[1] * GUSTS["gaussian"](t - ODD, 1e-3)))
    problem.uncertainty(initial={r: ocp.Gaussian(0.1)})
    problem.require(r[1] <= 1, probability=0.9, name="it")
    assert_margin(verify(problem, plan), 1 - 0.1 * math.exp(3) * norm.ppf(0.9))


def test_brief_process_noise():
    problem, r, plan = line(2)
    problem.uncertainty(process={r: ocp.Gaussian({ODD - 1e-3: 0, ODD: 100, ODD + 1e-3: 0})})
    problem.require(r[1] <= 1, probability=0.9, name="it")
    assert_margin(verify(problem, plan), 1 - 10**0.5 * norm.ppf(0.9))


def test_process_noise_gives_a_drift_many_chances_to_fail():
    """At any one instant the risk is 2%, but over 30 time constants most drifts reach the box."""
    random, error, hit = np.random.default_rng(0), np.zeros(500), False
    for _ in range(600):
        error = error * math.exp(-0.05) + math.sqrt(1 - math.exp(-0.1)) * random.standard_normal(500)
        hit |= error > 2
    assert hit.mean() > 0.5
    problem = ocp.Problem("restless")
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u - x})
    problem.phase("wait", times=[0, 1])
    problem.uncertainty(process={x: ocp.Gaussian(2**0.5)})
    problem.require(ocp.passively_safe(x, avoid=ocp.Box(1, center=3), horizon=30), probability=0.95)
    verification = verify(problem, plan_of([0, 1], [0, 0], [0, 0]))
    assert not verification.ok or "each instant of the drift" in verification.message


# Unstable dynamics


def balanced():
    """The exact plan of x' = x + u that keeps x = 1 + t / 100 for 60 time constants."""
    problem = ocp.Problem("balance")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: x + u})
    times = np.linspace(0, 60, 61)
    problem.phase("hold", times=times)
    return problem, x, plan_of(times, 1 + times / 100, 0.01 - (1 + times / 100))


def test_unstable_dynamics_restart_at_nodes_and_say_so():
    problem, x, plan = balanced()
    problem.require(x <= 1.7, name="it")
    verification = verify(problem, plan)
    assert_margin(verification, 0.1, 60)
    assert verification.restarted
    assert "unstable" in verification.message


def test_a_restart_still_finds_a_violation_between_nodes():
    problem, x, plan = balanced()
    problem.require(ocp.outside(x, ocp.Ball(1e-4, center=1 + ODD)), name="it")
    assert_margin(verify(problem, plan), -1e-4, 100 * ODD)


def test_a_restart_does_not_hide_a_wrong_control():
    problem, _, plan = balanced()
    plan.controls[0][30] += 1e-4
    assert not verify(problem, plan).ok


def test_small_defects_that_add_up_are_not_called_instability():
    problem = ocp.Problem("creep")
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u})
    times = np.linspace(0, 1, 301)
    problem.phase("run", times=times)
    verification = verify(problem, plan_of(times, times + 9e-8 * np.arange(301), 1 + 0 * times))
    assert not verification.restarted
    assert not verification.ok
    assert verification.miss == pytest.approx(300 * 9e-8, rel=1e-3)
