"""Burns of free length and windows that follow free times, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
METHODS = ("scp", pytest.param("nlp", marks=pytest.mark.slow))


def cart(final=None, **control):
    problem = ocp.Problem("cart")
    x, v = problem.state("x", initial=0, final=final), problem.state("v", initial=0)
    u = problem.control("u", **control)
    problem.dynamics({x: v, v: u})
    return problem, x, v, u


@pytest.mark.parametrize("epoch", [0, 8e8])
@pytest.mark.parametrize("method", METHODS)
def test_a_burn_at_full_thrust_lasts_just_long_enough(method, epoch):
    """With u = 1 for d, the cart covers d (10 - d / 2)."""
    problem, _, _, u = cart(final=18, bounds=(-1, 1))
    problem.phase("go", times=[epoch, epoch + 10], hold=ocp.Pulse(ocp.Free(0.5, 8)))
    problem.minimize(ocp.integral(ca.fabs(u)))
    solution = problem.solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(2, rel=1e-4)
    assert [burn.duration for burn in solution.burns] == pytest.approx([2], rel=1e-3)
    assert solution.value(u, epoch + np.array([1.9, 2.1])) == pytest.approx([1, 0], abs=1e-3)
    assert set(solution.result.series) == {"x", "v", "u"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("timing", "time"),
    [
        ({"duration": ocp.Free(1, 20), "intervals": 2}, 4),
        ({"times": [0, ocp.Free(0, 9), ocp.Free(0, 20)], "spacing": 2}, 4),
    ],
    ids=["duration", "times"],
)
def test_burns_stay_within_their_intervals(method, timing, time):
    problem, _, v, _ = cart(final=4, bounds=(-1, 1))
    problem.phase("go", hold=ocp.Pulse(ocp.Free(0.1, 50)), **timing)
    problem.require(problem.end(v) == 0)
    problem.minimize(problem.end(problem.time))
    solution = problem.solve(method)
    assert solution.ok and solution.cost == pytest.approx(time, rel=1e-4)
    assert [burn.duration for burn in solution.burns] == pytest.approx([2, 2], rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_spread_follows_the_length_of_a_burn(method):
    """An error in the thrust adds 0.1 d to the speed, so d (1 + 2 * 0.1) may be 3."""
    problem, x, v, u = cart(bounds=(0, 1))
    problem.phase("go", duration=10, intervals=1, hold=ocp.Pulse(ocp.Free(1, 8)))
    problem.uncertainty(actuation={u: ocp.Gaussian(0.1)})
    problem.require(v <= 3, probability=0.97725)
    problem.maximize(problem.end(x))
    solution = problem.solve(method)
    assert solution.ok and solution.cost == pytest.approx(2.5 * (10 - 1.25), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_drift_from_the_end_of_a_free_burn_is_safe(method):
    """The cart is at d (10 - d / 2) at the end, and drifts 5 d further, which must be short of 28."""
    problem, x, _, _ = cart(bounds=(1, 1))
    problem.phase("go", duration=10, intervals=1, hold=ocp.Pulse(ocp.Free(0.5, 8)))
    problem.require(ocp.passively_safe(x, avoid=ocp.Polytope([[-1]], [-28]), horizon=5))
    problem.maximize(problem.end(x))
    solution = problem.solve(method)
    assert solution.ok and solution.cost == pytest.approx(18, rel=1e-4)


@pytest.mark.parametrize("epoch", [0, 8e8])
@pytest.mark.parametrize("method", METHODS)
def test_a_window_moves_with_the_start_of_its_phase(method, epoch):
    """The mark is passed at 2 after the free start T, so the speed is 6 / (T + 2). Waiting costs too."""
    problem = ocp.Problem("deadline")
    x, speed = problem.state("x", initial=0), problem.variable("speed", bounds=(0, 10))
    problem.dynamics({x: speed})
    first = problem.phase("wait", times=[epoch, ocp.Free(epoch + 0.1, epoch + 9)])
    second = problem.phase("run", duration=5, intervals=2)
    second.require(x >= 6, during=(second.start(problem.time) + 2, None))
    problem.minimize(speed**2 + first.end(problem.time) - epoch)
    best = minimize_scalar(lambda wait: 36 / (wait + 2) ** 2 + wait, bounds=(0.1, 9))
    solution = problem.solve(method)
    assert solution.ok, solution.message
    assert solution.cost == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_window_may_count_back_from_the_end_by_a_parameter(method):
    """Full speed 2, but 1 for the last `slow` of the flight."""
    problem = ocp.Problem("slow finish")
    slow, x = problem.parameter("slow", 2), problem.state("x", initial=0, final=10)
    v, u = problem.state("v"), problem.control("u", bounds=(0, 0))
    problem.dynamics({x: v, v: u - 0.1})
    problem.phase("coast", duration=ocp.Free(3, 20), intervals=3)
    problem.require(v <= 1, during=(problem.end(problem.time) - slow, None))
    problem.minimize(problem.end(problem.time))
    for value in 2, 1:
        solution, last = problem.solve(method, parameters={"slow": value}), 1 - 0.1 * value
        assert solution.ok and solution.cost == pytest.approx((np.sqrt(last**2 + 2) - last) / 0.1, rel=1e-4)


def test_what_cannot_be_timed_is_refused():
    problem, x, _, u = cart()
    problem.phase("go", duration=ocp.Free(1, 5))
    problem.require(x <= 1, during=(problem.end(x), None))
    with pytest.raises(ocp.ModelError, match="multiples of the time"):
        problem.solve()
    problem, _, _, u = cart()
    other = problem.control("other")
    problem.phase("go", duration=5, hold={u: ocp.Pulse(ocp.Free(0.1, 1)), other: ocp.Pulse(0.2)})
    with pytest.raises(ocp.ModelError, match="beside another Pulse"):
        problem.solve()
    with pytest.raises(ocp.ModelError, match="must be positive"):
        ocp.Pulse(ocp.Free(-1, 1))
