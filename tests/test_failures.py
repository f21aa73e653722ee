"""A solve that fails says why in the user's terms, warns, and keeps its best iterate."""

import math
import re
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.solving import repair
from ocpdsl.solving.attempts import Solver
from ocpdsl.transcription.backend import Status

both = pytest.mark.parametrize("method", ["scp", "nlp"])


def failed(problem, method="scp", **options):
    """The solution, which must come with exactly one warning that repeats its message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = problem.solve(method, **{"time_limit": 60} | options)
    assert not solution.ok
    assert [(one.category, one.filename) for one in caught] == [(ocp.SolveWarning, __file__)]
    assert solution.message in str(caught[0].message)
    return solution


def time_in(message):
    return float(re.search(r"time (-?\d[\d.]*(?:e-?\d+)?)", message)[1].rstrip("."))


def slide(rate=lambda t, x, u: u, duration=1, intervals=4, bounds=None, **keywords):
    problem = ocp.Problem("slide")
    x, u = problem.state("x", **{"initial": 0} | keywords), problem.control("u", bounds=bounds)
    problem.dynamics({x: rate(problem.time, x, u)})
    problem.phase("move", duration=duration, intervals=intervals)
    return problem, x, u


def swing_up():
    """Takes either backend a good many iterations."""
    problem = ocp.Problem("pendulum")
    angle, rate = problem.state("angle", initial=0, final=math.pi), problem.state("rate", initial=0, final=0)
    torque = problem.control("torque")
    problem.dynamics({angle: rate, rate: torque - 3 * ca.sin(angle)})
    problem.phase("swing", duration=6, intervals=20)
    problem.minimize(ocp.integral(torque**2))
    return problem


def undefined_rate():
    problem, _, u = slide(lambda t, x, u: u + ca.sqrt(0.6 - t))
    problem.minimize(ocp.integral(u**2))
    return problem


def escape():
    """Whatever the control, x is infinite by time 1."""
    problem, _, u = slide(lambda t, x, u: x**2 + u**2, duration=2, intervals=1, initial=1)
    problem.minimize(ocp.integral(u**2))
    return problem


def out_of_reach(unit=1):
    """The speed limit lets it cover 2 of the 5 units that are asked."""
    problem, x, u = slide(duration=2)
    problem.require(u <= unit, name="speed limit")
    problem.require(x >= -100 * unit, name="far wall")
    problem.require(problem.end(x) >= 5 * unit, name="arrival")
    problem.minimize(ocp.integral(u**2))
    return problem


def runaway():
    problem, x, _ = slide()
    problem.maximize(problem.end(x))
    return problem


def cliff():
    """The cost falls towards x = 1 and jumps there, so it has no least value."""
    problem, x, u = slide()
    problem.minimize(problem.end(ca.if_else(x < 1, -x, 5)) + 0.01 * ocp.integral(u**2))
    return problem


def between_nodes():
    problem = ocp.Problem("thin wall")
    x, u = problem.state("x", initial=0, final=1), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("move", times=[0, 1], hold=ocp.ZeroOrderHold())
    problem.require(ocp.outside(x, ocp.Ball(0.1, center=0.4)), name="wall")
    return problem


# NaN and blow-up


@both
def test_a_step_into_nan_in_the_objective_is_shortened(method):
    """From 10, Newton's step on x - log x lands at -80."""
    problem, x, u = slide(initial=10)
    problem.minimize(problem.end(x - ca.log(x)))
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(1, rel=1e-5)


@both
def test_a_step_into_nan_in_the_dynamics_is_shortened(method):
    """The best is u = 1/400, and the first step from 1 heads far below zero."""
    problem = ocp.Problem("root")
    x, u = problem.state("x", initial=0), problem.control("u", guess=1)
    problem.dynamics({x: ca.sqrt(u)})
    problem.phase("move", times=[0, 1], hold=ocp.ZeroOrderHold())
    problem.minimize(10 * ocp.integral(u) - problem.end(x))
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(-1 / 40, rel=1e-4)


@both
def test_a_step_into_a_blow_up_is_shortened(method):
    """x = w tan(w t) with u = w^2. The linearisation asks for a u that escapes before the end."""
    problem = ocp.Problem("tangent")
    x, u = problem.state("x", initial=0, final=1.4 * math.tan(1.4)), problem.control("u")
    problem.dynamics({x: x**2 + u})
    problem.phase("move", times=[0, 1], hold=ocp.ZeroOrderHold())
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    assert solution["u"][0] == pytest.approx(1.4**2, rel=1e-5)


