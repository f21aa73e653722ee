"""Margins, limits and tubes of a real solve, against closed forms: a puck slides past a post."""

import pickle

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.report import csv_file

POST, RADIUS, HORIZON = np.array([5.0, 0.4]), 1.0, 3.0
PLACE, SPEED = 0.05, 0.01  # initial standard deviations


@pytest.fixture(scope="module")
def solution():
    problem = ocp.Problem("Puck", time_unit="s")
    r = problem.state("r", 2, unit="m", initial=[0, 0], final=[10, 0], labels=["east", "north"])
    v = problem.state("v", 2, unit="m/s", initial=[0, 0], final=[0, 0])
    a = problem.control("a", 2, unit="m/s^2")
    problem.dynamics({r: v, v: a})
    problem.phase("slide", duration=10, intervals=5, hold=ocp.Pulse(1))
    problem.uncertainty(initial={r: ocp.Gaussian(PLACE), v: ocp.Gaussian(SPEED)})
    drift = ocp.passively_safe(r, avoid=ocp.Ball(RADIUS, center=POST), horizon=HORIZON)
    problem.require(drift, probability=0.9, name="post")
    problem.require(ocp.outside(r, ocp.Ball(0.5, center=[problem.time, 4])), name="skater")
    problem.require(2 * v[0] <= 4 + ca.sin(problem.time), name="pace")
    problem.require(r[1] >= -3, during=(2.5, 7.25), name="wall")
    problem.require(ca.sumsqr(a) <= 9, name="push")
    problem.require(r[0] * v[1] <= 50, name="product")
    problem.require(problem.end(r[0]) <= 11, name="stop")
    problem.minimize(ocp.integral(ca.sumsqr(a)))
    solution = problem.solve()
    assert solution.ok, solution.message
    return solution


def named(records, name):
    (found,) = (one for one in records if one.name == name)
    return found


def test_each_drift_is_a_line_in_a_tube_that_widens(solution):
    zone = named(solution.result.zones, "post")
    lost = zone.drift_times[:, 0]
    assert np.all(np.diff(lost) >= 0) and (lost[0], lost[-1]) == (0, 10)
    ahead = (zone.drift_times - lost[:, None])[..., None]
    lines = solution.value("r", lost)[:, None] + ahead * solution.value("v", lost)[:, None]
    assert zone.drifts == pytest.approx(lines, abs=1e-6)
    variances = PLACE**2 + (SPEED * zone.drift_times) ** 2
    assert zone.drift_covariances == pytest.approx(variances[..., None, None] * np.eye(2), abs=1e-7)
    distances = np.linalg.norm(lines - POST, axis=2) - RADIUS
    assert zone.drift_distances == pytest.approx(distances, abs=1e-6)
    assert zone.drift_margins == pytest.approx(distances - zone.quantile * np.sqrt(variances), abs=1e-5)


def test_the_margin_of_passive_safety_is_the_least_along_each_drift(solution):
    margin, quantile = named(solution.result.margins, "post"), named(solution.result.zones, "post").quantile
    ahead = np.linspace(0, HORIZON, 5000)[:, None]
    lines = solution.value("r", margin.times) + ahead[..., None] * solution.value("v", margin.times)
    room = (
        np.linalg.norm(lines - POST, axis=2)
        - RADIUS
        - quantile * np.hypot(PLACE, SPEED * (margin.times + ahead))
    )
    assert margin.values == pytest.approx(room.min(axis=0), abs=1e-4)
    assert margin.values.min() == pytest.approx(0, abs=1e-4)
    assert margin.unit == "m"


def test_a_margin_is_in_its_own_unit_and_only_where_it_binds(solution):
    wall, push = (named(solution.result.margins, name) for name in ("wall", "push"))
    binds = np.isfinite(wall.values)
    assert wall.times[binds][[0, -1]] == pytest.approx([2.5, 7.25])
    assert wall.values[binds] == pytest.approx(solution.value("r", wall.times[binds])[:, 1] + 3)
    assert (wall.unit, push.unit) == ("m", None)
    coasting = (push.times % 2 > 1.01) & (push.times % 2 < 1.99)
    assert np.isnan(push.values[coasting]).all()
    assert np.nanmin(push.values) == pytest.approx(9 - np.sum(solution["a"] ** 2, axis=1).max())


def test_conditions_on_one_component_or_one_norm_become_limits(solution):
    limits = {one.name: one for one in solution.result.limits}
    assert {name: (one.series, one.component, one.upper) for name, one in limits.items()} == {
        "pace": ("v", 0, True),
        "wall": ("r", 1, False),
        "push": ("a", None, True),
        "stop": ("r", 0, True),
    }
    assert limits["pace"].values == pytest.approx(2 + np.sin(limits["pace"].times) / 2)
    for name, times, value in ("wall", [2.5, 7.25], -3), ("push", [0, 10], 3), ("stop", [10], 11):
        assert (limits[name].times, limits[name].values) == (pytest.approx(times), pytest.approx(value))


def test_the_frames_of_a_moving_set_give_back_the_path(solution):
    zone = named(solution.result.zones, "skater")
    assert zone.frames[:, :, 2] == pytest.approx(np.column_stack([zone.times, 4 + 0 * zone.times]))
    path = np.einsum("tij,tj->ti", zone.frames[:, :, :2], zone.path) + zone.frames[:, :, 2]
    assert path == pytest.approx(solution.value("r", zone.times), abs=1e-9)


def test_labels_reach_the_figures_but_not_the_csv(solution, tmp_path):
    assert solution.result.series["r"].labels == solution.result.zones[0].labels == ("east", "north")
    csv_file.write_csv(solution.result, tmp_path / "plan.csv")
    assert "r[0] (m),r[1] (m)" in (tmp_path / "plan.csv").read_text()


def test_figures_are_of_their_own_solve_however_late_they_are_read():
    problem = ocp.Problem()
    x, wall = problem.state("x", initial=0), problem.parameter("wall", value=1)
    problem.dynamics({x: problem.control("u", bounds=(0, 9))})
    problem.phase("go", duration=1, intervals=1)
    problem.require(x <= wall, name="wall")
    problem.maximize(problem.end(x))
    first = problem.solve()
    second = problem.solve(parameters={"wall": 3}, guess=first)
    for solution, room in (pickle.loads(pickle.dumps(first)), 1), (second, 3):
        [margin] = solution.result.margins
        assert margin.values == pytest.approx(room * (1 - margin.times), abs=1e-5)
