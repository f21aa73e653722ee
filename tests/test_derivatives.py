"""The solvers' derivatives against finite differences, and their integrator against closed forms."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.safety.treatments import TREATMENTS
from ocpdsl.shooting.shot import Shot, Sites
from ocpdsl.shooting.tape import Accuracy
from ocpdsl.solving.options import checked
from ocpdsl.solving.run import Run
from ocpdsl.transcription.monitor import Monitor
from ocpdsl.transcription.program import assembled
from ocpdsl.transcription.transcription import Transcription

STEP = 1e-5
FIXED_STEPS = 1e9  # a tolerance that accepts any step, so that differences see one smooth map
HOLDS = {
    "zero-order": ocp.ZeroOrderHold(),
    "first-order": ocp.FirstOrderHold(),
    "pulse": ocp.Pulse(0.15),
    "impulse": ocp.Impulse(),
    "final impulse": ocp.Impulse(final=True),
}


def transcribed(problem, accuracy, path="adaptive", shake=0.1):
    """The problem on its first mesh, at random decisions near its guess."""
    compiled = problem._compiled()[0]
    run = Run(compiled, compiled.parameters, checked(path=path), Monitor(None, 1, None))
    demands = replace(run.solver.demands, accuracy=accuracy, rounding=0.01)
    transcription = Transcription(
        compiled, run.guess, run.solver.expectation, TREATMENTS[path], demands, warm=False
    )
    free = np.setdiff1d(transcription.mesh.free, transcription.mesh.anchors)
    transcription.decisions[free] += shake * np.random.default_rng(0).standard_normal(len(free))
    return transcription


def cart():
    """Nonlinear in its states, its controls, a variable and the time."""
    problem = ocp.Problem()
    r = problem.state("r", 2, initial=[-2, 0.3], final=[1.5, 0.5])
    v = problem.state("v", 2, initial=[1, 0], guess=[1, 0.1])
    u = problem.control("u", 2, guess=[0.3, -0.2])
    drag = problem.variable("drag", guess=0.3)
    pull = 0.3 * ca.vertcat(ca.sin(r[1] + problem.time), ca.cos(r[0]))
    problem.dynamics({r: v, v: pull - drag * v * ca.sumsqr(v) + u * (1 + 0.2 * ca.sin(r[0] * v[1]))})
    return problem, r, v, u


def held(name):
    problem, r, v, u = cart()
    problem.phase("only", duration=ocp.Free(1, 4, guess=2), intervals=2, hold=HOLDS[name])
    problem.require(v[0] * v[1] + ca.sin(r[0]) <= 0.1)
    problem.minimize(ocp.integral(ca.norm_2(u)) + problem.end(ca.sumsqr(v) * problem.time))
    return problem


def free_times():
    problem, r, v, u = cart()
    times = [0, ocp.Free(guess=0.6), ocp.Free(guess=1.3), ocp.Free(high=4, guess=2)]
    problem.phase("only", times=times, spacing=0.1)
    problem.require(ocp.outside(r, ocp.Ball(0.5, center=ca.vertcat(0, 0.2 * problem.time))))
    problem.require(v[0] * v[1] <= 0.01, during=(0.4, 1.5))
    problem.minimize(ocp.integral(ca.sumsqr(u) * ca.exp(0.2 * problem.time)))
    return problem


def jump():
    problem, r, v, u = cart()
    first = problem.phase("first", duration=ocp.Free(0.5, 2, guess=1), intervals=2)
    second = problem.phase("second", duration=ocp.Free(0.5, 2, guess=1), intervals=1, hold=ocp.Pulse(0.2))
    first.jump({v: v * ca.cos(r[0]) + 0.1 * problem.time * r**2})
    second.dynamics({v: u - ca.sin(r)})
    problem.require(first.end(v[0]) * second.end(v[1]) == first.start(u[0]) ** 2)
    problem.minimize(problem.end(problem.time) ** 2)
    return problem


def integrals():
    problem, r, v, u = cart()
    problem.phase("only", duration=ocp.Free(1, 4, guess=2), intervals=2)
    problem.require(ocp.integral(ca.cos(r[0]) * v[1] ** 2) <= 0.1)
    problem.require(ocp.integral(ca.norm_2(u + ca.sin(r))) <= 3)
    problem.minimize(ocp.integral(ca.sumsqr(u) + r[0] * v[1]) + ocp.integral(ca.fabs(u[0] * v[0])))
    return problem


def drifts(hold="pulse"):
    problem, r, v, u = cart()
    problem.phase("only", times=[0, ocp.Free(guess=1), 2], hold=HOLDS[hold], spacing=0.3)
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.6, center=[0.3, 0.9]), horizon=2))
    problem.minimize(ocp.integral(ca.norm_2(u)))
    return problem


PROGRAMS = {name: (lambda name=name: held(name), "adaptive") for name in HOLDS} | {
    "free times": (free_times, "adaptive"),
    "jump": (jump, "adaptive"),
    "integrals": (integrals, "adaptive"),
    "drifts from pulses": (drifts, "adaptive"),
    "drifts from impulses": (lambda: drifts("impulse"), "adaptive"),
    "integral over drifts": (drifts, "isoperimetric"),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_jacobian_and_the_hessian_agree_with_finite_differences(name):
    build, path = PROGRAMS[name]
    point = transcribed(build(), Accuracy(FIXED_STEPS, least_steps=4), path).refresh()
    program, size = point.program, len(point.program.mesh.free)
    assert ("drifts" in name) == any((sites.drift >= 0).any() for sites in program.sites)

    random = np.random.default_rng(1)
    weights = random.uniform(0.5, 1.5, len(point.entries)) * random.choice([-1, 1], len(point.entries))
    slopes, curvature = [], []
    for step in STEP * np.eye(size):
        ahead, behind = (program.evaluate(program.moved(point.decisions, sign * step)) for sign in (1, -1))
        slopes.append((ahead.entries - behind.entries) / (2 * STEP))
        curvature.append((ahead.jacobian - behind.jacobian).T @ weights / (2 * STEP))

    jacobian, hessian = point.jacobian.toarray(), assembled(point.hessian(weights)).csc(size, size).toarray()
    np.testing.assert_allclose(jacobian, np.transpose(slopes), rtol=1e-5, atol=1e-7 * np.abs(slopes).max())
    np.testing.assert_allclose(hessian, curvature, rtol=1e-5, atol=1e-6 * np.abs(curvature).max())
    assert hessian.any()


LOOPS = {
    "open loop": lambda r, v, u: {},
    "fixed time of arrival": lambda r, v, u: {"feedback": ocp.FixedTimeOfArrival(r)},
    "regulator with process noise": lambda r, v, u: {
        "feedback": ocp.LQR(),
        "process": {v: ocp.Gaussian({0: 0.02, 3: 0.05})},
    },
    "measured covariance": lambda r, v, u: {"feedback": ocp.FixedTimeOfArrival(r), "covariance": "measured"},
}


@pytest.mark.parametrize("loop", LOOPS)
def test_the_slope_of_a_chance_margin_by_free_times_agrees_with_finite_differences(loop):
    problem, r, v, u = cart()
    times = [0, ocp.Free(guess=0.6), ocp.Free(guess=1.3), 2]
    problem.phase("only", times=times, hold=ocp.Pulse(0.2), spacing=0.3)
    options = LOOPS[loop](r, v, u)
    if options:
        options["measurement"] = {r: ocp.Gaussian({0: 0.03, 2: 0.01}), v: ocp.Gaussian(0.01)}
    problem.uncertainty(
        initial={r: ocp.Gaussian(0.05), v: ocp.Gaussian(0.03)}, actuation={u: ocp.Gates(0.1, 0.05)}, **options
    )
    problem.require(ocp.passively_safe(r, avoid=ocp.Ball(0.3), horizon=1), probability=0.9)
    accuracy = Accuracy(FIXED_STEPS, least_steps=4)
    transcription = transcribed(problem, accuracy)
    mesh, pieces = transcription.mesh, np.arange(6)
    sites = Sites.join([Sites.at(pieces, 0.4), Sites.at(pieces, 0.7, drift=0, until=0.7, along=0.6)])
    rows = np.arange(len(sites))

    def read(decisions):
        shot = Shot(mesh, decisions, transcription.scales, accuracy)
        return transcription.covariance(shot), shot.legs[0].read(sites)

    def sigmas(decisions):
        covariance, reading = read(decisions)
        spread = covariance.spread(reading, slice(None), rows)
        return np.linalg.norm(np.einsum("po,poj->pj", weights, spread), axis=1)

    covariance, reading = read(transcription.decisions)
    weights = np.random.default_rng(2).standard_normal(reading.values.shape)
    slopes = covariance.time_slopes(reading, rows, weights)
    for anchor in 1, 2:
        step = STEP * (np.arange(mesh.size) == anchor)
        expected = (sigmas(transcription.decisions + step) - sigmas(transcription.decisions - step)) / (
            2 * STEP
        )
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(slopes[:, anchor], expected, rtol=1e-5, atol=1e-8)


def flight_errors(accuracies):
    """The errors and step counts of x' = 3 x cos(t) with y' = -x y^2 cos(t), which have closed forms."""
    problem = ocp.Problem()
    x, y = problem.state("x", initial=1), problem.state("y", initial=1)
    problem.dynamics({x: 3 * x * ca.cos(problem.time), y: -x * y**2 * ca.cos(problem.time)})
    problem.phase("only", duration=2, intervals=1)
    transcription = transcribed(problem, Accuracy(), shake=0)
    end = np.exp(3 * np.sin(2))
    exact = np.array([end, 1 / (1 + (end - 1) / 3)])
    legs = [
        Shot(transcription.mesh, transcription.decisions, transcription.scales, one).legs[0]
        for one in accuracies
    ]
    errors = [np.abs(leg.tape.values[leg.ends[0], :2] / exact - 1).max() for leg in legs]
    return np.array(errors), np.array([leg.steps.sum() for leg in legs])


def test_the_integrator_has_order_five():
    errors, steps = flight_errors([Accuracy(FIXED_STEPS, least_steps=count) for count in (64, 128, 256)])
    assert steps.tolist() == [64, 128, 256]
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 5, atol=0.3)


def test_the_error_of_the_integrator_follows_its_tolerance():
    tolerances = np.array([1e-5, 1e-7, 1e-9, 1e-11])
    errors, steps = flight_errors([Accuracy(tolerance) for tolerance in tolerances])
    assert (errors < 100 * tolerances).all()
    assert (errors > tolerances / 100).all()
    # Five digits more cost ten times the steps.
    assert np.polyfit(np.log(tolerances), np.log(steps), 1)[0] == pytest.approx(-1 / 5, abs=0.04)
