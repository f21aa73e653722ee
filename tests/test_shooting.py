"""The solvers' integrator on switches, stiff modes, brief events and deadlines, against closed forms."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import ocpdsl as ocp
from ocpdsl.compile import guess
from ocpdsl.scaling import scales
from ocpdsl.shooting.mesh import Mesh
from ocpdsl.shooting.shot import Shot
from ocpdsl.shooting.stepping import Accuracy, OutOfTime


def flown(problem, **accuracy):
    """The first interval's end from the guess: states, their slopes by its start, diffusion and steps."""
    compiled = problem._compiled()[0]
    plan = guess.first(compiled, compiled.parameters)
    mesh, sizes = Mesh(compiled, plan), scales.measure(compiled, plan, scales.expected(compiled, plan))
    leg = Shot(mesh, mesh.pack(plan), sizes, replace(Accuracy(), **accuracy)).legs[0]
    linear, end, states = leg.tape.linearisation(), leg.ends[0], compiled.layout.states
    diffusion = None if linear.diffusion is None else linear.diffusion[end]
    return leg.tape.values[end, :states], linear.sensitivities[end, :states, :states], diffusion, leg.steps[0]


def scalar(rate, start, duration):
    problem = ocp.Problem()
    x = problem.state("x", initial=start)
    problem.dynamics({x: rate(x, problem.time)})
    problem.phase("only", duration=duration, intervals=1)
    return problem, x


# In one dimension, a deviation grows as the rate does: by f(end) / f(start).
SWITCHES = {
    "if_else": (lambda x, t: ca.if_else(x < 1, 1, 5), 5),
    "sign": (lambda x, t: 3 + 2 * ca.sign(x - 1), 5),
    "floor": (lambda x, t: 1 + ca.floor(x), 3),
    "ceil": (lambda x, t: ca.ceil(x), 3),
    "copysign": (lambda x, t: 3 + ca.copysign(2, x - 1), 5),
    "fmod": (lambda x, t: 1 + x - ca.fmod(x, 1), 3),
    "two at once": (lambda x, t: 1 + ca.logic_and(x > 1, x < 50) + (x > 1), 3),
    "a switch of time": (lambda x, t: ca.if_else(t < 1, 1, 5), 1),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_multiplies_a_deviation_by_the_ratio_of_its_rates(name):
    rate, ratio = SWITCHES[name]
    _, slope, _, _ = flown(scalar(rate, 0.5, 1.2)[0])
    assert slope.item() == pytest.approx(ratio, rel=1e-6)


def test_a_switch_with_no_jump_has_no_saltation():
    end, slope, _, _ = flown(scalar(lambda x, t: ca.if_else(x < 1, 1, x), 0.5, 1.5)[0])
    assert (end.item(), slope.item()) == pytest.approx((np.e, np.e), rel=1e-3)


@pytest.mark.parametrize("lag", [1e-1, 1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("start", [0, 1])
def test_a_fast_mode_costs_few_steps_and_has_its_true_sensitivity_even_at_rest(lag, start):
    A = np.array([[-0.5, 1], [0.2 / lag, -1 / lag]])
    problem = ocp.Problem()
    x = problem.state("x", 2, initial=[start, -start])
    problem.dynamics({x: A @ x})
    problem.phase("only", duration=1, intervals=1)
    end, slopes, _, steps = flown(problem)
    np.testing.assert_allclose(end, expm(A) @ [start, -start], atol=1e-7)
    np.testing.assert_allclose(slopes, expm(A), atol=1e-4)
    assert steps < 200


def test_a_stop_inside_a_brief_event_shows_it_to_error_control():
    width = 1e-3
    problem, _ = scalar(lambda x, t: ca.exp(-(((t - 37.3) / width) ** 2)) / (width * np.pi**0.5), 0, 100)
    assert flown(problem)[0].item() < 1e-3
    assert flown(problem, stops=(37.29, 37.3, 37.31))[0].item() == pytest.approx(1, rel=1e-6)


def test_a_burst_of_process_noise_adds_its_integral():
    problem, x = scalar(lambda x, t: 0, 0, 20)
    problem.uncertainty(process={x: ocp.Gaussian({6.30: 0, 6.31: 3, 6.32: 0})})
    assert flown(problem)[2].item() == pytest.approx(9 * 0.01, rel=1e-9)


def test_no_flight_starts_after_the_deadline():
    with pytest.raises(OutOfTime):
        flown(scalar(lambda x, t: x, 1, 1)[0], deadline=0.0)


def test_a_narrow_eddy_that_only_verification_sees_is_then_avoided():
    def current(x, y):
        return 1 + 3 / (1 + ((x - 71.3) / 0.3) ** 2 + (y - 6) ** 2) ** 3

    problem = ocp.Problem()
    r, u = problem.state("r", 2, initial=[0, 0], final=[100, 0]), problem.control("u", 2)
    problem.dynamics({r: u + ca.vertcat(0, current(r[0], r[1]))})
    problem.phase("cross", duration=100, intervals=3, hold=ocp.ZeroOrderHold())
    problem.require(ocp.passively_safe(r, avoid=ocp.Polytope([[0, -1]], [-10.3]), horizon=10))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    solution = problem.solve()
    assert solution.ok, solution.message
    start = np.interp(71.3, *solution["r"].T)
    drift = solve_ivp(lambda t, y: current(71.3, y), (0, 10), [start], max_step=0.02)
    assert 10.2 < drift.y[0, -1] < 10.301
