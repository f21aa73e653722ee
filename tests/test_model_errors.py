"""A faulty spec is refused before any solver runs, with its line, the culprit and a remedy."""

import math
import pickle
import re
import tracemalloc
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocpdsl as ocp
from ocpdsl.cli import main
from ocpdsl.model import limits

HEAD = """\
problem = ocp.Problem("cart")
x = problem.state("x", initial=0)
r = problem.state("r", 3, initial=0)
u = problem.control("u")
problem.dynamics({x: u, r: -r})
move = problem.phase("move", duration=1)
other = ocp.Problem("other"); alien = other.state("alien")
"""
NOISE = "problem.uncertainty(initial={x: ocp.Gaussian(1)})\n"

# What follows HEAD, of which the last line is at fault; the culprit; the remedy.
FAULTS = {
    "no dynamics": ('problem.state("mass")', "'mass' has no dynamics in phase 'move'", "problem.dynamics"),
    "dynamics in one phase only": (
        'late = problem.phase("late", duration=1)\nm = problem.state("m"); move.dynamics({m: 0})',
        "'m' has no dynamics in phase 'late'",
        "problem.dynamics",
    ),
    "dynamics twice": ("problem.dynamics({x: 1})", "'x' was already given at spec.py:5", "Give it once"),
    "dynamics of a control": ("move.dynamics({u: 1})", "key u of `dynamics` is not a state", "problem.state"),
    "dynamics of a slice": ("move.dynamics({r[0]: 1})", "r[0]", "whole symbol"),
    "dynamics by name": ('move.dynamics({"x": 1})', "key x", "whole symbol"),
    "dynamics as a list": ("move.dynamics([u])", "`dynamics` must be a dict", "{state: value}"),
    "dynamics of an end value": ("move.dynamics({x: problem.end(x)})", "'x' uses end(x)", "`variable`"),
    "jump after the end": ("move.jump({x: 0})", "'move' is the last", "Add a phase"),
    "size of a rate": ("move.dynamics({r: [x, u]})", "'r' has size 2, but must have size 3", "per component"),
    "scalar rate of a vector": (
        "move.dynamics({r: u})",
        "'r' has size 1, but must have size 3",
        "per component",
    ),
    "size of a boundary value": ('problem.state("q", 4, final=[1, None])', "'q' has size 2", "per component"),
    "size of a bound": ('problem.control("w", 2, bounds=(0, [1, 2, 3]))', "'w' has size 3", "per component"),
    "size of a guess": ('problem.control("w", 4, guess=[1, 2, 3])', "'w' has size 3", "per component"),
    "size of a guess function": (
        'problem.control("w", 3, guess=lambda t: [t, t])',
        "'w' at time 0 has size 2",
        "per component",
    ),
    "size of a set": ("ocp.outside(r, ocp.Box([1, 1]))", "size 3 and a Box of size 2", "slice"),
    "size of noise": (
        "problem.uncertainty(initial={r: ocp.Gaussian([1, 2])})",
        "'r' has size 2",
        "per component",
    ),
    "size of the objective": (
        "problem.minimize(ocp.integral(r**2))",
        "objective must be one number",
        "ca.sumsqr",
    ),
    "size of zero": ('problem.state("q", 0)', "size of state 'q'", "Give an int"),
    "matrix parameter": ('problem.parameter("A", np.eye(2))', "'A' must be a vector", "one row or column"),
    "foreign symbol in dynamics": (
        "move.dynamics({x: alien})",
        "'alien', which comes from problem 'other'",
        "declare it",
    ),
    "foreign symbol as a key": ("move.dynamics({alien: 1})", "'alien'", "declare it"),
    "foreign symbol in a condition": (
        'problem.require(alien <= x, name="cap")',
        "'cap' uses the symbol 'alien'",
        "declare it",
    ),
    "foreign centre": ("problem.require(ocp.outside(x, ocp.Ball(1, center=alien)))", "'alien'", "declare it"),
    "foreign symbol under an integral": (
        "problem.minimize(ocp.integral(u * alien))",
        "'alien'",
        "declare it",
    ),
    "foreign time": ("problem.require(x <= other.time)", "problem 'other'", "declare it"),
    "bare CasADi symbol": ('move.dynamics({x: ca.MX.sym("k")})', "'k'", "declare it"),
    "SX symbol": ('move.dynamics({x: ca.SX.sym("k")})', "'x' is a CasADi SX", "own symbols"),
    "duplicate name": ('problem.parameter("x", 1)', "'x' is a duplicate of the state at spec.py:2", "Rename"),
    "duplicate phase": (
        'problem.phase("move", duration=1)',
        "'move' is a duplicate of the one at spec.py:6",
        "Rename",
    ),
    "no name": ("problem.state(3)", "name must be non-empty text, but is 3", "name first"),
    "NaN boundary value": (
        'problem.state("q", initial=math.nan)',
        "initial value of state 'q' must be finite",
        "computed",
    ),
    "infinite boundary value": (
        'problem.state("q", 2, final=[0, math.inf])',
        "final value of state 'q' must be finite",
        "computed",
    ),
    "NaN bound": ('problem.control("w", bounds=(math.nan, 1))', "bound of control 'w'", "computed"),
    "NaN guess": ('problem.control("w", guess=math.nan)', "guess of control 'w'", "computed"),
    "NaN in a long parameter": (
        'problem.parameter("k", [1.0] * 9000 + [math.nan])',
        "'k' must be finite",
        "computed",
    ),
    "infinite duration": ('problem.phase("late", duration=math.inf)', "duration of phase 'late'", "computed"),
    "NaN centre": ("ocp.Ball(1, center=[0, math.nan])", "centre of a Ball", "computed"),
    "NaN in a rate": ("move.dynamics({x: math.nan * u})", "rate of 'x' holds NaN", "check its numbers"),
    "NaN in a condition": ('problem.require(x <= math.nan, name="cap")', "'cap'", "check"),
    "NaN in the objective": (
        'problem.minimize(math.nan * problem.end(x), name="fuel")',
        "'fuel' holds NaN",
        "check its numbers",
    ),
    "NaN in an integrand": ("problem.minimize(ocp.integral(math.nan * u))", "holds NaN", "check its numbers"),
    "text for a number": ('problem.state("q", initial="1")', "'q' must be real numbers", "Give a number"),
    "complex number": (
        'problem.state("q", initial=(-1) ** 0.5)',
        "'q' must be real numbers",
        "Give a number",
    ),
    "symbolic guess": ('problem.state("q", guess=problem.time)', "guess of state 'q'", "lambda t"),
    "symbolic face": ("ocp.Polytope([[1]], x)", "h of a Polytope", "comparison in `require`"),
    "boundary value of a state": ('problem.state("q", initial=x)', "uses the state 'x'", "`require`"),
    "scale of zero": ('problem.state("q", scale=0)', "scale of state 'q'", "typical size"),
    "crossed bounds": ('problem.control("w", 2, bounds=([0, 2], 1))', "'w' are crossed", "(low, high)"),
    "one bound": ('problem.control("w", bounds=np.array(5))', "'w' must be a pair", "Each side"),
    "bounds by component": (
        'problem.control("w", 3, bounds=[(0, 1)] * 3)',
        "'w' must be a pair",
        "Each side",
    ),
    "crossed Free": ("ocp.Free(2, 1)", "Free are crossed", "(low, high)"),
    "guess outside Free": ("ocp.Free(1, 2, guess=3)", "guess 3 of Free", "Move it"),
    "start outside bounds": (
        'problem.state("q", initial=2, bounds=(0, 1))',
        "initial value of state 'q' is [2.0]",
        "widen",
    ),
    "end outside bounds": (
        'problem.state("q", 2, final=[None, -1], bounds=(0, None))',
        "final value of state 'q'",
        "widen",
    ),
    "times decrease": (
        'problem.phase("late", times=[1, 3, 2])',
        "'late' must increase, but 2 follows 3",
        "Sort",
    ),
    "times repeat": ('problem.phase("late", times=[1, 2, 2])', "'late' must increase", "Sort"),
    "one time": ('problem.phase("late", times=np.array(2))', "'late' needs at least", "`duration`"),
    "symbolic time": (
        'problem.phase("late", times=[1, problem.variable("T")])',
        "'late' holds a symbol",
        "ocp.Free",
    ),
    "no room for a free time": (
        'problem.phase("late", times=[1, ocp.Free(5, 6), 3])',
        "'late' must increase",
        "Widen",
    ),
    "gap": (
        'problem.phase("late", times=[1.5, 2])',
        "'late' starts at 1.5, but the phase before ends at 1",
        "start `times` where",
    ),
    "overlap": ('problem.phase("late", times=[0, 2])', "'late' starts at 0", "start `times` where"),
    "no timing": ('problem.phase("late")', "'late' needs either", "Give one"),
    "negative duration": ('problem.phase("late", duration=-1)', "'late' must be positive", "above zero"),
    "duration as a pair": (
        'problem.phase("late", duration=(1, 2))',
        "'late' is a pair",
        "ocp.Free(low, high)",
    ),
    "duration as a variable": (
        'problem.phase("late", duration=problem.variable("T"))',
        "uses 'T'",
        "Make it Free",
    ),
    "long pulse": (
        'problem.phase("late", times=[1, 3, 3.5], hold=ocp.Pulse(1))',
        "'late' lasts 1, longer than its interval of 0.5",
        "Shorten",
    ),
    "long pulse in a duration": (
        'problem.phase("late", duration=2, intervals=4, hold=ocp.Pulse(1))',
        "interval of 0.5",
        "Shorten",
    ),
    "hold without parentheses": (
        'problem.phase("late", duration=1, hold=ocp.Impulse)',
        "hold of phase 'late'",
        "parentheses",
    ),
    "squared impulse": (
        'kick = problem.phase("kick", duration=1, hold=ocp.Impulse())\nkick.dynamics({x: u**2})',
        "'x' is not proportional",
        "use a Pulse",
    ),
    "probability in percent": (
        NOISE + 'problem.require(x <= 1, probability=95, name="cap")',
        "'cap' must lie strictly between 0 and 1",
        "0.95",
    ),
    "probability of one": (
        NOISE + 'problem.require(x <= 1, probability=1, name="cap")',
        "'cap'",
        "leave it out",
    ),
    "probability of zero": (
        NOISE + 'problem.require(x <= 1, probability=0, name="cap")',
        "'cap'",
        "leave it out",
    ),
    "probability without noise": (
        'problem.require(x <= 1, probability=0.9, name="cap")',
        "'cap' has a probability",
        "problem.uncertainty",
    ),
    "probability of an equality": (
        NOISE + 'problem.require(x == 1, probability=0.9, name="cap")',
        "'cap' is an equality",
        "band",
    ),
    "indefinite covariance": (
        "ocp.Gaussian(covariance=[[1, 2], [2, 1]])",
        "covariance of a Gaussian",
        "correlations cannot exceed 1",
    ),
    "indefinite in its small entries": (
        "ocp.Gaussian(covariance=[[1e8, 0, 0], [0, 1e-12, 2e-12], [0, 2e-12, 1e-12]])",
        "positive semidefinite",
        "correlations",
    ),
    "asymmetric covariance": ("ocp.Gaussian(covariance=[[1, 0.5], [0, 1]])", "not symmetric", "transpose"),
    "negative sigma": ("ocp.Gaussian(-1)", "sigma of a Gaussian", "standard deviations"),
    "matrix as sigma": ("ocp.Gaussian(np.eye(2))", "sigma of a Gaussian", "covariance=matrix"),
    "number as noise": ("problem.uncertainty(initial={x: 0.1})", "`initial` of 'x'", "ocp.Gaussian(sigma)"),
    "uncertainty twice": (NOISE + "problem.uncertainty()", "already declared at spec.py:8", "Merge"),
    "feedback without reach": (
        "problem.uncertainty(feedback=ocp.FixedTimeOfArrival(r[0]))",
        "cannot steer its target",
        "LQR",
    ),
    "feedback with too few controls": (
        "move.dynamics({r: [x, 0, 0]})\nproblem.uncertainty(feedback=ocp.FixedTimeOfArrival([x, r[0]]))",
        "cannot steer",
        "smaller target",
    ),
    "shape of gains": ("problem.uncertainty(feedback=np.ones((4, 1)))", "gains have shape (4, 1)", "(1, 4)"),
    "count of gains": (
        "problem.uncertainty(feedback=np.ones((3, 1, 4)))",
        "3 gain matrices",
        "one for each interval",
    ),
    "free LQR effort": ("problem.uncertainty(feedback=ocp.LQR(1, 0))", "R of LQR", "positive weight"),
    "empty ball": ("ocp.Ball(0)", "radius of a Ball must be positive, or the set is empty", "above zero"),
    "empty box": ("ocp.Box([1, -1])", "half edge of a Box", "above zero"),
    "empty ellipsoid": ("ocp.Ellipsoid([1, 0])", "semi-axes of an Ellipsoid", "above zero"),
    "empty polytope": ("ocp.Polytope([[1, 0], [-1, 0]], [1, -2])", "Polytope is empty", "signs"),
    "flat polytope": ("ocp.Polytope([[1, 0], [-1, 0]], [1, -1])", "Polytope is empty", "signs"),
    "empty cone": ("ocp.Cone([0, 1], 0)", "Cone of half angle 0 is empty", "positive angle"),
    "degrees": (
        "ocp.Cone(axis=[0, 0, 1], half_angle=55)",
        "half angle of a Cone is in radians",
        "math.radians(55)",
    ),
    "number as a set": (
        "ocp.passively_safe(r, avoid=5, horizon=1)",
        "`passively_safe` needs a Box",
        "ocp.Ball(1)",
    ),
    "set before the expression": ("ocp.outside(ocp.Ball(1), r)", "`outside` got a set", "expression first"),
    "no horizon": ("ocp.passively_safe(r, avoid=ocp.Ball(1), horizon=0)", "horizon", "above zero"),
    "passive safety of a control": (
        'problem.require(ocp.passively_safe(u, avoid=ocp.Ball(1), horizon=1), name="safe")',
        "'safe'",
        "Use states",
    ),
    "Python bool": ('problem.require(1 < 2, name="cap")', "'cap' is a plain Python bool", "`x <= 1`"),
    "NumPy bool": ('problem.require(np.ones(2) < 2, name="cap")', "'cap' is a plain Python", "`x <= 1`"),
    "bool in a list": (
        'problem.require([x <= 1, True], name="cap")',
        "'cap' is a plain Python bool",
        "`x <= 1`",
    ),
    "no condition": ('problem.require([], name="cap")', "'cap' is an empty list", "at least one"),
    "no comparison": ('problem.require(x - 1, name="cap")', "'cap' must be a comparison", "<="),
    "not equal": ('problem.require(x != 1, name="cap")', "'cap' must be a comparison", "ocp.outside"),
    "either-or": ('problem.require(ca.logic_or(x <= 1, x >= 2), name="cap")', "'cap'", "ocp.outside"),
    "sets joined by and": (
        "ocp.outside(r, ocp.Ball(1)) and ocp.inside(r, ocp.Ball(2))",
        "`and`",
        "Require each",
    ),
    "path against an end": (
        'problem.require(x <= problem.end(x), name="cap")',
        "'cap' mixes 'x'",
        "`variable`",
    ),
    "window backwards": (
        'problem.require(x <= 1, during=(1, 0), name="cap")',
        "'cap' ends at 0",
        "(from, to)",
    ),
    "window outside the flight": (
        'problem.require(x <= 1, during=(2, 3), name="cap")',
        "'cap' has `during`",
        "0 to 1",
    ),
    "objective without an integral": ("problem.minimize(u**2)", "'u' changes with time", "ocp.integral"),
    "two objectives": (
        "problem.minimize(problem.end(x))\nproblem.maximize(problem.end(x))",
        "spec.py:8",
        "Add them",
    ),
    "unknown method": ('problem.solve("ipopt")', "'ipopt'", "'scp', 'nlp'"),
    "unknown parameter": (
        'problem.parameter("mass", 1)\nproblem.solve(parameters={"mas": 2})',
        "'mas'",
        "Did you mean 'mass'",
    ),
    "NaN for a parameter": (
        'problem.parameter("mass", 1)\nproblem.solve(parameters={"mass": math.nan})',
        "'mass' must be finite",
        "computed",
    ),
}