@both
def test_nan_in_a_rate_is_reported_with_its_line_and_time(method):
    message = failed(undefined_rate(), method).message
    line = int(re.search(r"rate of 'x' \(test_failures.py:(\d+)\) is NaN", message)[1])
    assert "problem.dynamics" in Path(__file__).read_text().splitlines()[line - 1]
    assert time_in(message) == pytest.approx(0.6, abs=0.01)


@both
def test_a_blow_up_is_reported_with_its_rate_and_time(method):
    message = failed(escape(), method).message
    assert re.search(r"rate of 'x' \(test_failures.py:\d+\) blows up", message)
    assert time_in(message) == pytest.approx(1, abs=0.05)


@both
def test_nan_in_a_condition_is_reported_with_its_name_and_time(method):
    problem, x, u = slide()
    problem.require(x + ca.log(0.6 - problem.time) <= 1, name="headroom")
    problem.minimize(ocp.integral(u**2))
    message = failed(problem, method).message
    assert "'headroom' is NaN" in message
    assert 0.6 <= time_in(message) <= 1


@both
def test_nan_in_an_integrand_is_reported_with_its_time(method):
    problem, _, u = slide()
    problem.minimize(ocp.integral(u**2 + ca.sqrt(0.6 - problem.time)))
    message = failed(problem, method).message
    assert "integrand" in message and "NaN" in message
    assert time_in(message) == pytest.approx(0.6, abs=0.01)


@both
def test_nan_in_the_objective_is_reported_with_its_name(method):
    problem, x, _ = slide(final=-1)
    problem.minimize(problem.end(ca.log(x)), name="entropy")
    assert "'entropy' is NaN" in failed(problem, method).message


# Infeasible, unbounded, stalled


@both
def test_an_unused_dimension_does_not_spoil_the_diagnosis(method):
    """Its rounding errors must not become its scale."""
    problem = ocp.Problem()
    r, v = problem.state("r", 2, initial=0, final=[1, 0]), problem.state("v", 2, initial=0, final=0)
    u = problem.control("u", 2)
    problem.dynamics({r: v, v: u})
    problem.phase("move", duration=2, intervals=4)
    problem.require(ca.norm_2(u) <= 0.5, name="thrust")  # it takes at least 1
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    solution = failed(problem, method)
    assert solution.status == "infeasible" and "(1) 'thrust'" in solution.message


@both
@pytest.mark.parametrize("unit", [1, 1e4])
def test_an_infeasible_problem_names_the_conflict_in_its_own_units(method, unit):
    solution = failed(out_of_reach(unit), method)
    assert solution.status == "infeasible"
    assert solution.iterations < 150
    assert "proven" in solution.message
    first, by_name = solution.conflicts[0], {one.name: one.violation for one in solution.conflicts}
    assert {first.name, *first.against} >= {"arrival", "speed limit"}
    assert "far wall" not in (*by_name, *first.against)
    assert f"'{first.name}' in phase 'move'" in solution.message
    # The solver may break either, but the amounts must be those of the plan that it returns.
    missed = {"arrival": 5 * unit - solution["x"][-1], "speed limit": solution["u"].max() - unit}
    assert by_name == pytest.approx({name: missed[name] for name in by_name}, rel=5e-3)
    assert by_name.get("arrival", 0) + 2 * by_name.get("speed limit", 0) >= 2.99 * unit


@both
@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e7])
def test_a_feasible_problem_in_odd_units_is_not_called_infeasible(method, unit):
    problem, x, u = slide(duration=2)
    problem.require(u <= 3 * unit)
    problem.require(problem.end(x) >= 5 * unit)
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    assert solution.cost / unit**2 == pytest.approx(12.5, rel=1e-4)


@both
def test_conflicts_are_ranked_and_placed(method):
    problem = ocp.Problem("two misses")
    x, y = problem.state("x", initial=0), problem.state("y", initial=0)
    u = problem.control("u", 2, bounds=(-1, 1))
    problem.dynamics({x: u[0], y: u[1]})
    early, late = (problem.phase(name, duration=1, intervals=2) for name in ("early", "late"))
    early.require(early.end(y) >= 1.1, name="slight")
    late.require(x >= 6, during=(1.5, None), name="gross")
    found = failed(problem, method).conflicts
    assert [(one.name, one.phase) for one in found] == [("gross", "late"), ("slight", "early")]
    assert [one.time for one in found] == pytest.approx([1.5, 1])
    assert [one.violation for one in found] == pytest.approx([4.5, 0.1], rel=1e-2)
    assert "bounds of u" in found[0].against


