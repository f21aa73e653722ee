"""Monte Carlo, starts and sweeps on every kind of executor."""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.stats import norm
from threadpoolctl import ThreadpoolController

import ocpdsl as ocp
from ocpdsl.solving import parallel, workers
from ocpdsl.verification import threads

SAMPLES = 1900  # several batches, the last one short
FAILED = -1.0  # stands for the cost of a case that is not ok


def cart(weight=1.0, noisy=False):
    """From rest to rest in unit time, the least effort is 12 weight distance^2."""
    problem = ocp.Problem("Cart")
    x = problem.state("x", initial=0, final=problem.parameter("distance", 1.0))
    v = problem.state("v", initial=0, final=0)
    a = problem.control("a", bounds=(-50, 50))
    problem.dynamics({x: v, v: a})
    problem.phase("move", duration=1, intervals=4)
    if noisy:
        problem.uncertainty(initial={v: ocp.Gaussian(0.1)}, actuation={a: ocp.Gaussian(0.01)})
        problem.require(v <= 1.6, probability=0.8, name="speed")
    problem.minimize(ocp.integral(weight * a**2))
    return problem


def fragile(weight, parent=None):
    if weight < 0:
        raise ValueError("the weight is negative")
    if weight == 0:
        assert os.getpid() != parent
        os._exit(1)
    return cart(weight)


def summary(outcome):
    return outcome.cost, outcome.rates, outcome.cost_histogram.counts.tolist()


def costs(cases):
    return [case.solution.cost if case.ok else FAILED for case in cases]


class Counting(ThreadPoolExecutor):
    jobs = 0

    def submit(self, *arguments):
        self.jobs += 1
        return super().submit(*arguments)


def counted_sweep(*arguments, **options):
    """The costs, and how many cases were solved for them."""
    with Counting(1) as executor:
        return costs(ocp.sweep(*arguments, executor=executor, **options)), executor.jobs


@pytest.fixture(scope="module")
def noisy():
    return cart(noisy=True).solve()


@pytest.fixture(scope="module")
def serial(noisy):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", lambda: 1)
        outcome = noisy.monte_carlo(SAMPLES, seed=7)
    # The speed peaks one standard deviation below its limit.
    assert outcome.violations["speed"] == pytest.approx(norm.sf(1), abs=0.04)
    return summary(outcome)


@pytest.mark.parametrize(("cores", "threaded"), [(2, 0), (3, 0), (3, 8)])
def test_monte_carlo_is_the_same_on_any_number_of_cores(cores, threaded, noisy, serial, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: cores)
    monkeypatch.setattr(threads, "cores", lambda: cores)
    monkeypatch.setattr(parallel, "_THREADED", threaded)
    assert summary(noisy.monte_carlo(SAMPLES, seed=7)) == serial
    assert summary(noisy.monte_carlo(SAMPLES, seed=8)) != serial


@pytest.mark.parametrize(
    "pool",
    [
        partial(ThreadPoolExecutor, 1),
        partial(ThreadPoolExecutor, 3),
        partial(ProcessPoolExecutor, 2, multiprocessing.get_context("spawn")),
    ],
    ids=["one thread", "three threads", "fresh processes"],
)
def test_monte_carlo_is_the_same_on_any_executor(pool, noisy, serial):
    with pool() as executor:
        assert summary(noisy.monte_carlo(SAMPLES, seed=7, executor=executor)) == serial


def test_blas_keeps_one_thread_within_a_solve_and_gets_its_own_back(monkeypatch):
    def counts():
        return {one["num_threads"] for one in controller.info()}

    controller, seen = ThreadpoolController().select(user_api="blas"), []
    monkeypatch.setattr(threads, "_blas", lambda: controller)
    with controller.limit(limits=2):
        cart().solve(progress=lambda _: seen.append(counts()))
        assert seen[-1] <= {1} and counts() <= {2}


def test_a_sweep_of_parameters_returns_live_solutions_in_order():
    seen = []
    cases = ocp.sweep(cart(), {"distance": [3, 1, 2]}, progress=seen.append)
    assert [case.settings for case in cases] == [{"distance": 3}, {"distance": 1}, {"distance": 2}]
    assert costs(cases) == pytest.approx([108, 12, 48], rel=1e-5)
    assert cases[0].solution.value("x", 0.5) == pytest.approx(1.5, rel=1e-5)
    assert len(seen) == 3


