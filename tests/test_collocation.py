"""The NLP backend is a method of its own: Radau collocation, in a graph with exact derivatives."""

import math

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.kernels.triplets import Triplets
from ocpdsl.nlp import ipopt, radau
from ocpdsl.nlp.affine import Affine
from ocpdsl.shooting.shot import Leg


def solved(problem, **options):
    solution = problem.solve("nlp", **options)
    assert solution.ok, solution.message
    return solution


@pytest.fixture
def forms(monkeypatch):
    """The smooth form of each solve that IPOPT is given."""
    seen, solve = [], ipopt._solve
    monkeypatch.setattr(ipopt, "_solve", lambda form, *rest: seen.append(form) or solve(form, *rest))
    return seen


def decay(degree, elements, rate=-3.0):
    """x' = rate x from 1: the errors at the end, and in the middle of the first element."""
    slopes, width = radau.SLOPES[degree, 1 : degree + 1, : degree + 1], 1 / elements
    knots = np.append(1, np.linalg.solve(slopes[:, 1:] - width * rate * np.eye(degree), -slopes[:, 0]))
    inside = radau.basis(np.array([degree]), np.array([0.3]))[0, : degree + 1] @ knots
    return abs(knots[-1] ** elements - math.exp(rate)), abs(inside - math.exp(0.3 * rate * width))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_order_of_convergence(degree):
    orders = np.log2(np.divide(decay(degree, 12), decay(degree, 24)))
    assert orders == pytest.approx([2 * degree - 1, degree + 1], abs=0.2)


@pytest.mark.parametrize("degree", range(1, radau.HIGHEST + 1))
def test_the_quadrature_is_exact_to_its_degree_and_stiff_modes_die(degree):
    powers = np.arange(2 * degree - 1)
    assert radau.KNOTS[degree] ** powers[:, None] @ radau.WEIGHTS[degree] == pytest.approx(1 / (powers + 1))
    assert decay(degree, 1, rate=-1e9)[0] < 1e-8


def test_one_interval_gets_the_elements_that_ten_turns_need():
    problem = ocp.Problem("oscillator")
    x, v = problem.state("x", initial=1), problem.state("v", initial=0)
    pace = problem.variable("pace", bounds=(0.99, 1.01), guess=1.0)
    problem.dynamics({x: pace * v, v: -pace * x})
    problem.phase("swing", duration=20 * math.pi, intervals=1)
    problem.require(problem.end(v) == -0.25)
    problem.minimize(pace)
    assert solved(problem).cost == pytest.approx(1 + math.asin(0.25) / (20 * math.pi), rel=1e-7)


def test_a_stiff_nonlinear_lag_needs_no_option():
    problem = ocp.Problem("lag")
    x, v, u = problem.state("x", initial=0, final=1), problem.state("v", initial=0), problem.control("u")
    problem.dynamics({x: v, v: ca.sinh(u - v) / 1e-7})
    problem.phase("move", duration=1, intervals=2, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(u**2))
    assert solved(problem).cost == pytest.approx(1, rel=1e-5)


def test_a_switch_on_the_state_moves_with_the_plan():
    """Past x = 1 the belt is five times as fast, so x ends at 10 speed - 4."""
    problem = ocp.Problem("belt")
    x, speed = problem.state("x", initial=0), problem.variable("speed", bounds=(0.6, 2), guess=1.5)
    problem.dynamics({x: speed * ca.if_else(x < 1, 1, 5)})
    problem.phase("ride", duration=2, intervals=1)
    problem.require(problem.end(x) <= 4)
    problem.maximize(speed)
    solution = solved(problem)
    assert solution.cost == pytest.approx(0.8, rel=1e-5)


def braking():
    """Under quadratic drag alone, a speed v carries it log(1 + 3 v) further in 3 s."""
    problem = ocp.Problem("braking")
    x, v, kick = problem.state("x", initial=0), problem.state("v", initial=0), problem.control("kick")
    problem.dynamics({x: v, v: kick - v**2})
    problem.phase("go", duration=ocp.Free(1, 2), intervals=1, hold=ocp.Impulse())
    problem.require(ocp.passively_safe(x, avoid=ocp.Polytope([[-1]], [-2]), horizon=3))
    problem.require(kick >= 0)
    problem.maximize(ocp.integral(kick))
    return problem


def test_the_optimum_is_found_with_its_drift_in_the_graph(forms):
    assert solved(braking()).cost == pytest.approx((math.e**2 - 1) / 4, rel=1e-5)
    assert any(sum(map(len, form.program.sites)) and _has_drift_variables(form) for form in forms)


def _has_drift_variables(form):
    (sites,) = form.program.sites
    return (sites.drift >= 0).sum() > form.collocation.tangents.sum()