@both
def test_a_final_value_out_of_reach(method):
    problem, _, _ = slide(final=3, bounds=(-1, 1))
    solution = failed(problem, method)
    first = solution.conflicts[0]
    assert (solution.status, first.name, first.time) == ("infeasible", "final x", 1)
    assert first.violation == pytest.approx(2, rel=1e-3)
    assert "bounds of u" in first.against


@both
def test_an_arrival_that_cannot_be_passively_safe(method):
    problem = ocp.Problem("hot arrival")
    x, v = problem.state("x", initial=-10, final=-2), problem.state("v", initial=0, final=1)
    u = problem.control("u")
    problem.dynamics({x: v, v: u})
    problem.phase("approach", duration=20, intervals=5, hold=ocp.ZeroOrderHold())
    problem.require(ocp.passively_safe(x, avoid=ocp.Box(1), horizon=1.5), name="passive safety")
    problem.minimize(ocp.integral(u**2))
    solution = failed(problem, method)
    first = solution.conflicts[0]
    assert (solution.status, first.name) == ("infeasible", "passive safety")
    assert (first.time, first.violation) == pytest.approx((20, 0.5), rel=1e-2)
    assert {"final x", "final v"} & set(first.against)
    assert "This is local evidence" in solution.message


def test_amounts_have_units_and_the_largest_comes_first():
    """The smaller miss is the larger one in multiples of its tolerance."""
    problem = ocp.Problem("two misses", time_unit="s")
    r, u = problem.state("r", 2, unit="m", initial=0), problem.control("u", 2, bounds=(-1, 1))
    problem.dynamics({r: u})
    problem.phase("move", duration=1, intervals=2)
    problem.require(problem.end(r[0]) >= 1.5, tolerance=1e-9, name="slight")
    problem.require(problem.end(r[1]) >= 4, name="gross")
    message = failed(problem).message
    assert re.search(r"\(1\) 'gross' in phase 'move' at time 1 s, by 3 m.*\(2\) 'slight'.* by 0.5 m", message)


def test_a_chance_margin_is_blamed_where_the_nominal_path_is_fine():
    problem, x, u = slide(final=0.9)
    problem.uncertainty(initial={x: ocp.Gaussian(0.1)})
    problem.require(x <= 1, probability=0.99, name="wall")
    problem.minimize(ocp.integral(u**2))
    assert re.search(r"'wall'.* of its chance margin \(the nominal path meets it\)", failed(problem).message)


def test_a_kink_is_blamed_only_where_there_is_one():
    assert "A kink or a jump in the objective" in failed(cliff()).message
    assert "kink" not in stop_by_iterations(swing_up(), "scp").message


@both
def test_an_unbounded_problem_says_what_grows(method):
    solution = failed(runaway(), method)
    assert re.search(r"unbounded.*'[xu]' in phase 'move'", solution.message)
    assert solution.status == "stalled"


@both
def test_a_large_optimum_is_not_called_unbounded(method):
    problem, x, u = slide()
    problem.maximize(problem.end(x) - 1e-6 * ocp.integral(u**2))
    solution = problem.solve(method, time_limit=60)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(2.5e5, rel=1e-5)


@both
def test_a_stalled_solve_says_what_is_not_settling(method):
    solution = failed(cliff(), method)
    assert solution.status == "stalled"
    assert "Not settled: the cost" in solution.message
    assert solution["x"][-1] == pytest.approx(1, abs=0.01)


@both
def test_a_converged_plan_that_fails_verification_is_not_ok(method):
    solution = failed(between_nodes(), method, path="nodes")
    assert solution.status == "converged"
    assert "'wall' is violated by 0.1 in phase 'move'" in solution.message
    assert time_in(solution.message) == pytest.approx(0.4, abs=1e-3)


# Limits and Ctrl-C


def stop_by_iterations(problem, method):
    return failed(problem, method, max_iterations=3)


def stop_by_ctrl_c(problem, method):
    seen = []

    def progress(iteration):
        seen.append(iteration)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = failed(problem, method, progress=progress)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    return solution


def stop_by_the_clock(problem, method):
    """The clock jumps an hour at each iteration."""
    seen, clock = [], time.perf_counter
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(seen))
        return failed(problem, method, time_limit=9000, progress=seen.append)


