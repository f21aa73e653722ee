"""Construct by construct: both covariances and the sampler, against flights that are written out here."""

import casadi as ca
import numpy as np
import pytest
from scipy.stats import norm

import ocpdsl as ocp
from ocpdsl.verification.sampling import Sampler

SAMPLES = 100_000


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, SAMPLES))


def glider(size=1):
    """A double integrator, whose controls each case fixes."""
    problem = ocp.Problem("glider")
    x, v, u = (
        problem.state("x", size, initial=0),
        problem.state("v", size, initial=0),
        problem.control("u", size),
    )
    problem.dynamics({x: v, v: u})
    return problem, x, v, u


def jump_with_a_corrected_control():
    problem, x, v, u = glider()
    problem.phase("aim", times=[0, 1], hold=ocp.ZeroOrderHold()).jump({v: 2 * v + 3 * u})
    problem.phase("fly", times=[1, 2], hold=ocp.ZeroOrderHold())
    problem.require(u == 1)
    gains = np.array([[[-0.5, 0]], [[0, 0]]])
    problem.uncertainty(initial={x: ocp.Gaussian(0.2)}, actuation={u: ocp.Gaussian(0.1)}, feedback=gains)
    start, first, second = normal(0, 3) * [[0.2], [0.1], [0.1]]
    return problem, x, start + 5.5 * (first - 0.5 * start) + 0.5 * second


def gates_on_a_falling_ramp():
    """The command goes from (2, 0) to (-1, 1), and feedback shifts all of it."""
    problem, x, _, u = glider(2)
    problem.phase("burn", times=[0, 1])
    problem.require([problem.start(u) == [2, 0], problem.end(u) == [-1, 1]])
    gates = ocp.Gates(magnitude=0.2, pointing=0.3)
    problem.uncertainty(initial={x: ocp.Gaussian(0.3)}, actuation={u: gates}, feedback=-2 * np.eye(2, 4))
    start, (scale, angle) = 0.3 * normal(0, 2), normal(1, 2) * [[0.2], [0.3]]
    push = np.array([[2 / 3 - 1 / 6], [1 / 6]]) - start
    return problem, x[0] + 2 * x[1], [1, 2] @ (start + (1 + scale) * push + angle * push[::-1] * [[-1], [1]])


def gates_with_unequal_fixed_parts(hold, arm):
    """Feedback swings the command about, and the error turns with it."""
    problem, x, _, u = glider(2)
    problem.phase("burn", times=[0, 1], hold=hold)
    problem.require(problem.start(u) == [0.1, 0])
    gates = ocp.Gates(fixed_magnitude=0.5, fixed_pointing=0.1)
    problem.uncertainty(initial={x: ocp.Gaussian([0.02, 0.1])}, actuation={u: gates}, feedback=-np.eye(2, 4))
    start, (along, across) = normal(0, 2) * [[0.02], [0.1]], normal(1, 2) * [[0.5], [0.1]]
    command = [[0.1], [0]] - start
    unit = command / np.linalg.norm(command, axis=0)
    return problem, x[1], start[1] + arm * (command[1] + along * unit[1] + across * unit[0])


def switch_on_the_state():
    problem = ocp.Problem("belt")
    x = problem.state("x", initial=0)
    problem.dynamics({x: ca.if_else(x < 1, 1, 5)})
    problem.phase("ride", times=[0, 2])
    problem.uncertainty(initial={x: ocp.Gaussian(0.05)})
    return problem, x, 5 * 0.05 * normal(0)


def burst_of_process_noise():
    problem, x, _, u = glider()
    problem.phase("coast", times=[0, 2], hold=ocp.ZeroOrderHold())
    problem.require(u == 0)
    problem.uncertainty(process={_: ocp.Gaussian({0.49: 0, 0.5: 3, 0.51: 0})})
    return problem, x, 1.5 * 0.3 * normal(0)


def process_noise_that_grows_with_the_state():
    problem = ocp.Problem("growth")
    x = problem.state("x", initial=1)
    problem.dynamics({x: x})
    problem.phase("grow", times=[0, 1])
    problem.uncertainty(process={x: ocp.Gaussian(0.01 * x)})
    return problem, x, np.exp(1 + 0.01 * normal(0))


