from pathlib import Path

import pytest

HEAD = """\
import math
import casadi as ca
import ocpdsl as ocp
problem = ocp.Problem("Faulty")
x = problem.state("x", initial=0)
r = problem.state("r", 3)
"""


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("problem.require(0 <= x <= 1)", "Write one `require` for each side"),
        ("y = r + ca.vertcat(x, x)", "do not match (3x1 and 2x1)"),
        ("y = r @ r", "`ca.dot` the inner product"),
        ("y = math.sin(x)", "`ca.sin`, not `math.sin`"),
        ("y = r[3]", "Out of bounds"),
        ("y = ca.norm_2([x, x])", "Join them with `ca.vertcat(a, b)`"),
        ("y = (x", "not valid Python"),
        ("y = np.sin(x)", "Add `import numpy as np`"),
        ("problme.dynamics({})", "Did you mean 'problem'?"),
        ("problem.minimise(x)", "Did you mean 'minimize'?"),
        ("import absent_helper", "put the module beside the spec"),
        ("y = 1 / 0", "ZeroDivisionError"),
        ("raise SystemExit(0)", "ends the program"),
        ('problem.state("x")', "'x'"),
    ],
)
def test_a_fault_in_a_spec_shows_its_line_and_a_remedy(ocpdsl, line, remedy):
    Path("faulty.py").write_text(f"{HEAD}{line}\n")
    run = ocpdsl("solve", "faulty.py")
    assert run.status == 2
    assert run.err.startswith("error: faulty.py:7: ")
    assert run.err.endswith(f"\n    {line}\n")
    assert remedy in run.err
    assert ".cpp" not in run.err
    assert not Path("results").exists()


def test_a_fault_found_at_the_solve_shows_its_line(ocpdsl):
    Path("faulty.py").write_text(f"{HEAD}problem.dynamics({{x: 1}})\nproblem.phase('go', duration=1)")
    run = ocpdsl("solve", "faulty.py", "--no-report")
    assert run.status == 2
    assert "error: faulty.py:6: " in run.err
    assert 'r = problem.state("r", 3)' in run.err


def test_a_fault_in_a_helper_shows_the_line_of_the_helper(ocpdsl):
    Path("helper.py").write_text("def drag():\n    return {}['cd']\n")
    Path("faulty.py").write_text("import helper\nhelper.drag()\n")
    assert ocpdsl("solve", "faulty.py").err.startswith("error: helper.py:2: KeyError: 'cd'.")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "defines neither `problem` nor `build`"),
        ("def build(): pass", "End it with `return problem`"),
        ("def build(mass): pass", "needs the setting 'mass'"),
        ("problem = 3", "It must be an ocp.Problem"),
    ],
)
def test_a_file_that_gives_no_problem(ocpdsl, source, message):
    Path("faulty.py").write_text(source)
    run = ocpdsl("solve", "faulty.py")
    assert run.status == 2
    assert message in run.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve gatewy", "Did you mean 'gateway'?"),
        ("solve crat.py", "Did you mean 'cart.py'?"),
        ("solve .", "is a folder"),
        ("solve cart.py --set wieght=2", "Did you mean 'weight'? It takes weight, noisy, name, distance."),
        ("solve cart.py --set weight", "takes KEY=VALUE"),
        ("solve cart.py --set weight=2kg", "must be a number, not '2kg'"),
        ("solve cart.py --set noisy=no", "must be True or False"),
        ("solve cart.py --set distance=far", "takes a number"),
        ("solve cart.py --set distance=[1,2]", "distance"),
        ("solve cart.py --samples -1", "--samples: must be a whole number"),
        ("solve cart.py --time-limit nan", "must be a positive number"),
        ("solve cart.py --method ipopt", "invalid choice"),
        ("solve cart.py --algorithm magic", "magic"),
        ("solve cart.py --guess absent.ocp", "absent.ocp: No such file"),
        ("solve cart.py --guess cart.py", "not a saved ocpdsl result"),
        ("solve cart.py --out cart.py/results", "Cannot write to the folder"),
        ("compare cart.py --path adaptive,knots", "'knots' is not one of"),
        ("sweep cart.py", "needs values to try"),
        ("sweep cart.py --set weight=1,,2", "has an empty value"),
        ("sweep cart.py --set distanse=1,2", "Did you mean 'distance'?"),
        ("sweep cart.py --set weight=-1,-2", "cart.py:6: ValueError: the weight must be positive"),
    ],
)
def test_bad_options_exit_with_2_and_still_print_json(ocpdsl, words, message):
    run = ocpdsl(*words.split(), "--json")
    assert (run.status, run.json["status"], run.json["ok"]) == (2, "error", False)
    assert message in run.json["message"]
    assert message in run.err
    assert "iteration" not in run.err


def test_a_bad_option_is_not_blamed_on_a_line(ocpdsl):
    assert ".py:" not in ocpdsl("solve", "cart.py", "--algorithm", "magic", "--no-report").err


def test_a_fault_of_the_library_is_not_called_bad_input(ocpdsl, monkeypatch):
    monkeypatch.setattr("ocpdsl.Problem.solve", lambda *arguments, **options: int("many"))
    with pytest.raises(ValueError, match="invalid literal"):
        ocpdsl("solve", "cart.py", "--no-report")


def test_the_traceback_is_there_on_request(ocpdsl):
    with pytest.raises(ValueError, match="cart.py:6") as caught:
        ocpdsl("solve", "cart.py", "--set", "weight=0", "--traceback")
    assert str(caught.value.__cause__) == "the weight must be positive"
