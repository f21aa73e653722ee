"""What people ordinarily write gives the right answer, with no warning."""

import json
import math
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad

import ocpdsl as ocp
from ocpdsl.cli import main

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("method", ["scp", "nlp"])

FORMS = {
    "list": list,
    "tuple": tuple,
    "integer array": np.array,
    "single precision": lambda numbers: np.array(numbers, dtype=np.float32),
    "row": lambda numbers: np.array([numbers]),
    "column": lambda numbers: np.array([numbers]).T,
    "nested list": lambda numbers: [[number] for number in numbers],
    "NumPy scalars": lambda numbers: [np.int64(number) for number in numbers],
    "fractions": lambda numbers: [Fraction(number) for number in numbers],
    "DM": ca.DM,
}


def solved(problem, method="scp", **options):
    solution = problem.solve(method, time_limit=60, **options)
    assert solution.ok, solution.message
    return solution


def slide(size=1, intervals=2, **keywords):
    """r' = u for unit time. The least effort is the squared length of the shortest path."""
    problem = ocp.Problem("slide")
    r, u = problem.state("r", size, **{"initial": 0} | keywords), problem.control("u", size)
    problem.dynamics({r: u})
    problem.phase("move", duration=1, intervals=intervals)
    return problem, r, u


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_vector_may_come_in_any_form(form):
    problem = ocp.Problem("forms")
    r = problem.state("r", 3, initial=form([1, 2, 3]), guess=form([1, 1, 1]), scale=form([5, 5, 5]))
    u = problem.control("u", 3, bounds=(form([-9, -9, -9]), form([1, 9, 9])))
    wind = problem.parameter("wind", form([0, 0, 0]))
    problem.dynamics({r: u + wind})
    problem.phase("move", times=form([0, 1, 2]), hold=ocp.ZeroOrderHold())
    problem.uncertainty(initial={r: ocp.Gaussian(form([1, 2, 3]))})
    problem.require(ocp.inside(r, ocp.Box(form([50, 4, 50]), center=form([0, 1, 0]))), during=form([0, 2]))
    problem.maximize(problem.end(ca.sum1(r)) - ocp.integral(ca.sumsqr(u)) / 4)
    solution = solved(problem, parameters={"wind": form([0, 0, 1])})
    # Each control would be 2, but the first meets its bound and the second the box.
    assert solution["r"][-1] == pytest.approx([3, 5, 9], abs=1e-3)
    assert np.diag(solution.result.covariances[-1]) == pytest.approx([1, 4, 9])


@pytest.mark.parametrize(
    "number", [2, 2.0, np.int32(2), np.float32(2), np.array(2), [2], np.array([[2]]), ca.DM(2)], ids=repr
)
def test_every_scalar_may_come_in_any_form(number):
    problem = ocp.Problem("scalars")
    x, u = problem.state("x", np.int64(1), initial=number), problem.control("u", bounds=(None, number))
    problem.dynamics({x: u})
    problem.phase("move", duration=number, intervals=np.int64(1), hold=ocp.Pulse(number))
    problem.require(ocp.inside(x, ocp.Ball(number, center=5 - ca.DM(number))), tolerance=1e-6)
    problem.maximize(problem.end(x))
    assert solved(problem).cost == pytest.approx(5)


A, B = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]]), np.array([1.0, -2, 3])
NUMPY = """
np.sin(r); np.cos(r[0]); np.tan(r); np.arcsin(r); np.arctan2(r[0], r[1]); np.tanh(r);
np.exp(-r); np.log10(r[0]);
np.sqrt(r[2]); np.square(r); np.power(r, 3); 2**r; np.abs(r); abs(r); np.sign(r); np.hypot(r[0], r[1]);
np.radians(r); np.maximum(r, 0); np.minimum(r, B); np.clip(r, 0, 0.5); np.where(r > 0, r, 2); r[0] % 0.2;
np.linalg.norm(r); np.linalg.norm(r[:2] - B[:2]); np.linalg.norm(r, 1); np.linalg.norm(r, np.inf);
np.sum(r**2); np.mean(r); np.prod(r); np.max(r); np.min(r); sum(r[n] for n in range(3));
A @ r; r.T @ A @ r; B[None] @ r; np.dot(A, r); np.dot(r, r); np.inner(r, r); np.cross(B, r); np.cross(r, B);
np.linalg.solve(A, r); B * r; B - r; r - [1, 2, 3]; r / (1, 2, 3); np.float64(2) * r; r[-1];
r[::-1]; r[[0, 2]]; np.interp(r[0], [0, 1], [1, 3]);
np.array([r[1], 1, r[0] ** 2]); [r[2], 0]; (r[0], r[1]); np.concatenate([r, r])
"""