def filter_on_range_and_bearing():
    """The bearing is near half a turn, where it wraps. Only the position is seen, less well from afar."""
    problem, x, v, u = glider(2)
    problem.phase("go", times=[0, 1, 2, 3], hold=ocp.ZeroOrderHold())
    problem.require(u == [2, 0])
    offset, gain = x - np.array([20, 0]), -np.hstack([0.5 * np.eye(2), np.eye(2)])
    problem.uncertainty(
        initial={x: ocp.Gaussian(0.1), v: ocp.Gaussian(0.05)},
        actuation={u: ocp.Gaussian(0.01)},
        measurement={
            "range": (ca.norm_2(offset), ocp.Gaussian(0.01 * ca.norm_2(offset))),
            "bearing": (ca.atan2(offset[1], offset[0]), ocp.Gaussian(0.002)),
        },
        estimator=ocp.Kalman(),
        feedback=gain,
    )
    carry, push = np.eye(4) + np.eye(4, k=2), np.vstack([0.5 * np.eye(2), np.eye(2)])
    sigmas = np.repeat([0.1, 0.05], 2)
    error, estimate, doubt = sigmas[:, None] * normal(0, 4), 0, np.diag(sigmas**2)
    for k in range(3):
        distance, draws = 20 - k**2, normal(1 + k, 4)
        seen = distance - error[0] - 1j * error[1]
        residual = [abs(seen) * (1 + 0.01 * draws[0]) - distance, np.angle(seen) + 0.002 * draws[1]]
        slope, noise = -np.eye(2, 4) / [[1], [distance]], np.diag([0.01 * distance, 0.002]) ** 2
        blend = doubt @ slope.T @ np.linalg.inv(slope @ doubt @ slope.T + noise)
        estimate = estimate + blend @ (residual - slope @ (estimate + 0 * error))
        error = carry @ error + push @ (gain @ estimate + 0.01 * draws[2:])
        estimate = (carry + push @ gain) @ estimate
        doubt = carry @ (doubt - blend @ slope @ doubt) @ carry.T + 1e-4 * push @ push.T
    return problem, x[0] + 3 * x[1], error[0] + 3 * error[1]


CASES = {
    one.__name__: one
    for one in (
        jump_with_a_corrected_control,
        gates_on_a_falling_ramp,
        switch_on_the_state,
        burst_of_process_noise,
        process_noise_that_grows_with_the_state,
        filter_on_range_and_bearing,
    )
} | {
    "unequal_gates_on_a_hold": lambda: gates_with_unequal_fixed_parts(ocp.ZeroOrderHold(), 0.5),
    "unequal_gates_on_a_pulse": lambda: gates_with_unequal_fixed_parts(ocp.Pulse(0.4), 0.32),
    "unequal_gates_on_an_impulse": lambda: gates_with_unequal_fixed_parts(ocp.Impulse(), 1.0),
}


@pytest.mark.parametrize("case", CASES)
def test_every_model_of_the_spread_agrees_with_sampling(case, monkeypatch):
    """A ceiling settles one of the solver's standard deviations above the plan's end."""
    monkeypatch.setattr("ocpdsl.solving.budgets.settled", lambda _, checked: checked)  # no back-off
    problem, expression, samples = CASES[case]()
    ceiling = problem.variable("ceiling")
    problem.require(problem.end(expression) <= ceiling, probability=norm.cdf(1))
    problem.minimize(ceiling)
    solution = problem.solve()
    assert solution.ok, solution.message
    context, sigma = solution._context, samples.std()
    weights = ca.evalf(ca.jacobian(context.translate(expression), context.translate.point)).full()[0]
    weights, sampler = weights[context.compiled.layout.x], Sampler(context.flight)
    flown = sampler.fly(np.random.default_rng(0).standard_normal((10_000, sampler.dimension))).arrivals[-1]
    assert solution.cost - solution.value(problem.end(expression)) == pytest.approx(sigma, rel=0.01)
    assert np.sqrt(weights @ solution.result.covariances[-1] @ weights) == pytest.approx(sigma, rel=0.01)
    assert (flown @ weights).std() == pytest.approx(sigma, rel=0.03)