@both
@pytest.mark.parametrize(
    ("stop", "reason"),
    [
        (stop_by_iterations, "limit of 3 iterations"),
        (stop_by_ctrl_c, "interrupted"),
        (stop_by_the_clock, "time limit of 9000 s"),
    ],
)
def test_a_stopped_solve_keeps_its_best_iterate(method, stop, reason):
    problem = swing_up()
    solution = stop(problem, method)
    assert (solution.status, solution.iterations) == ("limit", 3)
    assert reason in solution.message and "best iterate" in solution.message
    best = min(solution.history, key=lambda one: one.violation)
    assert solution.cost == pytest.approx(best.cost, rel=1e-3)
    torque, widths = solution["torque"], np.diff(solution.times)
    assert widths @ (torque[:-1] ** 2 + torque[:-1] * torque[1:] + torque[1:] ** 2) / 3 == pytest.approx(
        best.cost, rel=1e-3
    )
    assert problem.solve(method, guess=solution, time_limit=60).ok


def test_the_time_limit_covers_verification(monkeypatch):
    """The clock jumps an hour as verification begins."""
    hours, clock, inspect = [], time.perf_counter, repair.inspect
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(hours))
    monkeypatch.setattr(repair, "inspect", lambda *arguments: hours.append(1) or inspect(*arguments))
    solution = failed(swing_up(), time_limit=1000)
    assert solution.status == "limit" and "reached during verification" in solution.message
    assert solution["angle"][-1] == pytest.approx(math.pi)


def test_a_back_off_is_still_tried_where_finer_integration_stalls(monkeypatch):
    """The solver is made to see the limit a little too high."""
    first, attempt = Solver.of, Solver.attempt

    def misled(*arguments):
        backoffs = (solver := first(*arguments)).demands.backoffs.copy()
        backoffs[0] = -1e-3
        return solver.demanding(backoffs=backoffs)

    def coarse(solver, *arguments, **keywords):
        found = attempt(solver, *arguments, **keywords)
        return replace(found, status=Status.STALLED) if solver.demands.accuracy.tolerance < 1e-9 else found

    monkeypatch.setattr(Solver, "of", misled)
    monkeypatch.setattr(Solver, "attempt", coarse)
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0), problem.control("u", bounds=(-2, 2))
    problem.dynamics({x: u})
    problem.phase("go", duration=1, intervals=2)
    problem.require(ca.exp(x) <= math.e)
    problem.maximize(problem.end(x))
    solution = problem.solve()
    assert solution.ok
    assert solution.cost == pytest.approx(1, abs=1e-4)


@both
def test_a_time_limit_that_ends_before_the_first_step(method):
    solution = failed(swing_up(), method, time_limit=1e-9)
    assert solution.status == "limit"
    assert solution.iterations <= 1
    assert solution["angle"][[0, -1]] == pytest.approx([0, math.pi])


def test_a_fault_in_the_progress_callback_is_not_swallowed():
    for method in "scp", "nlp":
        with pytest.raises(ZeroDivisionError):
            swing_up().solve(method, progress=lambda _: 1 / 0, time_limit=60)


@pytest.mark.parametrize("build", [undefined_rate, escape, out_of_reach, runaway])
def test_a_failed_solution_can_be_printed_and_saved(build, tmp_path):
    solution = failed(build())
    solution.save(tmp_path / "failed.ocp")
    loaded = ocp.load(tmp_path / "failed.ocp")
    assert (loaded.ok, loaded.message) == (False, solution.message)
    assert str(loaded) == str(solution)


def test_nothing_is_printed():
    """In a process of its own, because IPOPT's banner comes only once and C libraries buffer."""
    script = (
        "from test_failures import *\n"
        "warnings.simplefilter('ignore', ocp.SolveWarning)\n"
        "for build in swing_up, undefined_rate, escape, out_of_reach, runaway:\n"
        "    for method in 'scp', 'nlp':\n"
        "        build().solve(method, time_limit=60)\n"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, text=True, timeout=300
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_the_guide_quotes_real_messages():
    """Numbers and file names aside."""

    def wording(message):
        return re.sub(r"\w+\.py:\d+|-?\d+(\.\d+)?(e[-+]?\d+)?", "#", " ".join(message.split()))

    solutions = [failed(build()) for build in (undefined_rate, escape, out_of_reach, runaway, cliff)]
    solutions += [failed(between_nodes(), path="nodes"), stop_by_iterations(swing_up(), "scp")]
    page = (Path(__file__).parent.parent / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    quotes = re.findall(
        r"```text\n(.*?)```", page.split("\n## The solve fails\n")[1].split("\n## ")[0], re.DOTALL
    )
    assert len(quotes) == len(solutions)
    for quote, solution in zip(quotes, solutions, strict=True):
        assert wording(solution.message).startswith(wording(quote).removesuffix(" ..."))