@pytest.mark.parametrize("source", [one.strip() for one in NUMPY.split(";")])
def test_numpy_on_symbols_agrees_with_numpy_on_numbers(source):
    point = np.array([0.3, -0.5, 0.7])
    expected = np.ravel(eval(source, {"np": np, "A": A, "B": B, "r": point}))
    problem = ocp.Problem("functions")
    r, y = problem.state("r", 3, initial=point), problem.state("y", len(expected), initial=0)
    problem.dynamics({r: 0, y: eval(source, {"np": np, "A": A, "B": B, "r": r})})
    problem.phase("wait", duration=1, intervals=1)
    assert np.ravel(solved(problem)["y"][-1]) == pytest.approx(expected, abs=1e-6)


def test_a_plain_vector_may_stand_left_of_a_product():
    r, b = ca.MX.sym("r", 3), np.array([1.0, 2, 3])
    products = ca.Function("products", [r], [b @ r, b @ ca.horzcat(r, 2 * r), np.eye(3) @ r])([4, 5, 6])
    assert [one.full().ravel().tolist() for one in products] == [[32], [32, 64], [4, 5, 6]]


def test_the_spellings_that_the_guide_offers():
    problem, r, _ = slide(3, initial=[1, 2, 3], final=[1, 2, 3])
    x, y, _ = ca.vertsplit(r)
    spellings = ca.vertcat(
        ca.dot(ca.DM(B), r), ca.blockcat([[0, y], [y, 1]]) @ r[:2], ca.if_else(x > 0, 7, 8)
    )
    assert solved(problem).value(spellings, 0) == pytest.approx([6, 4, 4, 7])


NORMS = {
    "sqrt of sumsqr": lambda u: ca.sqrt(ca.sumsqr(u)),
    "norm_2": ca.norm_2,
    "NumPy": np.linalg.norm,
    "by hand": lambda u: (u[0] ** 2 + u[1] ** 2) ** 0.5,
    "dot": lambda u: np.sqrt(u.T @ u),
    "hypot": lambda u: np.hypot(u[0], u[1]),
}


@both
@pytest.mark.parametrize("norm", NORMS.values(), ids=NORMS)
def test_a_norm_may_start_and_end_at_zero(norm, method):
    """Only the first burn is worth making."""
    problem = ocp.Problem("coast")
    r, v = problem.state("r", 2, initial=0, final=[3, 4]), problem.state("v", 2, initial=0)
    u = problem.control("u", 2)
    problem.dynamics({r: v, v: u})
    problem.phase("move", times=[0, 1, 2, 3], hold=ocp.ZeroOrderHold())
    problem.minimize(ocp.integral(norm(u)))
    solution = solved(problem, method)
    assert solution.cost == pytest.approx(2, rel=1e-5)
    assert solution["u"] == pytest.approx(np.array([[1.2, 1.6], [0, 0], [0, 0]]), abs=1e-4)


@both
def test_drag_on_a_body_at_rest(method):
    problem = ocp.Problem("drag")
    v, u = problem.state("v", 2, initial=0), problem.control("u", 2, bounds=(0, [1, 0]))
    problem.dynamics({v: u - np.linalg.norm(v) * v})
    problem.phase("move", duration=1, intervals=4)
    problem.maximize(problem.end(v[0]))
    assert solved(problem, method).cost == pytest.approx(math.tanh(1), rel=1e-5)


