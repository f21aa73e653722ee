"""With default options a solve finds the best of the choices that descent cannot change, and keeps it."""

import warnings

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.solving.attempts import Solver
from ocpdsl.specs import load_problem

both = pytest.mark.parametrize("method", ["scp", "nlp"])


@pytest.fixture
def attempts(monkeypatch):
    """Every attempt of the solves that follow."""
    seen, attempt = [], Solver.attempt

    def counted(*arguments, **keywords):
        seen.append(attempt(*arguments, **keywords))
        return seen[-1]

    monkeypatch.setattr(Solver, "attempt", counted)
    return seen


def slide(rate, intervals=4, size=1, bounds=(-2, 2)):
    problem = ocp.Problem()
    x, u = problem.state("x", size, initial=0), problem.control("u", size, bounds=bounds)
    problem.dynamics({x: rate(u)})
    problem.phase("move", duration=1, intervals=intervals, hold=ocp.ZeroOrderHold())
    return problem, x, u


def past_balls(*balls):
    problem = ocp.Problem()
    r, u = problem.state("r", 2, initial=[0, 0], final=[10, 0]), problem.control("u", 2)
    problem.dynamics({r: u})
    problem.phase("move", duration=1, intervals=6, hold=ocp.ZeroOrderHold())
    for radius, center in balls:
        problem.require(ocp.outside(r, ocp.Ball(radius, center=center)))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


# Saddles


@both
@pytest.mark.parametrize("goal", [[8], [-8], [8, -1]], ids=str)
def test_a_flat_power_is_left_on_the_side_that_pays(method, goal):
    problem, x, _ = slide(lambda u: u**3, size=len(goal))
    problem.minimize(1 + ca.sumsqr(problem.end(x) - goal))
    solution = problem.solve(method)
    assert solution.ok
    assert solution.cost == pytest.approx(1, rel=1e-4)


@both
def test_a_summit_in_one_direction_is_left_though_the_other_moves(method):
    problem, x, u = slide(lambda u: u, size=2, bounds=(-1, 1))
    problem.minimize(problem.end((x[0] - 0.5) ** 2 - x[1] ** 2) + 0.1 * ocp.integral(u[1] ** 2))
    solution = problem.solve(method)
    assert solution.ok
    assert solution.cost == pytest.approx(-0.9, rel=1e-4)


# Angles, times and sides


@both
def test_a_free_angle_finds_the_deeper_well(method):
    """The goal is on a closed curve that comes near the start twice. The guess, zero, leads to the worse."""
    problem, x, u = slide(lambda u: u, size=2, bounds=None)
    angle = problem.variable("angle")
    problem.require(problem.end(x) == ca.vertcat(ca.cos(angle) + 0.4, 3 * ca.sin(angle) + 0.2))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    angles = np.linspace(-np.pi / 2, 1.5 * np.pi, 20_000).reshape(2, -1)
    worse, better = np.min((np.cos(angles) + 0.4) ** 2 + (3 * np.sin(angles) + 0.2) ** 2, axis=1)
    solution = problem.solve(method)
    assert solution.ok
    assert solution.cost == pytest.approx(better, rel=1e-4)
    assert solution.result.optima == pytest.approx((better, worse), rel=1e-2)
    assert "best of 2 distinct plans" in solution.message


@both
def test_a_free_duration_finds_the_best_turn_of_a_moving_goal(method):
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("move", duration=ocp.Free(1, 18, guess=4), intervals=2, hold=ocp.ZeroOrderHold())
    problem.require(problem.end(x - ca.sin(problem.time)) == 2)
    problem.minimize(ocp.integral(u**2 + 0.006))
    times = np.linspace(1, 18, 100_000)
    solution = problem.solve(method)
    assert solution.ok
    assert solution.cost == pytest.approx(np.min((2 + np.sin(times)) ** 2 / times + 0.006 * times), rel=1e-4)


