"""The mesh is split where the cost gains, and the error that a solve states is about the true one."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.solving import refinement
from ocpdsl.transcription.mesh_error import fewest_splits


def cart(speed=0.0, limit=None, **phase):
    problem = ocp.Problem()
    x, v = problem.state("x", initial=1, final=0), problem.state("v", initial=speed, final=0)
    u = problem.control("u", bounds=limit and (-limit, limit))
    problem.dynamics({x: v, v: u})
    problem.phase("move", **phase)
    return problem, u


def assert_within_its_estimate(solution, optimum):
    assert solution.ok
    assert solution.mesh_error <= 5e-5
    assert abs(solution.cost / optimum - 1) <= min(2 * solution.mesh_error, 5e-5)


@pytest.mark.parametrize("hold", [ocp.ZeroOrderHold(), ocp.FirstOrderHold()], ids=["zero", "first"])
@pytest.mark.parametrize("speed", np.random.default_rng(0).uniform(0, 2, 3).round(3))
def test_a_switch_takes_few_intervals(speed, hold):
    problem, _ = cart(speed, 1, duration=ocp.Free(0.1, 10), hold=hold)
    problem.minimize(problem.end(problem.time))
    solution = problem.solve()
    assert_within_its_estimate(solution, speed + 2 * math.sqrt(1 + speed**2 / 2))
    assert len(solution.result.plan.times[0]) < 80


@pytest.mark.parametrize("offset", [-0.3, 0.1, 0.4])
def test_a_step_beside_a_node_is_found_though_halving_gains_nothing(offset):
    """The best push on an oscillator reverses half a period before the end."""
    duration = math.pi / (1 - (8 + offset) / 32)
    problem = ocp.Problem()
    x, v = problem.state("x", initial=0), problem.state("v", initial=0)
    u = problem.control("u", bounds=(-1, 1))
    problem.dynamics({x: v, v: u - x})
    problem.phase("swing", duration=duration, hold=ocp.ZeroOrderHold())
    problem.maximize(problem.end(x))
    assert_within_its_estimate(problem.solve(), 3 + math.cos(duration))


def test_the_edges_of_a_coast_are_found():
    problem, u = cart(limit=1, duration=2.7)
    problem.minimize(ocp.integral(ca.fabs(u)))
    assert_within_its_estimate(problem.solve(), 2.7 - math.sqrt(2.7**2 - 4))


def test_an_error_that_is_everywhere_is_estimated_closely():
    problem, u = cart(duration=1, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve()
    assert_within_its_estimate(solution, 12)
    assert solution.mesh_error < 10 * (solution.cost / 12 - 1)


@pytest.mark.parametrize("passable", [1, 0])
def test_a_round_that_would_outlast_the_limit_is_left_out_if_the_error_is_passable(monkeypatch, passable):
    monkeypatch.setattr(refinement, "time", SimpleNamespace(perf_counter=itertools.count(0, 1e6).__next__))
    monkeypatch.setattr(refinement, "HEURISTICS", replace(refinement.HEURISTICS, passable_error=passable))
    problem, u = cart(duration=1, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve(time_limit=1e4)
    assert solution.ok
    assert ("Refinement stopped at 32 intervals" in solution.message) == bool(passable)
    assert (solution.cost / 12 - 1 > 5e-5) == bool(passable)
    assert solution.cost / 12 - 1 < 2 * solution.mesh_error


def test_boundary_layers_get_the_intervals():
    problem = ocp.Problem()
    x, u = problem.state("x", initial=1, final=1), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("rest", duration=300)
    problem.minimize(ocp.integral(u**2 + x**2))
    solution = problem.solve()
    assert_within_its_estimate(solution, 2)
    assert np.mean(np.abs(solution.result.plan.times[0] - 150) > 120) > 0.7


@pytest.mark.parametrize(("rate", "weight"), [(1e3, 1e-4), (1e4, 1e-5), (1e5, 1e-6)])
def test_a_thin_layer_that_costs_little_is_not_underrated(rate, weight):
    problem = ocp.Problem()
    x, y = problem.state("x", initial=1), problem.state("y", initial=0, final=1)
    u, speed = problem.control("u"), problem.control("speed")
    problem.dynamics({x: u, y: speed})
    problem.phase("move", duration=1)
    problem.minimize(ocp.integral(speed**2 + weight * (u**2 / rate + rate * x**2)))
    assert_within_its_estimate(problem.solve(), 1 + weight)


@pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
def test_a_solve_that_is_stopped_keeps_a_verified_plan_once_it_has_one():
    problem, _ = cart(0.7, 1, duration=ocp.Free(0.1, 10))
    problem.minimize(problem.end(problem.time))
    total = problem.solve().iterations
    verdicts = [problem.solve(max_iterations=count).verify().ok for count in range(total - 5, total + 1)]
    assert verdicts == sorted(verdicts) and verdicts[-2]


@pytest.mark.parametrize("seed", range(5))
def test_no_fewer_splits_reach_the_aim(seed):
    errors = np.random.default_rng(seed).uniform(0.1, 1, 4)
    aim, every = errors.sum() / 6, np.indices([8] * 4).reshape(4, -1).T + 1
    counts = fewest_splits(errors, aim, np.full(4, 8))
    assert counts**-2.0 @ errors <= aim
    assert counts.sum() == every[every**-2.0 @ errors <= aim].sum(1).min()
