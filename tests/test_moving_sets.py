"""Sets that turn and grow, against distances and flights that are worked out here."""

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocpdsl.SolveWarning")
METHODS = ("scp", pytest.param("nlp", marks=pytest.mark.slow))


def turned(angle):
    return [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]


def from_box(points, angles, half_edges):
    beyond = np.abs(np.einsum("jit,tj->ti", np.array(turned(angles)), points)) - half_edges
    return np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(1), 0)


def from_cone(points, angles, half_angles):
    off_axis = np.abs(np.angle((points @ [1, 1j]) * np.exp(-1j * angles)))
    return np.linalg.norm(points, axis=1) * np.sin(np.minimum(off_axis - half_angles, np.pi / 2))


def from_ellipse(points, angles, semi_axes):
    """Not the distance, but with its sign, and equal to it along the short axis."""
    own = np.einsum("jit,tj->ti", np.array(turned(angles)), points)
    return semi_axes.min(1) * (np.linalg.norm(own / semi_axes, axis=1) - 1)


def columns(*entries):
    return np.column_stack(np.broadcast_arrays(*entries))


# For each: the set about the origin as a function of time, and the signed distances of points from it.
SETS = {
    "tilted box": (
        lambda t: ocp.Box([2, 0.5], rotation=turned(0.4)),
        lambda y, t: from_box(y, 0.4 + 0 * t, [2, 0.5]),
    ),
    "turning box": (
        lambda t: ocp.Box([2, 0.5], rotation=turned(0.3 * t)),
        lambda y, t: from_box(y, 0.3 * t, [2, 0.5]),
    ),
    "growing box": (
        lambda t: ocp.Box([2 - 0.2 * t, 0.5 + 0.1 * t], rotation=turned(0.2 * t)),
        lambda y, t: from_box(y, 0.2 * t, columns(2 - 0.2 * t, 0.5 + 0.1 * t)),
    ),
    "growing ball": (
        lambda t: ocp.Ball(0.5 + 0.3 * t),
        lambda y, t: np.linalg.norm(y, axis=1) - 0.5 - 0.3 * t,
    ),
    "growing ellipse": (
        lambda t: ocp.Ellipsoid([2, 0.5 + 0.1 * t], rotation=turned(0.3 * t)),
        lambda y, t: from_ellipse(y, 0.3 * t, columns(2, 0.5 + 0.1 * t)),
    ),
    "turning cone": (
        lambda t: ocp.Cone([3 * np.cos(4 + 0.2 * t), 3 * np.sin(4 + 0.2 * t)], 0.3),
        lambda y, t: from_cone(y, 4 + 0.2 * t, 0.3),
    ),
    "opening cone": (
        lambda t: ocp.Cone([0, -1], 0.2 + 0.1 * t),
        lambda y, t: from_cone(y, -np.pi / 2, 0.2 + 0.1 * t),
    ),
}