# The name of a limit, and a spec that asks for `n` of it.
TOO_LARGE = [
    ("SIZE", 'problem.state("q", n - 4)'),
    ("SIZE", 'problem.control("w", n * 10**9)'),
    ("PARAMETER_SIZE", 'problem.parameter("k", np.zeros(n))'),
    ("PHASES", "for k in range(n - 1): problem.phase(str(k), duration=1)"),
    ("INTERVALS", 'problem.phase("late", duration=1, intervals=n)'),
    ("INTERVALS", 'problem.phase("late", times=range(n * 10**9))'),
    ("INTERVALS", 'problem.phase("late", times=np.arange(1.0, n + 2)[None])'),
    ("INTERVALS", "for k in range(2): problem.phase(str(k), duration=1, intervals=n // 2 + 1)"),
    ("FACES", "ocp.Polytope(np.ones((n, 2)), 1)"),
    ("AVOID_DIMENSION", "ocp.outside(ca.repmat(x, n), ocp.Box(1))"),
    ("STARTS", "problem.solve(starts=n)"),
    ("SAMPLES", NOISE + "problem.solve().monte_carlo(n)"),
    ("CASES", 'problem.parameter("k", 1); ocp.sweep(problem, {"k": range(n)})'),
]


def refusal(source, **names):
    """The error of a spec that is run and then solved."""
    names |= {"ocp": ocp, "ca": ca, "np": np, "math": math}
    with pytest.raises(ocp.ModelError) as caught:
        exec(compile(source, "spec.py", "exec"), names)
        names["problem"].solve(progress=lambda _: pytest.fail("a solver ran"))
    return caught.value


