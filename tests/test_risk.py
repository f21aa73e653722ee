"""Whole-flight risks, nonlinear chance conditions, statistics and chosen gains, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad, quad_vec
from scipy.optimize import minimize
from scipy.stats import binomtest, chi2, norm

import ocpdsl as ocp
from ocpdsl.verification import confidence, importance

both = pytest.mark.parametrize("method", ["scp", "nlp"])


def solved(problem, method="scp"):
    solution = problem.solve(method)
    assert solution.ok, solution.message
    return solution


def assert_spent(solution, true, budget):
    """Between half of the budget and all of it, and within the interval that is reported."""
    [risk] = solution.result.verification.risks
    assert budget / 2 < true < budget
    assert risk.low <= true <= risk.high <= risk.budget == pytest.approx(budget)


def cart(intervals=2, **noise):
    problem = ocp.Problem("cart")
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("go", duration=1, intervals=intervals, hold=ocp.ZeroOrderHold())
    problem.uncertainty(**{key: {u if key == "actuation" else x: one} for key, one in noise.items()})
    return problem, x, u


@both
@pytest.mark.parametrize("budget", [pytest.param(0.05, marks=pytest.mark.slow), 1e-6])
def test_a_brownian_path_crosses_a_barrier_as_often_as_was_asked(budget, method):
    """By reflection, that is twice as often as it ends beyond it."""
    problem, x, u = cart(process=ocp.Gaussian(0.5))
    barrier = problem.variable("barrier", guess=1)
    problem.require(u == 0)
    problem.require(x <= barrier, risk=budget, name="barrier")
    problem.minimize(barrier)
    solution = solved(problem, method)
    assert_spent(solution, true := 2 * norm.sf(solution.cost / 0.5), budget)
    if budget > 0.01:
        assert solution.monte_carlo(4000).rates["barrier"].share == pytest.approx(true, abs=0.01)


def test_conditions_with_one_name_share_a_budget_across_phases():
    problem = ocp.Problem("two gates")
    r, widths = problem.state("r", 2, initial=0), problem.variable("widths", 2, guess=1)
    problem.dynamics({r: [0, 0]})
    problem.uncertainty(initial={r: ocp.Gaussian([1, 2])})
    for axis in range(2):
        problem.phase(f"gate {axis}", duration=1, intervals=1).require(
            ca.fabs(r[axis]) <= widths[axis], risk=1e-4, name="gates"
        )
    problem.minimize(ca.sum1(widths))
    solution = solved(problem)
    assert_spent(solution, 1 - np.prod(1 - 2 * norm.sf(solution["widths"] / [1, 2])), 1e-4)


@pytest.mark.parametrize("budget", [{"probability": 0.99}, {"risk": 1e-6}], ids=str)
def test_a_risk_that_first_order_cannot_see_is_kept_without_waste(budget):
    """To first order a heading error does not shorten the distance run. In truth it always does."""
    problem = ocp.Problem("heading")
    x, heading = problem.state("x", initial=0), problem.state("heading", initial=0)
    speed = problem.variable("speed", bounds=(0.5, 5))
    problem.dynamics({x: speed * ca.cos(heading), heading: 0})
    problem.phase("run", duration=1, intervals=1)
    problem.uncertainty(initial={heading: ocp.Gaussian(0.1)})
    problem.require(problem.end(x) >= 1, **budget)
    problem.minimize(speed)
    solution = solved(problem)
    assert_spent(solution, 2 * norm.sf(np.arccos(1 / solution.cost) / 0.1), budget.get("risk", 0.01))


@pytest.mark.parametrize("budget", [{"probability": 0.99}, {"risk": 1e-5}], ids=str)
def test_a_curved_condition_that_acts_for_a_moment_is_found(budget):
    problem = ocp.Problem("flash")
    r, level = problem.state("r", 3, initial=0), problem.variable("level", bounds=(0.01, 50))
    problem.dynamics({r: [0, 0, 0]})
    problem.phase("wait", duration=1, intervals=1)
    problem.uncertainty(initial={r: ocp.Gaussian(0.5)})
    flash = ca.exp(-(((problem.time - 0.3713) / 1e-3) ** 2))
    problem.require(flash * ca.sumsqr(r) <= level, **budget)
    problem.minimize(level)
    solution = solved(problem)
    assert_spent(solution, chi2.sf(solution.cost / 0.25, 3), budget.get("risk", 0.01))


def test_a_loaded_plan_is_refused_under_a_smaller_budget(tmp_path):
    def build(budget):
        problem, x, _ = cart(initial=ocp.Gaussian(0.1))
        problem.require(x <= 1, risk=budget, name="wall")
        problem.maximize(problem.end(x))
        return problem

    solved(build(0.01)).save(tmp_path / "plan.ocp")
    assert ocp.load(tmp_path / "plan.ocp", build(0.01)).ok
    stricter = ocp.load(tmp_path / "plan.ocp", build(0.004))
    assert not stricter.ok and "'wall' is violated in 0." in stricter.message


@both
def test_a_budget_that_cannot_be_met_names_the_least_risk_and_its_place(method):
    """The start is given, two standard deviations from the wall."""
    problem, x, u = cart(initial=ocp.Gaussian(0.5))
    problem.require(x <= 1, risk=1e-3, name="wall")
    problem.minimize(ocp.integral((u + 1) ** 2))
    with pytest.warns(ocp.SolveWarning, match=r"least risk found, 'wall' is violated in 2\.\d*% of flights"):
        solution = problem.solve(method)
    [risk], [conflict] = solution.result.verification.risks, solution.conflicts
    assert solution.status == "infeasible"
    assert risk.low < norm.sf(2) < risk.high
    assert (conflict.name, conflict.phase, conflict.time) == ("wall", "go", pytest.approx(0, abs=0.02))


@both
def test_a_limit_on_a_quantile_is_just_kept(method):
    problem, x, u = cart(1, actuation=ocp.Gates(magnitude=0.2))
    problem.require(ocp.quantile(ocp.integral(u**2), 0.95) <= 4, name="energy")
    problem.maximize(ocp.mean(problem.end(x)))
    solution = solved(problem, method)
    assert 0.025 < norm.sf((2 / solution["u"][0] - 1) / 0.2) < 0.05
    assert solution.cost == pytest.approx(solution["u"][0])


def test_the_cost_is_the_statistic_that_was_asked_for():
    def cost(statistic):
        problem, x, u = cart(1, actuation=ocp.Gaussian(1.0))
        problem.require(problem.end(x) == 1)
        problem.minimize(statistic(ocp.integral(ca.fabs(u))))
        return solved(problem)

    folded = quad(lambda z: abs(1 + z) * norm.pdf(z), -9, 9, points=[-1])[0]
    for solution, true in (cost(ocp.mean), folded), (cost(lambda total: ocp.quantile(total, 0.99)), 3.3277):
        low, high = solution.result.verification.cost_interval
        assert low < true < high and solution.cost == pytest.approx(true, rel=0.02)
    assert solution.monte_carlo(20_000).cost["p99"] == pytest.approx(3.3277, rel=0.025)


# dx = (A x + u) dt + noise, with the mean of the integral of x^2 + EFFORT u^2 as its cost.
A, EFFORT, STEP, COUNT = 0.4, 0.3, 0.5, 5
START, SENSED, PROCESS = 1.0, 0.6, 0.4


def regulator(estimator):
    problem = ocp.Problem("LQG")
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: A * x + u})
    problem.phase("hold", duration=COUNT * STEP, intervals=COUNT, hold=ocp.ZeroOrderHold())
    problem.uncertainty(
        initial={x: ocp.Gaussian(START)},
        measurement={x: ocp.Gaussian(SENSED)},
        process={x: ocp.Gaussian(PROCESS)},
        estimator=estimator,
        feedback=ocp.OptimalGains(),
    )
    problem.minimize(ocp.mean(ocp.integral(x**2 + EFFORT * u**2)))
    return problem


def discretised():
    """Over one step: the response to (x, u), the cost's matrix, the noise's variance, and what that costs."""

    def response(t):
        return np.array([np.exp(A * t), np.expm1(A * t) / A])

    def diffused(t):
        return PROCESS**2 * np.expm1(2 * A * t) / (2 * A)

    weights = quad_vec(lambda t: np.outer(response(t), response(t)) + np.diag([0, EFFORT]), 0, STEP)[0]
    return response(STEP), weights, diffused(STEP), quad(diffused, 0, STEP)[0]


@both
def test_the_filter_and_the_gains_are_those_of_lqg(method):
    (response, weights, added, noise_cost), result = (
        discretised(),
        solved(regulator(ocp.Kalman()), method).result,
    )
    to_go, gains, prices, cost = 0.0, [], [], 0.0
    for _ in range(COUNT):
        whole, cost = weights + to_go * np.outer(response, response), cost + to_go * added + noise_cost
        gains, prices = [-whole[0, 1] / whole[1, 1], *gains], [whole[0, 1] ** 2 / whole[1, 1], *prices]
        to_go = whole[0, 0] - prices[0]
    prior, filter_gains, known = START**2, [], []
    for _ in range(COUNT):
        filter_gains.append(prior / (prior + SENSED**2))
        known.append((1 - filter_gains[-1]) * prior)
        prior = response[0] ** 2 * known[-1] + added
    assert result.plan.gains[0].ravel() == pytest.approx(gains, rel=2e-3)
    assert result.filter.gains.ravel() == pytest.approx(filter_gains, rel=1e-6)
    assert result.filter.covariances.ravel() == pytest.approx(known, rel=1e-6)
    assert result.cost == pytest.approx(cost + to_go * START**2 + np.dot(prices, known), rel=5e-3)


def test_without_an_estimator_the_gains_are_the_best_on_raw_measurements():
    response, weights, added, noise_cost = discretised()

    def cost(gains):
        variance, total = START**2, 0.0
        for gain in gains:
            joint = variance * np.outer([1, gain], [1, gain]) + np.diag([0, (gain * SENSED) ** 2])
            variance, total = (
                response @ joint @ response + added,
                total + np.sum(weights * joint) + noise_cost,
            )
        return total

    best, solution = minimize(cost, -np.ones(COUNT)), solved(regulator(None))
    assert cost(solution.result.plan.gains[0].ravel()) == pytest.approx(best.fun, rel=1e-3)
    assert solution.cost == pytest.approx(best.fun, rel=5e-3)


@both
def test_chosen_gains_correct_no_more_than_a_budget_needs(method):
    """The end's error is (1 + K) times the start's, and the mean effort is 1 + K^2."""
    problem = ocp.Problem("aim")
    x, u = problem.state("x", initial=0, final=1), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("go", duration=1, intervals=1)
    problem.uncertainty(initial={x: ocp.Gaussian(1)}, feedback=ocp.OptimalGains())
    problem.require(problem.end(ca.fabs(x - 1)) <= 1, risk=0.01, name="delivery")
    problem.minimize(ocp.mean(ocp.integral(u**2)))
    solution = solved(problem, method)
    gain = solution.result.plan.gains[0].item()
    assert_spent(solution, 2 * norm.sf(1 / (1 + gain)), 0.01)
    assert solution.cost == pytest.approx(1 + gain**2, rel=1e-3)


@pytest.mark.parametrize("error", [0, 1])
def test_thinned_draws_give_the_true_tail_even_if_first_order_is_wrong(error):
    random, shares = np.random.default_rng(0), []
    for _ in range(200):
        draws = 3 + random.standard_normal(1600)
        weights = np.exp(4.5 - 3 * draws)
        kept, chances = importance.thinned(weights, draws - 3 - error, 200, random)
        assert len(set(kept)) == 200
        shares.append((weights[kept] / chances) @ (draws[kept] > 3) / 1600)
    assert np.mean(shares) == pytest.approx(norm.sf(3), abs=3 * np.std(shares) / 200**0.5)
    assert np.std(shares) < (0.25 if error else 0.1) * norm.sf(3)  # it is 0.13 for 200 draws as they come


@pytest.mark.parametrize("samples", [1, 55, 1000, 3_000_000])
def test_the_interval_of_a_count_is_clopper_and_pearsons(samples):
    for count in {0, 1, samples // 100, samples // 2, samples - 1, samples}:
        exact = binomtest(count, samples).proportion_ci(0.95)
        assert confidence.of_count(count, samples, 0.025) == pytest.approx(exact, rel=1e-6, abs=2e-12)


NOISE = ocp.Gaussian(1)
REFUSALS = {
    "both `risk` and `probability`": lambda p, x, u: p.require(x <= 1, risk=0.1, probability=0.9),
    "strictly between 0 and 1, but is 0": lambda p, x, u: p.require(x <= 1, risk=0),
    "strictly between 0 and 1, but is 5": lambda p, x, u: p.require(x <= 1, risk=5),
    "share one budget": lambda p, x, u: [p.require(x <= 1, risk=one, name="it") for one in (0.1, 0.2)],
    "risk, but nothing is uncertain": lambda p, x, u: p.require(x <= 1, risk=0.1),
    "no measurement": lambda p, x, u: p.uncertainty(initial={x: NOISE}, estimator=ocp.Kalman()),
    "with the parentheses": lambda p, x, u: p.uncertainty(measurement={x: NOISE}, estimator=ocp.Kalman),
    "needs `estimator": lambda p, x, u: p.uncertainty(measurement={"range": (x, NOISE)}),
    "needs a pair": lambda p, x, u: p.uncertainty(measurement={"range": x}, estimator=ocp.Kalman()),
    "uses the control": lambda p, x, u: p.uncertainty(measurement={"it": (u, NOISE)}, estimator=ocp.Kalman()),
    "only measurement and process": lambda p, x, u: p.uncertainty(initial={x: ocp.Gaussian(x)}),
    "flights, but nothing is uncertain": lambda p, x, u: p.minimize(ocp.mean(p.end(x))),
    "must be a total": lambda p, x, u: ocp.mean(x),
    "Write 99% as 0.99": lambda p, x, u: ocp.quantile(p.end(x), 99),
    "held equal": lambda p, x, u: [p.uncertainty(initial={x: NOISE}), p.require(ocp.mean(p.end(x)) == 1)],
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_mistake_is_explained(message):
    problem = ocp.Problem()
    x, u = problem.state("x", initial=0), problem.control("u")
    problem.dynamics({x: u})
    problem.phase("go", duration=1)
    with pytest.raises(ocp.ModelError, match=message):
        REFUSALS[message](problem, x, u)
        problem.solve()
