"""Say what is wrong with a plan, by flying it densely in time, in the instant of failure and in the drift."""

from functools import reduce

import numpy as np
from scipy.stats import binom

from .flight import cost, drifts, fly
from .trial import Noise, Trial

# Samples lie about 0.05 apart on a path, so they miss at most about 3e-4 of an intrusion, and invent none.
STEPS, DRIFT_STEPS = 48, 64
# Each is about ten times the solver's default tolerance.
INTRUSION = 1e-4  # of the radius
GOAL_MISS = 1e-3
COST_ERROR = 1e-4  # relative

SAMPLES, PILOT_SAMPLES = 5000, 50
SAMPLED_STEPS, SAMPLED_DRIFT_STEPS = 16, 24
RISKIEST_INSTANTS = 4  # of failure: drifting all samples from every instant would cost more than the solve
FALSE_ALARM = 1e-6  # the chance of blaming a plan that spends exactly its risk at an instant


def _clearance(trial: Trial, t: np.ndarray, x: np.ndarray, steps: int) -> np.ndarray:
    """The least clearance that follows from each instant of each flight."""
    points = drifts(trial.course.vehicle, t, x, trial.hazard.horizon, steps)
    return reduce(np.minimum, (trial.hazard.clearance(*point) for point in points))


def _excess_risk(trial: Trial, noise: Noise, plan: np.ndarray) -> list[str]:
    t, x = fly(trial.course, plan[..., None], SAMPLED_STEPS, noise, SAMPLES)
    pilot = _clearance(trial, t, x[..., :PILOT_SAMPLES], SAMPLED_DRIFT_STEPS)
    riskiest = np.argsort(pilot[:, 0] / pilot.std(axis=1))
    if trial.hazard.horizon is not None:
        riskiest = riskiest[:RISKIEST_INSTANTS]
    counts = np.sum(_clearance(trial, t[riskiest], x[:, riskiest, 1:], SAMPLED_DRIFT_STEPS) < 0, axis=1)
    if counts.max() <= binom.isf(FALSE_ALARM, SAMPLES, noise.risk):
        return []
    when = t[riskiest[counts.argmax()], 0]
    return [f"risk {counts.max() / SAMPLES:.1%} at t = {when:.3f}, allowed {noise.risk:.1%}"]


def faults(trial: Trial, plan: np.ndarray, claimed_cost: float | None = None) -> list[str]:
    """Each way in which a plan (rows, controls) breaks the trial's conditions."""
    if plan.shape != trial.witness.shape or not np.isfinite(plan).all():
        return [f"the plan is not {trial.witness.shape} finite numbers"]
    found = []
    t, x = fly(trial.course, plan[..., None], STEPS)
    miss = np.abs(x[: len(trial.goal), -1, 0] - trial.goal).max()
    if miss > GOAL_MISS:
        found.append(f"misses the goal by {miss:.2g}")
    depth = -_clearance(trial, t, x, DRIFT_STEPS)[:, 0] / trial.hazard.radius
    if depth.max() > INTRUSION:
        found.append(
            f"enters the hazard by {depth.max():.2g} of its radius, from t = {t[depth.argmax(), 0]:.3f}"
        )
    true_cost = cost(trial.course, plan)
    if claimed_cost is not None and not abs(claimed_cost / true_cost - 1) <= COST_ERROR:
        found.append(f"costs {true_cost:.7g}, not {claimed_cost:.7g}")
    return found + (_excess_risk(trial, trial.noise, plan) if trial.noise else [])
