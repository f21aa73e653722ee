"""The judge of the random trials tells good plans from bad, and a slice solves however it is stated."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from examples.trials.attempt import attempt
from examples.trials.flight import cost, fly
from examples.trials.generate import generate
from examples.trials.judge import faults
from examples.trials.trial import Course, Hazard, Noise, Trial, Vehicle


def coasting(hold="zero order", line=None):
    """A cart with no drag that leaves the origin at a speed of 1, for two intervals of 1."""
    cart = Vehicle("cart", drag=0, wind=0, mean_motion=0, line=line, change=0.5)
    return Course(cart, np.array([0.0, 0, 1, 0]), np.array([0.0, 1, 2]), hold, pulse=0.5, jump=None)


def trial_of(course, plan, center, horizon=None, noise=None):
    goal = fly(course, plan[..., None], 8)[1][:, -1, 0]
    return Trial(course, goal, Hazard(np.array(center), np.zeros(2), 1.0, horizon), noise, plan, plan)


@pytest.mark.parametrize("seed", range(20))
def test_the_judge_accepts_the_witness_and_rejects_spoiled_plans(seed):
    trial = generate(seed)
    witness_cost = cost(trial.course, trial.witness)
    assert faults(trial, trial.witness, witness_cost) == []
    assert cost(trial.course, trial.shortcut) < witness_cost

    nominal = replace(trial, noise=None)
    assert any("enters the hazard" in fault for fault in faults(nominal, trial.shortcut))
    spoiled = " ".join(faults(nominal, trial.witness + 0.01, witness_cost / 2))
    assert "misses the goal" in spoiled and "costs" in spoiled


@pytest.mark.parametrize(
    ("hold", "distance"),
    [("first order", 2), ("zero order", 2), ("pulse", 1.25), ("impulse", 3), ("impulse with final", 3)],
)
def test_a_unit_push_moves_the_cart_as_the_closed_form_says(hold, distance):
    course = coasting(hold)
    end = fly(course, np.ones((course.row_count, 2, 1)), 4)[1][:2, -1, 0]
    assert end == pytest.approx([2 + distance, distance])


def test_a_switch_is_met_within_a_step():
    end = fly(coasting(line=0.7), np.zeros((2, 2, 1)), 2)[1][0, -1, 0]
    assert end == pytest.approx(0.7 + 1.5 * 1.3)


def test_the_judge_sees_a_drift_from_an_impulse_cut_short():
    plan = np.array([[0.0, 2], [0, 0]])  # half of it leads to (10, 10); none and all of it pass far away
    (fault,) = faults(trial_of(coasting("impulse"), plan, [10, 10], horizon=12), plan)
    assert "enters the hazard" in fault and "t = 0.000" in fault


@pytest.mark.parametrize("horizon", [None, 1.0])
@pytest.mark.parametrize(("true_risk", "blamed"), [(0.05, False), (0.08, True)])
def test_the_judge_measures_risk_as_the_closed_form_does(horizon, true_risk, blamed):
    sigma, plan = 0.1, np.zeros((2, 2))
    noise = Noise(np.array([0, sigma, 0, 0]), actuation=0, gains=np.zeros((2, 4)), risk=0.05)
    trial = trial_of(coasting(), plan, [1, 1 + sigma * norm.isf(true_risk)], horizon, noise)
    assert [fault.split()[0] for fault in faults(trial, plan)] == ["risk"] * blamed


def test_the_generator_and_the_judge_do_not_load_the_library():
    code = "import sys, examples.trials.generate, examples.trials.judge; sys.exit('ocpdsl' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize(("method", "seed"), [("scp", s) for s in range(12)] + [("nlp", s) for s in range(5)])
def test_a_trial_is_solved_safely_and_alike_however_it_is_stated(method, seed):
    assert attempt(seed, method).failures == []