def test_the_derivatives_are_those_of_the_graph(forms):
    solved(braking())
    form, random = next(filter(_has_drift_variables, forms[::-1])), np.random.default_rng(0)
    functions, x = form.graph.functions, form.start(0.1) + 1e-2 * random.normal(size=form.size)
    multipliers, direction = random.normal(size=form.count), random.normal(size=form.size)

    def values(x):
        return np.append(*(one.full() for one in functions["nlp"](x, form.graph.numbers)))

    def slopes(x):
        return np.vstack(
            [
                functions["grad_f"](x, form.graph.numbers)[1].full().T,
                functions["jac_g"](x, form.graph.numbers)[1].full(),
            ]
        )

    def turned(function):
        return (function(x + 1e-6 * direction) - function(x - 1e-6 * direction)) / 2e-6

    upper = functions["hess_lag"](x, form.graph.numbers, 0.7, multipliers).full()
    np.testing.assert_allclose(slopes(x) @ direction, turned(values), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(
        (upper + np.triu(upper, 1).T) @ direction, np.append(0.7, multipliers) @ turned(slopes), atol=1e-6
    )


def test_the_graph_never_calls_the_shot(forms, monkeypatch):
    solved(braking())
    monkeypatch.delattr(Leg, "__init__")
    monkeypatch.delattr(Leg, "read")
    assert ipopt.cold(forms[-1], 1e-7, True, lambda *_: False).is_solved


def test_linear_dynamics_leave_no_variables_between_the_nodes(forms):
    problem = ocp.Problem("cart")
    x, v = problem.state("x", initial=0, final=1), problem.state("v", initial=0, final=0)
    u = problem.control("u")
    problem.dynamics({x: v, v: u})
    problem.phase("move", duration=1, intervals=5)
    problem.minimize(ocp.integral(u**2))
    assert solved(problem).cost == pytest.approx(12, rel=1e-8)
    assert forms[0].size == 4 * 2 + 6


def test_a_rate_that_depends_on_the_free_final_time_is_not_unbounded():
    """x(T) = u T exp(-T), which is largest at T = 1."""
    problem = ocp.Problem("fading")
    x, u = problem.state("x", initial=0), problem.control("u", bounds=(0, 1))
    duration = problem.variable("duration", bounds=(0.1, None), guess=4)
    problem.dynamics({x: u * ca.exp(-duration)})
    problem.phase("go", duration=ocp.Free(0.1, None, guess=4), intervals=4)
    problem.require(problem.end(problem.time) == duration)
    problem.maximize(problem.end(x))
    assert solved(problem).cost == pytest.approx(1 / math.e, rel=1e-5)


def test_a_solve_from_a_verified_plan_keeps_its_narrow_valley():
    """A barrier that starts far from the bound would push it over the ridge, into a shallower valley."""
    problem = ocp.Problem("valleys")
    x, u = problem.state("x", initial=0), problem.control("u", bounds=(0, 1), guess=0.002)
    problem.dynamics({x: u})
    problem.phase("go", duration=1, intervals=1, hold=ocp.ZeroOrderHold())
    problem.minimize(problem.end((x - 0.6) ** 2 - ca.exp(-(((x - 0.002) / 0.001) ** 2))))
    first = problem.solve("scp")
    assert first.ok and first.cost < -0.6
    assert solved(problem, guess=first).cost <= first.cost + 1e-6


@pytest.mark.parametrize(("pace", "duration"), [(1.5, 1), (2.5, 2), (4, 1)])
def test_iterates_that_run_away_from_the_dynamics_do_not_make_it_unbounded(pace, duration):
    """The best u is x / 2. Beyond x = 4, which it cannot reach, the state would blow up."""
    problem = ocp.Problem("decay")
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics({x: pace * (-x + x * u - u**2)})
    problem.phase("run", duration=duration)
    problem.maximize(problem.end(x))
    assert solved(problem).cost == pytest.approx(4 / (1 + 3 * math.exp(pace * duration)), rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_affine_vectors_behave_as_dense_matrices(seed):
    random = np.random.default_rng(seed)

    def matrix(height, width):
        """With empty rows, and entries that repeat."""
        terms = Triplets(
            random.integers(height, size=9), random.integers(width, size=9), random.normal(size=9)
        )
        return terms, terms.csr(height, width).toarray()

    def value(affine):
        return affine.terms.dot(x, len(affine)) + affine.offset

    x, offset, factors = random.normal(size=4), random.normal(size=6), random.normal(size=12)
    (terms, dense), (outer, dense_outer), picks = matrix(6, 4), matrix(5, 12), random.integers(12, size=7)
    one, blocks = Affine(terms, offset), random.normal(size=(3, 2, 4))
    both = Affine.stack([one, one + one]) * factors
    expected = np.kron([1, 2], dense @ x + offset) * factors
    assert value(both[picks]) == pytest.approx(expected[picks])
    assert value(both.mapped(outer, 5)) == pytest.approx(dense_outer @ expected)
    assert value(both.placed(np.arange(12) % 3, 4)) == pytest.approx([*expected.reshape(4, 3).sum(0), 0])
    by_blocks = blocks @ expected.reshape(3, 4, 1)[[2, 0, 2]]
    assert value(both.mapped_by_blocks(blocks, np.array([2, 0, 2]))) == pytest.approx(by_blocks.ravel())