def test_a_wall_of_two_balls_is_passed_on_its_short_side():
    """The straight line is nearer the top of the first ball, but that leads into the second."""
    small, large = (1, [5, -0.1]), (2.5, [5, 3.2])
    solution = past_balls(small, large).solve()
    assert solution.ok
    assert solution.value("r", 0.5)[1] == pytest.approx(-1.1, abs=0.05)


def test_one_well_is_not_searched_from_every_side(attempts):
    problem, x, u = slide(lambda u: u, size=2, bounds=None)
    angle = problem.variable("angle")
    problem.require(problem.end(x) == ca.vertcat(ca.cos(angle) + 3, ca.sin(angle) + 4))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    assert problem.solve().cost == pytest.approx(16, rel=1e-5)
    assert len(attempts) == 3


def hill(start, end, **phase):
    """Relative motion in units of the orbital rate, which must keep its drifts out of the unit ball."""
    problem = ocp.Problem()
    r, v = problem.state("r", 3, initial=start, final=end), problem.state("v", 3, initial=0, final=0)
    u = problem.control("u", 3)
    problem.dynamics({r: v, v: ca.vertcat(3 * r[0] + 2 * v[1], -2 * v[0], -r[2]) + u})
    problem.phase("move", **phase)
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(1), horizon=2 * np.pi))
    problem.minimize(ocp.integral(ca.norm_2(u)))
    return problem


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_finite_burns_find_a_way_past(seed):
    """The drifts from a burn cut short form a sheet, which must be moved off the ball as a whole."""
    solution = hill([0, 3, 0], [0, -18, -0.4], duration=12, intervals=6, hold=ocp.Pulse(0.07)).solve(
        seed=seed
    )
    assert solution.ok, solution.message
    failures = (np.arange(6)[:, None] * 2 + np.linspace(0, 0.07, 50)).ravel()
    (x, y, z), (vx, vy, vz) = (np.array([solution.value(name, t) for t in failures]).T for name in "rv")
    t = np.linspace(0, 2 * np.pi, 2000)[:, None]
    cos, sin = np.cos(t), np.sin(t)
    drifts = [
        (4 - 3 * cos) * x + sin * vx + 2 * (1 - cos) * vy,
        y + 6 * (sin - t) * x - 2 * (1 - cos) * vx + (4 * sin - 3 * t) * vy,
        cos * z + sin * vz,
    ]
    assert np.linalg.norm(drifts, axis=0).min() == pytest.approx(1, abs=5e-3)


@pytest.mark.slow
def test_drifts_pass_on_the_cheap_side():
    assert load_problem("fly_around").solve().cost == pytest.approx(0.17468, rel=1e-3)


# What pays nothing


@pytest.mark.parametrize("balls", [[], [(1, [5, 3])]], ids=["convex", "clear of its set"])
def test_a_plan_that_no_set_holds_back_takes_one_attempt(balls, attempts):
    assert past_balls(*balls).solve().cost == pytest.approx(100, rel=1e-6)
    assert len(attempts) == 1


def test_drifts_that_are_clear_anyway_take_no_search(attempts):
    solution = hill([0, -30, 0], [0, -20, 0], duration=5, intervals=2, hold=ocp.Impulse(final=True)).solve()
    assert solution.ok
    assert [attempt.point.cost for attempt in attempts] == pytest.approx([solution.cost] * 2, rel=3e-3)


def test_a_solve_from_a_solution_explores_nothing(attempts):
    problem = past_balls((3, [5, 0.5]))
    first = problem.solve()
    assert len(attempts) > 2
    attempts.clear()
    assert problem.solve(guess=first).cost == pytest.approx(first.cost, rel=1e-5)
    assert len(attempts) == 1


# A good plan is never lost


@both
def test_a_solve_that_is_stopped_keeps_the_verified_plan_that_it_started_from(method):
    problem = load_problem("dubins")
    first = problem.solve()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ocp.SolveWarning)
        stopped = problem.solve(method, guess=first, max_iterations=1)
    assert stopped.verify().ok
    assert stopped.cost <= first.cost * (1 + 1e-9)
