"""A smallest impulse, a mass flow and a unit direction, against enumeration and closed forms."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
METHODS = ("scp", pytest.param("nlp", marks=pytest.mark.slow))


def least_effort(distance, size):
    """Over every pattern of backward, off and forward for five unit intervals, from rest to rest."""
    reach, best = np.array([4.5 - np.arange(5), np.ones(5)]), np.inf
    ends = {"type": "eq", "fun": lambda u: reach @ u - [distance, 0], "jac": lambda u: reach}
    for bounds in itertools.product([(None, -size), (0, 0), (size, None)], repeat=5):
        found = minimize(
            lambda u: u @ u, np.zeros(5), jac=lambda u: 2 * u, bounds=bounds, constraints=ends, method="SLSQP"
        )
        if np.abs(ends["fun"](found.x)).max() < 1e-8:
            best = min(best, found.fun)
    return best


def cart(distance, **phase):
    problem = ocp.Problem("cart")
    x, v = problem.state("x", initial=0, final=distance), problem.state("v", initial=0, final=0)
    u = problem.control("u")
    problem.dynamics({x: v, v: u})
    problem.phase("go", **{"duration": 5, "intervals": 5} | phase)
    problem.minimize(ocp.integral(u**2))
    return problem, x, u


@pytest.mark.parametrize("distance", [3.0, 6.5, 8.5])
@pytest.mark.parametrize("method", METHODS)
def test_the_best_pattern_of_burns_is_found(method, distance):
    problem, _, u = cart(distance)
    problem.require(ocp.off_or_at_least(u, 1))
    solution = problem.solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(least_effort(distance, 1), rel=1e-4)
    sizes = np.abs(solution["u"])
    assert solution["u"].shape == (5,) and ((sizes < 1e-6) | (sizes > 1 - 1e-5)).all()


def test_verification_finds_a_burn_that_is_too_small(tmp_path):
    problem, _, u = cart(3.0, hold=ocp.ZeroOrderHold())
    problem.solve().save(tmp_path / "free.ocp")
    problem.require(ocp.off_or_at_least(u, 1), name="valve")
    worst = ocp.load(tmp_path / "free.ocp", problem).verify().checks[0]
    assert (worst.name, worst.ok) == ("valve", False)
    assert worst.violation == pytest.approx(0.4, rel=1e-3)  # the burns are 0.6, 0.3, 0, -0.3 and -0.6


@pytest.mark.slow
def test_a_smallest_burn_that_cannot_be_met_is_not_ok():
    problem, _, u = cart(0.5, intervals=2)
    problem.require(ocp.off_or_at_least(u, 1), name="valve")
    solution = problem.solve()
    assert not solution.ok and solution.status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_smallest_impulse_with_a_chance_margin(method):
    """The margin of 0.2 leaves 0.8 to cover: a push of 0.2 at once, or of 0.4 at half time."""
    problem = ocp.Problem("nudge")
    r, v = problem.state("r", 2, initial=0), problem.state("v", 2, initial=0)
    u, size = problem.control("u", 2), problem.parameter("size", 0.3)
    problem.dynamics({r: v, v: u})
    problem.phase("go", duration=4, intervals=2, hold=ocp.Impulse())
    problem.uncertainty(initial={r: ocp.Gaussian(0.1)})
    problem.require([ocp.off_or_at_least(u, size), problem.end(r[1]) == 0])
    problem.require(problem.end(r[0]) >= 0.6, probability=0.97725)
    problem.minimize(ocp.integral(ca.norm_2(u)))
    for value, cost in (0.3, 0.3), (0.1, 0.2):
        solution = problem.solve(method, parameters={"size": value})
        assert solution.ok and solution.cost == pytest.approx(cost, rel=1e-3)


def rocket(objective, **phase):
    problem = ocp.Problem("rocket")
    v, m = problem.state("v", 2, initial=0, final=[300, 400]), problem.state("m", initial=1000)
    thrust = problem.control("thrust", 2)
    problem.dynamics({v: thrust / m, m: -ca.norm_2(thrust) / 3000})
    problem.phase("burn", **phase)
    problem.require(ca.norm_2(thrust) <= 4000)
    problem.minimize(objective(problem, m, thrust))
    return problem


@pytest.mark.parametrize("hold", [ocp.ZeroOrderHold(), ocp.FirstOrderHold(), ocp.Pulse(40)], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_a_mass_flow_follows_the_rocket_equation(method, hold):
    solution = rocket(lambda p, m, _: 1000 - p.end(m), duration=300, intervals=5, hold=hold).solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(1000 * (1 - np.exp(-500 / 3000)), rel=1e-5)
    assert set(solution.result.series) == {"v", "m", "thrust"}
    assert solution.result.plan.controls[0].shape[1] == 2
    assert "slack" not in {check.name for check in solution.result.verification.checks}


def test_mass_is_never_dumped_without_thrust():
    """A slack would rather shed mass, so as to need less thrust."""
    problem = ocp.Problem("light")
    v, m = problem.state("v", initial=0, final=500), problem.state("m", initial=1000, bounds=(100, None))
    thrust = problem.control("thrust")
    problem.dynamics({v: thrust / m, m: -ca.fabs(thrust) / 3000})
    problem.phase("burn", duration=100, intervals=4, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(thrust**2))
    solution = problem.solve()
    assert solution.ok and solution["m"][-1] == pytest.approx(1000 * np.exp(-500 / 3000), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_rests_on_a_kink_that_no_slack_removes(method):
    """Braking is a fifth stronger than pushing. The best plan pushes and brakes in the outer intervals."""
    problem = ocp.Problem("uneven")
    x, v = problem.state("x", initial=0, final=1), problem.state("v", initial=0, final=0)
    fuel, u = problem.state("fuel", initial=0), problem.control("u")
    problem.dynamics({x: v, v: 1.1 * u - 0.1 * ca.fabs(u), fuel: ca.fabs(u) + 0.3 * u})
    problem.phase("move", duration=5, intervals=5, hold=ocp.ZeroOrderHold())
    problem.minimize(problem.end(fuel))
    solution = problem.solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx((1.3 + 0.7 / 1.2) / 4, rel=1e-4)
    assert ("SCP finished it" in solution.message) == (method == "nlp")


def steered(**phase):
    problem = ocp.Problem("direction")
    r, v = problem.state("r", 2, initial=0, final=[0.6, 0.8]), problem.state("v", 2, initial=0, final=0)
    d = problem.control("d", 2)
    problem.dynamics({r: v, v: d})
    problem.phase("burn", duration=ocp.Free(0.5, 10), **phase)
    problem.require(ca.sumsqr(d) == 1, name="unit")
    problem.minimize(problem.end(problem.time))
    return problem


@pytest.mark.parametrize("method", METHODS)
def test_a_unit_direction_gets_a_hold_that_can_meet_it(method):
    solution = steered().solve(method)
    assert solution.ok and solution.cost == pytest.approx(2, rel=1e-4)
    assert np.linalg.norm(solution.value("d", np.linspace(0, 1.999, 301)), axis=1) == pytest.approx(
        1, abs=1e-5
    )


def test_a_hold_that_cannot_meet_a_condition_is_refused():
    with pytest.raises(ocp.ModelError, match="'unit' cannot hold between nodes"):
        steered(hold=ocp.FirstOrderHold()).solve()
    problem, x, u = cart(1, hold=ocp.FirstOrderHold())
    problem.require(ocp.off_or_at_least(u, 1))
    with pytest.raises(ocp.ModelError, match="ZeroOrderHold"):
        problem.solve()
    with pytest.raises(ocp.ModelError, match="needs a control"):
        ocp.off_or_at_least(x, 1)
    with pytest.raises(ocp.ModelError, match="must be positive"):
        ocp.off_or_at_least(u, 0)
