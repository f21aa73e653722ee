import subprocess
import sys
from pathlib import Path

import pytest

import ocpdsl as ocp


def written(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_a_solve_prints_a_summary_and_writes_a_report(ocpdsl):
    run = ocpdsl("solve", "cart.py", "--set", "noisy=true")
    assert run.status == 0
    for words in "Cart: converged and verified", "Worst margins", "Monte Carlo: 1000 samples":
        assert words in run.out
    assert "iteration 1, cost" in run.err
    figures = [
        f"{name}.png" for name in ("controls", "convergence", "dispersion", "histograms", "margins", "states")
    ]
    assert written("results/cart") == sorted([*figures, "plan.csv", "report.html", "solution.ocp"])
    assert ocp.load("results/cart/solution.ocp").result.monte_carlo.samples == 1000

    # The old report must not stay beside a new solution, but the user's own files must.
    Path("results/cart/paths.png").write_text("mine")
    assert ocpdsl("solve", "cart.py", "--no-report", "--out", "results/cart").status == 0
    assert written("results/cart") == ["paths.png", "plan.csv", "solution.ocp"]


def test_json_has_the_documented_shape(ocpdsl):
    run = ocpdsl("solve", "cart.py", "--set", "weight=0.5", "--set", "distance=2", "--json", "--no-report")
    document = run.json
    assert (run.status, document["status"], document["ok"]) == (0, "converged", True)
    assert document["cost"] == pytest.approx(24, rel=1e-4)
    assert document["times"] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert document["states"]["x"][-1] == [pytest.approx(2, abs=1e-4)]
    assert document["controls"]["a"][0] == [pytest.approx(12, rel=1e-2)]
    assert document["parameters"] == {"distance": [2]}
    assert document["monte_carlo"] is None
    (arrival,) = (entry for entry in document["constraints"] if entry["name"] == "arrival")
    assert 0 <= arrival["violation"] <= arrival["tolerance"]
    assert {"phase", "time", "margin"} <= set(arrival)
    assert "building" in run.err
    assert not Path("results").exists()


def test_samples_follow_the_seed(ocpdsl):
    def sampled(*words):
        run = ocpdsl("solve", "cart.py", "--set", "noisy=True", "--json", "--no-report", *words)
        return run.json["monte_carlo"]

    outcome = sampled("--samples", "50", "--seed", "3")
    assert (outcome["samples"], outcome["seed"], outcome["violations"]["speed"]) == (50, 3, 0)
    assert outcome["intervals"]["speed"] == pytest.approx([0, 1 - 0.025 ** (1 / 50)])
    assert sampled("--samples", "0") is None


def test_an_unsolved_problem_exits_with_1_and_keeps_its_iterate(ocpdsl):
    words = "solve cart.py --set distance=100 --set noisy=true --json --no-report --out kept"
    run = ocpdsl(*words.split())
    assert (run.status, run.json["status"], run.json["monte_carlo"]) == (1, "infeasible", None)
    assert run.json["constraints"][0]["violation"] > 0
    assert run.json["conflicts"]
    assert ocp.load("kept/solution.ocp").status == "infeasible"


def test_solver_options_reach_the_solver(ocpdsl):
    ocpdsl("solve", "cart.py", "--no-report", "--out", "first")
    words = "solve cart.py --method nlp --path nodes --guess first/solution.ocp --starts 2 --json --no-report"
    document = ocpdsl(*words.split()).json
    assert (document["method"], document["path"], len(document["starts"])) == ("nlp", "nodes", 2)
    assert (
        ocpdsl("solve", "dubins", "--time-limit", "1e-9", "--json", "--no-report").json["status"] == "limit"
    )


def test_the_plan_is_kept_when_sampling_is_interrupted(ocpdsl, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(ocp.Solution, "monte_carlo", interrupt)
    run = ocpdsl("solve", "cart.py", "--set", "noisy=true", "--no-report", "--out", "kept")
    assert "Monte Carlo was interrupted" in run.err
    assert ocp.load("kept/solution.ocp").ok


def test_the_result_is_printed_even_if_it_cannot_be_saved(ocpdsl):
    Path("blocked/solution.ocp").mkdir(parents=True)
    run = ocpdsl("solve", "cart.py", "--out", "blocked", "--json")
    assert (run.status, run.json["ok"]) == (2, True)
    assert "Cannot write" in run.err


def test_a_terminal_shows_names_as_text(ocpdsl, monkeypatch):
    for stream in sys.stdout, sys.stderr:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "200")
    name = "[/red]:car:\x07"
    Path("named.py").write_text(Path("cart.py").read_text().replace('"arrival"', repr(name)))
    run = ocpdsl("solve", "named.py", "--no-report")
    assert "─" in run.out
    assert r"[/red]:car:\x07" in run.out


def test_a_real_process_prints_only_json(ocpdsl):
    with open("cart.py", "a") as file:
        file.write("import os\nos.write(1, b'from compiled code')\n")
    command = [sys.executable, "-m", "ocpdsl", "solve", "cart.py", "--method", "nlp", "--json", "--no-report"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.startswith('{"name": "Cart"')
    assert done.stdout.count("\n") == 1
    assert "from compiled code" in done.stderr


def test_a_reader_that_leaves_early_does_not_cost_the_report(ocpdsl):
    words = sys.executable, "-m", "ocpdsl", "solve", "bryson_denham"
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.close()
    assert "report.html" in written("results/bryson_denham")
