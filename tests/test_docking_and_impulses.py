"""The bundled docking and smallest-impulse specs, flown again here with SciPy."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

from ocpdsl.specs import load_problem


def hill(radius):
    """The Clohessy-Wiltshire matrix in radial, along-track and cross-track axes, and the period."""
    n, matrix = np.sqrt(398_600.4418 / radius**3), np.eye(6, k=3)
    matrix[3, 0], matrix[3, 4], matrix[4, 3], matrix[5, 2] = 3 * n**2, 2 * n, -2 * n, -(n**2)
    return matrix, 2 * np.pi / n


def in_body_axes(states, times):
    turned = (states[0] + 1j * states[1]) * np.exp(-1j * np.radians(times))
    return np.array([turned.real, turned.imag, states[2]])


def clearance(states, times):
    return (np.abs(in_body_axes(states, times)).T - [3, 6, 2]).max(1).min()


@pytest.mark.slow
def test_the_chaser_clears_the_tumbling_body_and_meets_its_port():
    solution, (matrix, _) = load_problem("tumbling_dock").solve(), hill(7078)
    assert solution.ok, solution.message

    def rate(time, state):
        return matrix @ state + np.append(
            [0, 0, 0], [np.interp(time, solution.times, u) for u in solution["u"].T]
        )

    times = np.linspace(0, solution.times[-1], 2001)
    states = solve_ivp(rate, times[[0, -1]], [5, -30, 2, 0, 0, 0], t_eval=times, rtol=1e-10, atol=1e-12).y
    seen, is_final = in_body_axes(states, times), times >= times[-1] - 30
    assert seen[:, -1] == pytest.approx([3.5, 0, 0], abs=1e-3)
    assert np.degrees(np.arctan2(np.hypot(*seen[1:]), seen[0]))[is_final].max() < 10.01
    assert clearance(states, times) > -1e-4
    drifts = (clearance(expm(matrix * s) @ states[:, ~is_final], times[~is_final] + s) for s in range(61))
    assert min(drifts) > -1e-4


@pytest.mark.slow
def test_local_searches_over_other_choices_of_burns_find_nothing_cheaper():
    problem, (matrix, period) = load_problem("smallest_impulse"), hill(6798)
    flows = [expm(matrix * period * left / 4) for left in range(5, -1, -1)]
    gap = [0, -300, 0, 0, 0, 0] - flows[0] @ [-100, -2000, 30, 0, 0.17, 0]
    weights, best, random = np.repeat([1e-3, 1], 3), np.inf, np.random.default_rng(0)

    def sizes(burns):
        return np.linalg.norm(burns.reshape(-1, 3), axis=1)

    for chosen in (one for count in (2, 3, 4) for one in itertools.combinations(flows, count)):
        reach = np.hstack([flow[:, 3:] for flow in chosen])
        ends = {"type": "eq", "fun": lambda burns, reach=reach: weights * (reach @ burns - gap)}
        least = {"type": "ineq", "fun": lambda burns: sizes(burns) - 0.05}
        for start in 0.05 * random.standard_normal((3, reach.shape[1])):
            found = minimize(lambda burns: sizes(burns).sum(), start, constraints=[ends, least], tol=1e-10)
            best = min(best, found.fun) if found.success else best
    solution, free = problem.solve(), problem.solve(parameters={"smallest": 1e-4})
    flown = sizes(solution["impulse"])
    assert solution.ok and ((flown < 1e-6) | (flown > 0.05 - 1e-6)).all()
    reached = sum(flow[:, 3:] @ burn for flow, burn in zip(flows, solution["impulse"], strict=True))
    assert weights * reached == pytest.approx(weights * gap, abs=1e-5)
    assert free.cost < solution.cost == pytest.approx(flown.sum())
    assert solution.cost < 1.0001 * best < np.inf