@both
@pytest.mark.parametrize(
    "bounds",
    [
        (-math.inf, math.inf),
        (None, None),
        [-np.inf, 9],
        ([None, -9], [np.inf, None]),
        np.array([[-np.inf, -9], [9, np.inf]]),
        (-1e20, 1e20),
    ],
    ids=repr,
)
def test_infinite_bounds(bounds, method):
    problem, r, u = slide(2, final=[3, 4], bounds=bounds)
    problem.require(u <= math.inf)
    problem.require(r >= np.array([-np.inf, -1]))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    assert solved(problem, method).cost == pytest.approx(25)


CAPS = {
    "reversed": lambda r: np.array([1, 2]) >= r,
    "strict": lambda r: r < [1, 2],
    "list": lambda r: [r[0] <= 1, r[1] <= 2],
    "generator": lambda r: (r[n] <= n + 1 for n in range(2)),
    "logic_and": lambda r: ca.logic_and(r[0] <= 1, r[1] <= 2),
    "row": lambda r: r.T <= np.array([[1, 2]]),  # noqa: SIM300
    "matrix": lambda r: np.eye(2) @ r <= np.array([[1], [2]]),
    "maximum": lambda r: np.max(r - [1, 2]) <= 0,
    "polytope": lambda r: ocp.inside([r[0], r[1]], ocp.Polytope(np.eye(2), [1, 2])),
    "polytope with an open face": lambda r: ocp.inside(
        r, ocp.Polytope([[1, 0], [0, 1], [1, 1]], [1, 2, np.inf])
    ),
}


@pytest.mark.parametrize("cap", CAPS.values(), ids=CAPS)
def test_ways_to_write_one_condition(cap):
    problem, r, u = slide(2)
    problem.require(cap(r))
    problem.minimize(ocp.integral(ca.sumsqr(u - 5)))
    assert solved(problem)["r"][-1] == pytest.approx([1, 2], abs=1e-5)


def test_parameters_as_boundary_values_bounds_and_durations():
    problem = ocp.Problem("parameters")
    start, speed, length = (problem.parameter(name, 1) for name in ("start", "speed", "length"))
    x, u = problem.state("x", initial=start), problem.control("u", bounds=(-speed, speed))
    problem.dynamics({x: u})
    problem.phase("move", duration=length, intervals=2)
    problem.maximize(problem.end(x))
    assert solved(problem, parameters={"start": 5, speed: 2, "length": 3}).cost == pytest.approx(11, rel=1e-5)
    assert solved(problem).cost == pytest.approx(2, rel=1e-5)


def test_arrays_may_be_reused_after_a_call():
    target, problem = np.array([3.0, 4.0]), ocp.Problem("copies")
    r, u = problem.state("r", 2, initial=0, final=target), problem.control("u", 2, bounds=(-target, target))
    weights = np.array([1.0, 1.0])
    problem.uncertainty(initial={r: ocp.Gaussian(weights)}, feedback=ocp.LQR(weights, 1))
    target[:], weights[:] = 0, 7
    problem.dynamics({r: u})
    problem.phase("move", times=[0, 1], hold=ocp.ZeroOrderHold())
    solution = solved(problem)
    assert solution["r"][-1] == pytest.approx([3, 4])
    assert solution.result.covariances[-1] == pytest.approx(np.eye(2) / 4)


@both
def test_names_in_any_script(method, tmp_path):
    problem = ocp.Problem("Überflug 🚀", time_unit="µs")
    angle = problem.state("θ", initial=0, final=problem.parameter("目标", 2), unit="°")
    rate = problem.control("ω (rad/s)")
    problem.dynamics({angle: rate})
    problem.phase("вращение", duration=1, intervals=2)
    problem.require(angle <= 3, name="Δθ ≤ 3")
    problem.minimize(ocp.integral(rate**2), name="Δv")
    solved(problem, method).save(tmp_path / "résultat.ocp")
    solution = ocp.load(tmp_path / "résultat.ocp")
    assert solution["θ"] == pytest.approx([0, 1, 2], abs=1e-5)
    assert solution["ω (rad/s)"] == pytest.approx([2, 2, 2], abs=1e-4)
    assert "Δθ ≤ 3" in str(solution)


