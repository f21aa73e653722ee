"""Fly batches side by side. Kernels and NumPy release the interpreter's lock, and threads share memory."""

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")

_MOST = 4  # about a quarter of a batch's time is spent under the lock
_limits: list[Any] = []  # one for each caller within `single_blas`
_LIMITING = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available() -> int:
    """How many threads are worth running. A worker process has no cores to spare."""
    multiprocessing = sys.modules.get("multiprocessing")
    return 1 if multiprocessing and multiprocessing.parent_process() else min(cores(), _MOST)


def each(job: Callable[[_Item], _Outcome], items: Sequence[_Item]) -> list[_Outcome]:
    """`job(item)` for each item, in order."""
    if (count := min(len(items), available())) <= 1:
        return list(map(job, items))
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(count)
    try:
        # The context holds NumPy's error state.
        futures = [pool.submit(contextvars.copy_context().run, job, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def single_blas() -> Iterator[None]:
    """These matrices are too small for BLAS's own threads, which spin between calls and take the cores."""
    with _LIMITING:
        _limits.append(_limits[0] if _limits else _blas() and _blas().limit(limits=1))
    try:
        yield
    finally:
        with _LIMITING:
            if (limit := _limits.pop()) and not _limits:
                limit.restore_original_limits()


@cache
def _blas() -> Any:
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":  # as in the command, which then need not look
        return None
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
