"""Fly batches side by side. Kernels and NumPy release the interpreter's lock, and threads share memory."""

import contextvars
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")

_MOST = 4  # about a quarter of a batch's time is spent under the lock


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(job: Callable[[_Item], _Outcome], items: Sequence[_Item]) -> list[_Outcome]:
    """`job(item)` for each item, in order. A worker process has no cores to spare."""
    if (count := min(len(items), cores(), _MOST)) <= 1 or multiprocessing.parent_process():
        return list(map(job, items))
    pool = ThreadPoolExecutor(count)
    try:
        # The context holds NumPy's error state.
        futures = [pool.submit(contextvars.copy_context().run, job, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
