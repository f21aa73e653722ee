"""What holds for any problem: units, thin sets, re-solves, guesses, starts and the path treatments."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp

METHODS = pytest.mark.parametrize("method", ["scp", "nlp"])


def detour(length=1.0, time=1.0, cost=1.0):
    """Past a ball under drag, trading time against effort. Arguments are the new units in one old one."""
    problem = ocp.Problem()
    r = problem.state("r", 2, initial=[0, 0], final=[10 * length, 0])
    v = problem.state("v", 2, initial=[0, 0], final=[0, 0])
    a = problem.control("a", 2, bounds=(-2 * length / time**2, 2 * length / time**2))
    problem.dynamics({r: v, v: a - 0.02 / length * v * ca.sqrt(ca.sumsqr(v) + (length / time) ** 2)})
    problem.phase("move", duration=ocp.Free(2 * time, 20 * time, guess=8 * time), intervals=8)
    problem.require(ocp.outside(r, ocp.Ball(1.5 * length, center=[4 * length, -0.5 * length])))
    problem.minimize(cost * ocp.integral(1 + ca.sumsqr(a * time**2 / length)) / time)
    return problem


def cart():
    """From rest to rest in unit time, the least effort is 12 distance^2 / gain^2."""
    problem = ocp.Problem("Cart")
    distance, gain = problem.parameter("distance", 1.0), problem.parameter("gain", 1.0)
    x = problem.state("x", initial=0, final=distance)
    v = problem.state("v", initial=0, final=0)
    a = problem.control("a")
    problem.dynamics({x: v, v: gain * a})
    problem.phase("move", duration=1, intervals=4)
    problem.require(v <= 10, name="speed")
    problem.minimize(ocp.integral(a**2))
    return problem


def past_a_ball(radius, center, intervals=4, duration=1.0):
    """A point that moves in straight lines between its nodes."""
    problem = ocp.Problem()
    r = problem.state("r", 2, initial=[0, 0], final=[400, 0])
    u = problem.control("u", 2)
    problem.dynamics({r: u})
    problem.phase("move", duration=duration, intervals=intervals, hold=ocp.ZeroOrderHold())
    problem.require(ocp.outside(r, ocp.Ball(radius, center=center)), name="ball")
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem


def distances(solution, center):
    """From the centre, at many instants of each straight interval, with the path summed from the controls."""
    moves = solution["u"] * np.diff(solution.times)[:, None]
    np.testing.assert_allclose(moves.sum(0), [400, 0], atol=1e-2)
    starts, shares = np.cumsum(moves, axis=0) - moves, np.linspace(0, 1, 100_001)[:, None]
    return np.linalg.norm(starts[:, None] + shares * moves[:, None] - center, axis=2)


@METHODS
def test_units_change_neither_the_answer_nor_much_the_work(method):
    plain = detour().solve(method)
    assert plain.ok
    for length, time, cost in (1e3, 1, 1), (1, 3600, 1), (1, 1, 1e6), (1e-3, 1 / 3600, 1e6):
        other = detour(length, time, cost).solve(method)
        assert other.ok
        assert other.cost / cost == pytest.approx(plain.cost, rel=1e-4)
        np.testing.assert_allclose(other.times / time, plain.times, rtol=1e-4)
        np.testing.assert_allclose(other["r"] / length, plain["r"], atol=1e-4 * 10)
        assert abs(other.iterations - plain.iterations) <= 2 + 0.2 * plain.iterations


@METHODS
@pytest.mark.parametrize("center", [[137, 0.2], [250, 0], [391.3, -0.5]])
def test_four_intervals_clear_a_ball_of_a_400th_of_the_path(method, center):
    solution = past_a_ball(1, center).solve(method)
    assert solution.ok
    assert len(solution.times) == 5
    assert distances(solution, center).min() >= 1 - 1e-5
    assert solution.cost == pytest.approx(400**2, rel=1e-2)


@METHODS
@pytest.mark.parametrize("path", ["nodes", "adaptive", "isoperimetric"])
def test_only_the_treatments_that_look_between_nodes_are_safe(method, path):
    problem = past_a_ball(20, [150, 5])
    if path == "nodes":
        with pytest.warns(ocp.SolveWarning, match="ball"):
            solution = problem.solve(method, path=path)
    else:
        solution = problem.solve(method, path=path)
    clearance = distances(solution, [150, 5]) - 20
    assert solution.status == "converged"
    assert clearance[:, [0, -1]].min() > 0
    assert solution.ok == (clearance.min() >= -20e-5) == (path != "nodes")
    assert clearance.min() == pytest.approx(-15 if path == "nodes" else 0, abs=0.05)


@METHODS
@pytest.mark.parametrize(("epsilon", "duration"), [(1e-3, 1), (1e-5, 60)])
def test_epsilon_is_the_mean_squared_violation_of_an_interval_relative_to_the_set(method, epsilon, duration):
    with pytest.warns(ocp.SolveWarning, match="ball"):
        solution = past_a_ball(20, [150, 5], 4, duration).solve(method, path="isoperimetric", epsilon=epsilon)
    assert solution.status == "converged"
    violations = np.maximum(1 - distances(solution, [150, 5]) / 20, 0)
    assert np.mean(violations**2, axis=1).max() == pytest.approx(epsilon, rel=0.25)


def test_prox_linear_meets_the_epsilon_that_it_is_given():
    weights = ocp.ProxLinear(step_tolerance=1e-7)
    with pytest.warns(ocp.SolveWarning, match="ball"):
        solution = past_a_ball(20, [150, 5]).solve(path="isoperimetric", epsilon=1e-3, algorithm=weights)
    assert solution.status == "converged"
    violations = np.maximum(1 - distances(solution, [150, 5]) / 20, 0)
    assert np.mean(violations**2, axis=1).max() == pytest.approx(1e-3, rel=0.25)


@METHODS
def test_a_problem_with_no_objective(method):
    problem = ocp.Problem()
    x = problem.state("x", initial=1, final=0.25)
    rate = problem.variable("rate", guess=0.1)
    problem.dynamics({x: -rate * x**2})
    problem.phase("decay", duration=2)
    solution = problem.solve(method)
    assert solution.ok
    assert solution.cost == 0
    assert solution["rate"] == pytest.approx(1.5, rel=1e-4)


@METHODS
def test_each_control_has_its_own_hold(method):
    holds = [ocp.ZeroOrderHold(), ocp.FirstOrderHold(), ocp.Pulse(0.1), ocp.Impulse(final=True)]
    problem = ocp.Problem()
    x = problem.state("x", 4, initial=0, final=1)
    v = problem.state("v", 4, initial=0, final=0)
    controls = [problem.control(name) for name in ("step", "ramp", "pulse", "kick")]
    problem.dynamics({x: v, v: ca.vertcat(*controls)})
    problem.phase("move", duration=1, intervals=2, hold=dict(zip(controls, holds, strict=True)))
    problem.minimize(ocp.integral(ca.sumsqr(ca.vertcat(*controls[:3]))) + ocp.integral(ca.fabs(controls[3])))
    solution = problem.solve(method)
    assert solution.ok
    for name, values in {"step": [4, -4], "ramp": [6, 0, -6], "pulse": [20, -20], "kick": [1, 0, -1]}.items():
        np.testing.assert_allclose(solution[name], values, atol=2e-3)
    assert solution.cost == pytest.approx(16 + 12 + 80 + 2, rel=1e-5)


@METHODS
def test_new_parameters_compile_nothing_again(method, monkeypatch):
    problem = cart()
    first = problem.solve(method)
    compiled = problem._compiled()[0]
    derived, built, construct = dict(compiled._derived), [], ca.Function.__init__

    def counted(self, *arguments):
        # IPOPT's callbacks and copies of a handle hold no expression.
        if any(isinstance(one, list) and one and isinstance(one[0], ca.SX) for one in arguments):
            built.append(arguments[0])
        construct(self, *arguments)

    monkeypatch.setattr(ca.Function, "__init__", counted)
    for guess, distance, gain in (None, 2, 1), (first, 3, 2), (first, -0.5, 0.1):
        solution = problem.solve(method, parameters={"distance": distance, "gain": gain}, guess=guess)
        assert solution.ok
        assert solution.cost == pytest.approx(12 * distance**2 / gain**2, rel=1e-5)
    assert built == []
    assert problem._compiled()[0] is compiled
    assert compiled._derived.keys() == derived.keys()
    cart().solve(method)
    assert built


@METHODS
def test_a_solve_leaves_the_problem_and_earlier_solutions_unchanged(method):
    problem = cart()
    outline, first = repr(problem), problem.solve(method)
    controls = first["a"]
    problem.solve(method, parameters={"distance": 5}, guess=first, path="isoperimetric")
    again = problem.solve(method)
    assert repr(problem) == outline
    assert problem.parameters["distance"] == 1
    assert again.iterations == first.iterations
    np.testing.assert_array_equal(again["a"], controls)
    np.testing.assert_array_equal(first["a"], controls)
    assert first.value("x", 0.5) == pytest.approx(0.5, abs=1e-5)


def test_compare_runs_each_method_with_each_treatment():
    problem = past_a_ball(20, [150, 5])
    comparison = ocp.compare(problem, paths=["adaptive", "nodes"])
    runs = {(one.result.settings["method"], one.result.settings["path"]): one for one in comparison}
    assert {key: one.ok for key, one in runs.items()} == {
        (method, path): path == "adaptive" for method in ("scp", "nlp") for path in ("adaptive", "nodes")
    }
    assert runs["scp", "adaptive"].cost == pytest.approx(runs["nlp", "adaptive"].cost, rel=1e-4)
    assert runs["nlp", "nodes"].cost == pytest.approx(400**2, rel=1e-5)
    assert runs["nlp", "adaptive"].iterations == problem.solve("nlp").iterations
    assert all(word in repr(comparison) for word in ("scp", "nlp", "adaptive", "nodes"))
    assert comparison.plot().axes


def test_a_saved_solution_is_flown_again_and_serves_as_a_guess(tmp_path):
    solution = detour().solve()
    solution.save(tmp_path / "plan.ocp")
    problem = detour()
    loaded = ocp.load(tmp_path / "plan.ocp", problem)
    assert loaded.ok
    np.testing.assert_array_equal(loaded["a"], solution["a"])
    np.testing.assert_allclose(loaded.value("r", loaded.times), solution["r"], atol=1e-5)
    for guess in loaded, ocp.load(tmp_path / "plan.ocp"):
        warm = problem.solve(guess=guess)
        assert warm.ok
        assert warm.cost == pytest.approx(solution.cost, rel=1e-5)
        assert warm.iterations <= solution.iterations / 2


def test_a_saved_solution_is_judged_by_the_problem_it_is_loaded_with(tmp_path):
    past_a_ball(20, [150, 5]).solve().save(tmp_path / "plan.ocp")
    assert not ocp.load(tmp_path / "plan.ocp", past_a_ball(25, [150, 5])).ok
    with pytest.raises(ocp.ModelError, match="other variables"):
        ocp.load(tmp_path / "plan.ocp", cart())


def two_wells():
    """A free end in a tilted double well, with the least cost in each well."""
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0, guess=(0, 0.3), bounds=(-2, 2)), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("move", duration=1, intervals=4)
    problem.minimize(0.01 * ocp.integral(u**2) + problem.end((x**2 - 1) ** 2 + 0.3 * x))
    ends = np.outer([1, -1], np.linspace(0, 2, 20_001))
    return problem, *np.min(0.01 * ends**2 + (ends**2 - 1) ** 2 + 0.3 * ends, axis=1)


def two_sides():
    """Two intervals past a ball, guessed on its far side. The node is where two tangents meet."""
    problem = ocp.Problem()
    r = problem.state("r", 2, initial=[-2, 0], final=[2, 0], guess=lambda t: [4 * t - 2, 6 * t * (1 - t)])
    u = problem.control("u", 2)
    problem.dynamics({r: u})
    problem.phase("move", duration=1, intervals=2, hold=ocp.ZeroOrderHold())
    problem.require(ocp.outside(r, ocp.Ball(0.8, center=[0, 0.4])))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    angles = np.arcsin(0.8 / np.hypot(2, 0.4)) + np.array([1, -1]) * np.arctan2(0.4, 2)
    return problem, *(4 / np.cos(angles)) ** 2


@pytest.mark.parametrize("build", [two_sides, two_wells])
def test_starts_find_the_better_of_two_basins_on_any_executor(build):
    problem, worse, better = build()
    assert better < worse - 0.1
    assert problem.solve().cost == pytest.approx(worse, rel=1e-4)
    best = problem.solve(starts=8)
    assert best.ok
    assert best.cost == pytest.approx(better, rel=1e-4)
    assert sorted(start.index for start in best.starts) == list(range(8))
    assert best.starts[0].cost == best.cost
    for workers in 1, 3:
        with ThreadPoolExecutor(workers) as executor:
            assert problem.solve(starts=8, executor=executor).starts == best.starts


def test_prox_linear_reaches_a_known_optimum():
    # With x' = u exp(-x), the variable exp(x) moves at the rate u, so the least effort is (e - 1)^2.
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0, final=1), problem.control("u")
    problem.dynamics({x: u * ca.exp(-x)})
    problem.phase("move", duration=1, intervals=4)
    problem.minimize(ocp.integral(u**2))
    solution = problem.solve(algorithm=ocp.ProxLinear(step_tolerance=1e-8), max_iterations=3000)
    assert solution.ok
    assert solution.result.settings["algorithm"] == "prox-linear"
    assert solution.cost == pytest.approx((np.e - 1) ** 2, rel=1e-4)


def test_prox_linear_with_no_epsilon_shrinks_it_until_the_plan_is_clear():
    solution = past_a_ball(20, [150, 5]).solve(path="isoperimetric", algorithm="prox-linear")
    assert solution.ok, solution.message
    assert distances(solution, [150, 5]).min() == pytest.approx(20, abs=0.05)


def test_the_mesh_is_refined_as_far_under_passive_safety():
    """A vehicle that coasts for 0.8 must not pass 1.5, which limits its speed on the way to 1."""

    def approach(is_safe):
        problem = ocp.Problem()
        x, v = problem.state("x", initial=0, final=1), problem.state("v", initial=0, final=0)
        u = problem.control("u")
        problem.dynamics({x: v, v: u})
        problem.phase("move", duration=1)
        wall = ocp.passively_safe(x, avoid=ocp.Box(5, center=6.5), horizon=0.8)
        problem.require(wall if is_safe else x + 0.8 * v <= 1.5)
        problem.minimize(ocp.integral(u**2))
        return problem.solve()

    safe = approach(True)
    assert safe.ok and safe.mesh_error <= 5e-5
    assert safe.cost > 12.1
    assert safe.cost == pytest.approx(approach(False).cost, rel=1e-4)
