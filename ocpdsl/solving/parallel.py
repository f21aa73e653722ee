"""Several starts, and many samples, spread over workers."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Compiled
from ocpdsl.compile.sizes import Scales
from ocpdsl.records import Iteration, MonteCarlo, Plan, Result, Start
from ocpdsl.solving.options import Options
from ocpdsl.solving.result import Draft, interruptible, solve_start
from ocpdsl.verification import threads
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.monte_carlo import Batch, fly_batch
from ocpdsl.verification.sampling import Sampler
from ocpdsl.verification.tally import tally

_BATCH = 500  # samples, at most
_THREADED = 8  # so few batches do not repay the start and the memory of processes


def solve(
    compiled: Compiled,
    parameters: np.ndarray,
    plan: Plan | None,
    options: Options,
    executor: Executor | None,
    progress: Callable[[Iteration], object] | None,
) -> Draft:
    """Of all the starts, the cheapest verified result, or else the one that is nearest to it."""
    if options.starts == 1:
        return solve_start(compiled, parameters, plan, options, progress=progress)
    from ocpdsl.solving import workers

    began, stopped = time.time(), list[bool]()
    deadline = began + (options.time_limit or np.inf)
    indices = itertools.takewhile(
        lambda index: not index or (not stopped and time.time() < deadline), range(options.starts)
    )
    job, best, ranked = partial(_start, compiled, parameters, plan, options, deadline), None, []
    with interruptible(lambda: stopped.append(True)):
        for index, result in enumerate(workers.each(job, indices, options.starts, executor)):
            if isinstance(result, Exception):
                raise result
            worst = result.verification.checks[0]
            rank = (
                not result.ok,
                not worst.ok,
                compiled.sign * result.cost if worst.ok else worst.violation / worst.tolerance,
            )
            ranked.append((rank, Start(index, result.status, result.ok, result.cost, len(result.history))))
            best = (rank, result) if best is None or rank < best[0] else best
            if progress is not None and result.history:
                progress(replace(result.history[-1], seconds=time.time() - began))
    assert best is not None
    result, starts = best[1], tuple(start for _, start in sorted(ranked, key=lambda pair: pair[0]))
    note = f" Only {len(starts)} of {options.starts} starts were run." if len(starts) < options.starts else ""
    seconds = time.time() - began - result.verify_seconds
    result = replace(
        result,
        starts=starts,
        message=result.message + note,
        solve_seconds=seconds,
        settings=options.settings(),
    )
    return Draft(result)


def _start(
    compiled: Compiled,
    parameters: np.ndarray,
    plan: Plan | None,
    options: Options,
    deadline: float,
    index: int,
) -> Result:
    left = None if options.time_limit is None else max(deadline - time.time(), 1e-3)
    return solve_start(compiled, parameters, plan, replace(options, time_limit=left), index).whole()


@threads.single_blas()
def monte_carlo(
    nominal: Flight, scales: Scales, samples: int, seed: int, executor: Executor | None
) -> MonteCarlo:
    began, sampler = time.perf_counter(), Sampler(nominal)
    size = min(_BATCH, sampler.batch(sampler.has_drifts))
    count = -(-samples // size)
    batches = ((number, min(size, samples - number * size)) for number in range(count))
    job = partial(_batch, sampler, scales, seed)
    if count <= _THREADED and executor is None:
        outcomes: Iterable[Batch] = threads.each(job, list(batches))
    else:
        from ocpdsl.solving import workers

        # Forked workers inherit whatever the first batch builds.
        first = [job(next(batches))] if executor is None else []
        outcomes = itertools.chain(first, _raising(workers.each(job, batches, count - len(first), executor)))
    return replace(tally(outcomes, nominal, seed, samples), seconds=time.perf_counter() - began)


@threads.single_blas()
def _batch(sampler: Sampler, scales: Scales, seed: int, item: tuple[int, int]) -> Batch:
    return fly_batch(sampler, scales, seed, *item)


def _raising(outcomes: Iterator[Any]) -> Iterator[Any]:
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
        yield outcome
