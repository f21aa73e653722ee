import csv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ocpdsl as ocp
from ocpdsl.cli.settings import read_grid
from ocpdsl.specs import load_problem


def test_list_describes_the_bundled_specs(ocpdsl):
    lines = [line.split(maxsplit=1) for line in ocpdsl("list").out.splitlines()]
    assert dict(lines)["gateway"].startswith("Passively safe rendezvous")
    assert ocpdsl("list", "--json").json["specs"] == dict(lines)


def test_version(ocpdsl, capfd):
    with pytest.raises(SystemExit, match="0"):
        ocpdsl("--version")
    assert capfd.readouterr().out.startswith("ocpdsl 0.")


def test_new_writes_a_copy_that_runs_and_never_overwrites(ocpdsl):
    assert ocpdsl("new", "mine", "--from", "two_impulse").status == 0
    run = ocpdsl("solve", "mine.py", "--set", "case=b", "--json", "--no-report")
    assert run.json["cost"] == pytest.approx(0.2452305, rel=1e-4)
    Path("mine.py").write_text("edited")
    assert ocpdsl("new", "mine.py", "--from", "dubins").status == 2
    assert Path("mine.py").read_text() == "edited"


def test_new_brings_the_helpers_along(ocpdsl):
    Path("spec.py").write_text("from cart import build\n")
    assert ocpdsl("new", "elsewhere/copy", "--from", "spec.py").status == 0
    assert Path("elsewhere/cart.py").read_text() == Path("cart.py").read_text()
    Path("elsewhere/cart.py").write_text("edited")
    assert ocpdsl("new", "elsewhere/second", "--from", "spec.py").status == 2
    assert not Path("elsewhere/second.py").exists()


def test_compare_tabulates_and_plots_both_methods(ocpdsl):
    run = ocpdsl("compare", "cart.py", "--set", "distance=2")
    assert run.status == 0
    folder = Path("results/cart-compare")
    table = (folder / "comparison.md").read_text()
    assert table in run.out
    rows = [[cell.strip() for cell in line.split("|")[1:]] for line in table.splitlines()[2:]]
    assert [row[:4] for row in rows] == [
        [method, "adaptive", "converged", "yes"] for method in ("scp", "nlp")
    ]
    assert [float(row[4]) for row in rows] == pytest.approx([48, 48], rel=1e-4)
    assert {"comparison.png", "comparison.html", "nlp-adaptive.ocp"} <= {
        path.name for path in folder.iterdir()
    }


def test_compare_takes_lists_of_treatments(ocpdsl):
    run = ocpdsl("compare", "cart.py", "--method", "scp", "--path", "nodes,adaptive", "--json", "--no-report")
    assert [result["path"] for result in run.json["results"]] == ["nodes", "adaptive"]


def test_a_grid_splits_only_at_its_own_commas():
    assert read_grid(["a=[0,1],(2, 3)", "b='x,y',it's, none,1e3"]) == {
        "a": [[0, 1], (2, 3)],
        "b": ["x,y", "it's", None, 1000.0],
    }


def test_a_sweep_outlives_a_failed_case_and_resumes_only_the_same_spec(ocpdsl):
    words = "sweep", "cart.py", "--set", "weight=-1,2", "--workers", "1", "--json"
    run = ocpdsl(*words)
    failed, solved = run.json["cases"]
    assert (run.status, failed["status"], failed["settings"]) == (1, "error", {"weight": -1})
    assert "the weight must be positive" in failed["message"]
    assert solved["cost"] == pytest.approx(24, rel=1e-4)
    assert ocpdsl(*words).json["cases"][1] == solved  # A new solve would not take the same seconds.

    Path("cart.py").write_text(Path("cart.py").read_text().replace("weight * a**2", "weight * a**2 / 2"))
    assert ocpdsl(*words).json["cases"][1]["cost"] == pytest.approx(12, rel=1e-4)


def test_a_sweep_mixes_keywords_and_parameters(ocpdsl):
    run = ocpdsl("sweep", "cart.py", "--set", "distance=1,2", "--set", "weight=1,3", "--workers", "1")
    assert run.status == 0
    assert "4 of 4 cases verified" in run.out
    with open("results/cart-sweep/sweep.csv", newline="") as file:
        costs = {(row["distance"], row["weight"]): float(row["cost"]) for row in csv.DictReader(file)}
    assert costs == pytest.approx({("1", "1"): 12, ("2", "1"): 48, ("1", "3"): 36, ("2", "3"): 144}, rel=1e-4)
    page = Path("results/cart-sweep/sweep.html").read_text(encoding="utf-8")
    assert "effort against distance" in page and "effort against weight" in page


def test_the_library_writes_the_pages_of_a_comparison_and_a_sweep(ocpdsl):
    problem = load_problem("cart.py")
    ocp.compare(problem, methods=["scp"]).write_report("comparison.html")
    assert "scp, adaptive" in Path("comparison.html").read_text(encoding="utf-8")
    with ThreadPoolExecutor(1) as executor:
        ocp.sweep(problem, {"distance": [1, 2]}, executor=executor, report="sweep.html")
    assert "effort against distance" in Path("sweep.html").read_text(encoding="utf-8")


def test_a_sweep_runs_on_a_dask_scheduler(ocpdsl):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        run = ocpdsl(
            "sweep", "cart.py", "--set", "weight=1,2", "--scheduler", cluster.scheduler_address, "--json"
        )
        assert cluster.scheduler.n_tasks >= 2
    assert [case["cost"] for case in run.json["cases"]] == pytest.approx([12, 24], rel=1e-4)