# The shortest way from (-2, 0) to (2, 0) round each.
ROUND, SQUARE = 2 * 3**0.5 + math.pi / 3, 2 + 2 * 2**0.5
OBSTACLES = {
    "ball": (lambda r: ocp.outside(r, ocp.Ball(1)), ROUND),
    "box": (lambda r: ocp.outside(r, ocp.Box(1)), SQUARE),
    "norm": (lambda r: np.linalg.norm(r) >= 1, ROUND),
    "squares": (lambda r: r[0] ** 2 + r[1] ** 2 >= 1, ROUND),
}


@both
@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_a_guess_straight_through_the_centre_of_an_obstacle(obstacle, method):
    condition, length = OBSTACLES[obstacle]
    problem, r, u = slide(2, None, initial=[-2, 0], final=[2, 0])
    problem.require(condition(r))
    problem.minimize(ocp.integral(ca.sumsqr(u)))
    assert solved(problem, method).cost == pytest.approx(length**2, rel=1e-3)


def test_a_spec_from_a_windows_editor_with_a_helper_beside_it(tmp_path, capfd):
    lines = [
        "import ocpdsl as ocp",
        "from distances_of_the_cart import FAR",
        "problem = ocp.Problem('Wägelchen')",
        "θ, u = problem.state('θ', initial=0, final=FAR), problem.control('u')",
        "problem.dynamics({θ: u})",
        "problem.phase('move', duration=1, intervals=2)",
        "problem.minimize(ocp.integral(u**2))",
    ]
    folder = tmp_path / "my spécs"
    folder.mkdir()
    (folder / "cart.py").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    (folder / "distances_of_the_cart.py").write_bytes("FAR = 3\r\n".encode("utf-8-sig"))
    assert main(["solve", str(folder / "cart.py"), "--json", "--no-report"]) == 0
    document = json.loads(capfd.readouterr().out)
    assert document["cost"] == pytest.approx(9)
    assert "θ" in document["states"]


def swapping(x):
    """Five rows, with zeros on the diagonal at x = 1, so that elimination would need pivots."""
    return ca.DM(np.roll(np.eye(5), 1, 0)) + (x - 1) * ca.DM(np.diag([1, 2, 3, 4, 5])) / 20


MATRIX_FORMS = {
    "solve": lambda x: ca.solve(swapping(x), ca.DM(range(5)))[1],
    "inverse": lambda x: ca.inv(ca.blockcat([[x - 1, 1], [2, x]]))[0, 0],
    "transposed": lambda x: ca.gradient(ca.solve(swapping(x), x * ca.DM(range(5)))[2], x),
    "nested": lambda x: ca.solve(swapping(x), ca.solve(swapping(2 - x), ca.DM(range(5))))[0],
    "soft maximum": lambda x: ca.logsumexp(ca.vertcat(x, 2 * x)),
}


@pytest.mark.parametrize("form", MATRIX_FORMS.values(), ids=MATRIX_FORMS)
def test_linear_solves_are_expanded_so_that_they_are_bounded_and_not_sampled(form):
    problem = ocp.Problem()
    x, y = problem.state("x", initial=1), problem.state("y", initial=0)
    problem.dynamics({x: 1, y: form(x)})
    problem.phase("run", duration=0.5, intervals=4)
    problem.require(form(x) <= 100)
    solution = problem.solve()
    symbol = ca.MX.sym("x")
    rate = ca.Function("rate", [symbol], [form(symbol)])
    assert solution.ok and "sampled" not in solution.message
    assert solution["y"].ravel()[-1] == pytest.approx(quad(lambda at: float(rate(at)), 1, 1.5)[0], rel=1e-6)


@pytest.mark.parametrize("labels", [["V", "V"], ["V"], "VR", [1, 2], ["V", " "]], ids=str)
def test_labels_name_each_component_once(labels):
    problem = ocp.Problem()
    with pytest.raises(ocp.ModelError, match="labels of state 'r'"):
        problem.state("r", 2, labels=labels)
