"""Effects too small for one step to notice, which unstable dynamics make large."""

import math

import pytest

import ocpdsl as ocp
from tests.written_plans import GUSTS, ODD, plan_of, verify


def balance(rate, kick=0.0, at=ODD, start=0.0, times=(0, 1)):
    """A plan to rest at zero, where a `kick` or a `start` grows as exp(rate t)."""
    problem = ocp.Problem("balance")
    x = problem.state("x", initial=start, scale=1)
    gust = kick * GUSTS["gaussian"](problem.time - at, 1e-4)
    problem.dynamics({x: rate * x + problem.control("u") + gust})
    problem.phase("rest", times=list(times))
    return problem, x, plan_of(times, [start] + [0] * (len(times) - 1), [0] * len(times))


@pytest.mark.parametrize(("kick", "start"), [(1e-12, 0), (0, 1e-16)])
def test_a_path_that_falls_from_a_tiny_cause_is_not_ok(kick, start):
    assert kick * math.exp(50 * (1 - ODD)) + start * math.exp(50) > 1
    problem, x, plan = balance(50, kick, start=start)
    problem.require(x <= 1, name="it")
    assert not verify(problem, plan).ok


@pytest.mark.parametrize("at", [ODD / 10, ODD])
def test_a_drift_that_falls_from_a_tiny_cause_is_not_ok(at):
    problem, x, plan = balance(50, 1e-12, at, times=(0, 0.1))
    problem.require(ocp.passively_safe(x, avoid=ocp.Box(1, center=2), horizon=0.9), name="it")
    assert not verify(problem, plan).ok


def test_a_balance_that_holds_only_from_node_to_node_says_so():
    problem, x, plan = balance(50, 1e-12, times=[node / 10 for node in range(11)])
    problem.require(x <= 1, name="it")
    verification = verify(problem, plan)
    assert verification.ok and verification.restarted


@pytest.mark.parametrize("kick", [0, 1e-8])
def test_growth_that_finer_steps_can_answer_for_is_judged_by_the_true_margin(kick):
    """The kick grows to 1.3e-4, and the set begins at 1e-4."""
    problem, x, plan = balance(10, kick, 0.15, times=(0, 0.1))
    safe = ocp.passively_safe(x, avoid=ocp.Box(1, center=1 + 1e-4), horizon=1)
    problem.require(safe, name="it")
    assert verify(problem, plan).ok == (kick == 0)