def test_a_sweep_of_settings_takes_every_combination():
    cases = ocp.sweep(cart, {"weight": [1, 2], "noisy": [False, True]}, method="nlp")
    assert [tuple(case.settings.values()) for case in cases] == [(1, False), (1, True), (2, False), (2, True)]
    assert costs(cases) == pytest.approx([12, 12, 24, 24], rel=1e-5)
    assert {case.solution.result.settings["method"] for case in cases} == {"nlp"}


def test_an_infeasible_or_faulty_case_does_not_end_a_sweep():
    cases = ocp.sweep(cart(), [{"distance": 100}, {"distanse": 1}, {"distance": 2}])
    assert costs(cases) == pytest.approx([FAILED, FAILED, 48], rel=1e-5)
    assert cases[0].solution.status == "infeasible"
    assert "Did you mean 'distance'" in cases[1].error


def test_a_worker_that_dies_fails_only_its_own_case(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    cases = ocp.sweep(partial(fragile, parent=os.getpid()), {"weight": [1, 0, 2, -1, 3, 4, 5]})
    assert costs(cases) == pytest.approx([12, FAILED, 24, FAILED, 36, 48, 60], rel=1e-5)
    assert "BrokenProcessPool" in cases[1].error
    assert cases[3].error == "ValueError: the weight is negative"


def test_an_interrupted_sweep_resumes(tmp_path):
    grid, expected = {"distance": [1, 2, 3, 4]}, pytest.approx([12, 48, 108, 192], rel=1e-5)

    def interrupt(case):
        if case.settings["distance"] == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ocp.sweep(cart(), grid, directory=tmp_path, progress=interrupt)
    assert counted_sweep(cart(), grid, directory=tmp_path) == (expected, 2)
    assert counted_sweep(cart(), grid, directory=tmp_path) == (expected, 0)

    damaged = min(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert counted_sweep(cart(), grid, directory=tmp_path) == (expected, 1)


def test_a_problem_that_was_solved_before_still_resumes(tmp_path):
    problem, grid = cart(), {"distance": [2]}
    problem.solve()
    assert counted_sweep(problem, grid, directory=tmp_path)[1] == 1
    assert counted_sweep(cart(), grid, directory=tmp_path)[1] == 0


def test_a_changed_problem_or_option_is_solved_afresh(tmp_path):
    sweep = partial(counted_sweep, cases={"distance": [1, 2]}, directory=tmp_path)
    assert sweep(cart()) == (pytest.approx([12, 48], rel=1e-5), 2)
    assert sweep(cart(weight=2)) == (pytest.approx([24, 96], rel=1e-5), 2)
    assert sweep(cart(weight=2), method="nlp") == (pytest.approx([24, 96], rel=1e-5), 2)


def test_a_dask_cluster_gives_the_same_samples_starts_and_sweep(noisy, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        executor = client.get_executor()
        assert summary(noisy.monte_carlo(SAMPLES, seed=7, executor=executor)) == serial
        assert cart().solve(starts=3, executor=executor).starts == cart().solve(starts=3).starts
        cases = ocp.sweep(cart(), {"distance": [1, 100, np.nan, 2]}, executor=executor)
        assert costs(cases) == pytest.approx([12, FAILED, FAILED, 48], rel=1e-5)
        assert cases[2].error.startswith("ModelError")
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert sum(done.values()) >= 4 + 3 + 4


@pytest.mark.parametrize("method", ["scp", "nlp"])
def test_solving_in_threads_leaves_the_standard_streams_alone(method):
    streams, seen = (sys.stdout, sys.stderr), set()

    def watch(_):
        seen.add((sys.stdout, sys.stderr))

    def solve(distance):
        return cart().solve(method, parameters={"distance": distance}, progress=watch).cost

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(solve, [1, 2, 0.5])) == pytest.approx([12, 48, 3], rel=1e-5)
    assert seen | {(sys.stdout, sys.stderr)} == {streams}