def crossing(height=-0.2):
    problem = ocp.Problem("crossing")
    r = problem.state("r", 2, initial=[-5, height], final=[6, height])
    v, u = problem.state("v", 2, initial=0, final=0), problem.control("u", 2)
    problem.dynamics({r: v, v: u})
    problem.phase("cross", duration=5, intervals=5, hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    return problem, r


def flown(solution, times):
    since = np.maximum(times[:, None] - np.arange(5), 0)
    burnt = np.minimum(since, 1)
    return solution["r"][0] + (burnt * (since - burnt / 2)) @ solution["u"], burnt @ solution["u"]


def margin(solution, name):
    return next(check.margin for check in solution.result.verification.checks if check.name == name)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("method", METHODS)
def test_a_path_touches_the_set_and_stays_out(name, method):
    (problem, r), (build, distances) = crossing(), SETS[name]
    problem.require(ocp.outside(r, build(problem.time)))
    solution, times = problem.solve(method), np.linspace(0, 5, 50_001)
    assert solution.ok, solution.message
    assert -2e-5 < distances(flown(solution, times)[0], times).min() < 1e-3


@pytest.mark.parametrize("name", SETS)
def test_the_margin_is_a_length_and_the_figure_has_the_same_points(name):
    (problem, r), (build, distances) = crossing(3.0), SETS[name]
    problem.require(ocp.outside(r, build(problem.time)), name="clear")
    solution, times = problem.solve(), np.linspace(0, 5, 50_001)
    if name != "opening cone":  # whose nearest point is its apex
        assert margin(solution, "clear") == pytest.approx(
            distances(flown(solution, times)[0], times).min(), rel=1e-2
        )
    [zone] = solution.result.zones
    shown = zone.path
    if zone.moving:
        shown = np.einsum("tij,tj->ti", zone.frames[..., :2], zone.path) + zone.frames[..., 2]
    assert shown == pytest.approx(flown(solution, zone.times)[0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["turning box", "growing box", "growing ball"])
def test_a_drift_meets_the_set_as_it_is_then(name):
    (problem, r), (build, distances) = crossing(), SETS[name]
    problem.require(ocp.passively_safe(r, avoid=build(problem.time), horizon=1))
    solution, losses = problem.solve(), np.linspace(0, 5, 1001)
    assert solution.ok, solution.message
    positions, velocities = flown(solution, losses)
    nearest = min(distances(positions + s * velocities, losses + s).min() for s in np.linspace(0, 1, 401))
    assert -2e-5 < nearest < 2e-2  # samples are about that far apart, and a corner is sharp


@pytest.mark.parametrize("name", ["turning box", "growing box", "growing ball"])
def test_a_chance_margin_is_in_lengths(name):
    (problem, r), (build, distances) = crossing(), SETS[name]
    problem.uncertainty(initial={r: ocp.Gaussian(0.1)})
    problem.require(ocp.outside(r, build(problem.time)), probability=0.97725)
    solution, times = problem.solve(), np.linspace(0, 5, 50_001)
    assert solution.ok, solution.message
    assert distances(flown(solution, times)[0], times).min() == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_a_point_follows_a_turning_cone_at_its_trailing_edge(method):
    problem = ocp.Problem("beam")
    rate, half = problem.parameter("rate", 0.5), problem.parameter("half", 0.2)
    angle, u = problem.state("angle", initial=0), problem.control("u")
    problem.dynamics({angle: u})
    problem.phase("follow", duration=4, intervals=4)
    beam = ocp.Cone([ca.cos(rate * problem.time), ca.sin(rate * problem.time)], half)
    problem.require(ocp.inside([ca.cos(angle), ca.sin(angle)], beam))
    problem.minimize(ocp.integral(u**2))
    for values, turn in ({}, 1.8), ({"rate": 0.3, "half": 0.4}, 0.8):
        solution = problem.solve(method, parameters=values)
        assert solution.ok and solution.cost == pytest.approx(turn**2 / 4, rel=1e-4)


def test_a_size_may_be_chosen_by_the_solver():
    problem = ocp.Problem("widest berth")
    r, u = problem.state("r", 2, initial=[-3, 0], final=[4, 0]), problem.control("u", 2)
    radius = problem.variable("radius", bounds=(0.1, 10), guess=1)
    problem.dynamics({r: u})
    problem.phase("pass", duration=1, intervals=6, hold=ocp.ZeroOrderHold())
    problem.require([ocp.outside(r, ocp.Ball(radius, center=[0, -0.1])), ca.norm_2(u) <= 30])
    problem.maximize(radius)
    solution = problem.solve()
    assert solution.ok and solution.cost == pytest.approx(np.hypot(3, 0.1), rel=1e-4)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda t, p: ocp.Ball(p - t), "negative size at time"),
        (lambda t, p: ocp.Ball(-p), "negative size"),
        (lambda t, p: ocp.Box(1, rotation=[[1, t], [0, 1]]), "not orthogonal"),
        (lambda t, p: ocp.Cone([p - 2, 0], 0.3), "axis of length zero"),
        (lambda t, p: ocp.Cone([1, 0], 10 * p), "half angle"),
        (lambda t, p: ocp.Box([1, 2, 3], rotation=turned(t)), r"orthogonal \(3, 3\)"),
    ],
)
def test_a_set_without_a_meaning_is_refused(build, words):
    problem, r = crossing()
    with pytest.raises(ocp.ModelError, match=words):
        problem.require(ocp.outside(r, build(problem.time, problem.parameter("p", 2))))
        problem.solve()