@pytest.mark.parametrize("fault", FAULTS)
def test_the_message_gives_the_line_the_culprit_and_a_remedy(fault):
    lines, culprit, remedy = FAULTS[fault]
    message = str(refusal(HEAD + lines))
    assert message.startswith(f"spec.py:{len((HEAD + lines).splitlines())}: ")
    assert culprit in message
    assert remedy.lower() in message.lower()
    assert len(message) < 400


@pytest.mark.parametrize(("source", "missing"), [("", "state"), ('problem.state("x")', "phase")])
def test_an_unfinished_problem_names_what_it_lacks(source, missing):
    message = str(refusal(f'problem = ocp.Problem("bare")\n{source}'))
    assert message.startswith(f"spec.py:1: the problem has no {missing}.")
    assert f"problem.{missing}(" in message


@pytest.mark.parametrize(("name", "lines"), TOO_LARGE)
def test_a_size_beyond_its_limit_is_refused_before_it_takes_memory(name, lines):
    limit = getattr(limits, name)
    refusal(HEAD + FAULTS["count of gains"][0])  # so that imports are not counted
    tracemalloc.start()
    try:
        message = str(refusal(HEAD + lines, n=limit + 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert f"beyond the limit of {limit:,}" in message
    assert peak < 30e6


def test_a_size_at_its_limit_is_accepted():
    assert ocp.Problem().state("x", limits.SIZE).numel() == limits.SIZE


def test_a_refused_call_leaves_the_problem_usable():
    """In a notebook the line is corrected and run again."""
    problem, alien = ocp.Problem("again"), ocp.Problem("other").state("alien")
    for faulty in {"bounds": (1, 0)}, {"guess": [1, 2, 3]}, {"unit": 1}, {"bounds": (0, alien)}:
        with pytest.raises(ocp.ModelError):
            problem.state("x", **faulty)
    x, u = problem.state("x", initial=0, final=2), problem.control("u")
    with pytest.raises(ocp.ModelError):
        problem.dynamics({x: [u, u]})
    problem.dynamics({x: u})
    problem.phase("move", duration=1)
    with pytest.raises(ocp.ModelError):
        problem.require([x <= 1, False])
    problem.minimize(ocp.integral(u**2))
    assert problem.solve().cost == pytest.approx(4)


def test_the_error_keeps_its_line_between_processes():
    error = refusal(HEAD + "ocp.Ball(0)")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("problem.require(0 <= x <= 1)", "chained comparison"), FAULTS["degrees"][::2], FAULTS["gap"][::2]],
)
def test_the_command_exits_with_2_and_no_traceback(line, remedy, tmp_path, capfd):
    spec = tmp_path / "spec.py"
    spec.write_text(f"import ocpdsl as ocp\n{HEAD}{line}\n")
    assert main(["solve", str(spec), "--no-report"]) == 2
    printed = capfd.readouterr().err
    assert "spec.py:9: " in printed
    assert remedy in printed
    assert "Traceback" not in printed


def guide(heading):
    page = (Path(__file__).parent.parent / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    return page.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def test_the_guide_quotes_real_messages():
    real = [refusal(HEAD + lines).args[0] for lines, _, _ in FAULTS.values()]
    quotes = re.findall(r"```text\nspec.py:\d+: (.*?)```", guide("The spec is refused"), re.DOTALL)
    assert len(quotes) >= 5
    for quote in quotes:
        assert " ".join(quote.split()) in real


def test_the_guide_states_every_limit():
    stated = re.findall(r"\| ([\d,]+) \|$", guide("Size limits"), re.MULTILINE)
    assert stated == [f"{value:,}" for name, value in vars(limits).items() if name.isupper()]
