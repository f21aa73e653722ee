"""Run independent jobs on any executor, by default on local processes, and return them in order."""

import collections
import hashlib
import multiprocessing
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from ocpdsl.verification.threads import cores

_IN_FLIGHT = 256  # jobs handed to a user's executor at once, which bounds the memory
_worker = threading.local()
_inherited: Callable[[Any], Any] | None = None


def each(
    job: Callable[[Any], Any], items: Iterable[Any], count: int, executor: Executor | None
) -> Iterator[Any]:
    """`job(item)` for each of `count` items. A job that fails yields its exception."""
    if executor is not None:
        packed = pickle.dumps(job)
        digest = hashlib.sha256(packed).digest()
        submitted = (executor.submit(_run_packed, digest, packed, item) for item in items)
        yield from map(_outcome, _windowed(submitted, _IN_FLIGHT))
    elif min(count, cores()) == 1 or multiprocessing.current_process().daemon or _inherited is not None:
        for item in items:
            try:
                yield job(item)
            except Exception as error:
                yield error
    else:
        yield from _on_processes(job, iter(items), min(count, cores()))


def _on_processes(job: Callable[[Any], Any], items: Iterator[Any], workers: int) -> Iterator[Any]:
    # A fork takes the compiled problem along for free, and needs no `__main__` guard in the user's script.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pending: collections.deque[Any] = collections.deque()

    def submit(pool: Executor, item: Any) -> Future[Any]:
        pending.append(item)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*fork.*", category=DeprecationWarning)
            return pool.submit(_run_inherited, item)

    while True:
        try:
            with ProcessPoolExecutor(workers, context, _inherit, (job,)) as pool:
                for future in _windowed((submit(pool, item) for item in items), 2 * workers):
                    if isinstance(outcome := _outcome(future), BrokenExecutor):
                        raise outcome
                    pending.popleft()
                    yield outcome
            return
        except BrokenExecutor:
            # A worker died. Each job that was under way gets a process to itself, so only the culprit fails.
            while pending:
                with ProcessPoolExecutor(1, context, _inherit, (job,)) as pool:
                    yield _outcome(pool.submit(_run_inherited, pending.popleft()))


def _windowed(futures: Iterator[Future[Any]], size: int) -> Iterator[Future[Any]]:
    window: collections.deque[Future[Any]] = collections.deque()
    try:
        for future in futures:
            window.append(future)
            if len(window) >= size:
                yield window.popleft()
        while window:
            yield window.popleft()
    finally:
        for future in window:
            future.cancel()


def _outcome(future: Future[Any]) -> Any:
    try:
        return future.result()
    except Exception as error:
        return error


def _inherit(job: Callable[[Any], Any]) -> None:
    global _inherited
    _inherited = job
    signal.signal(signal.SIGINT, lambda *_: None)  # an idle worker leaves Ctrl-C to its parent


def _run_inherited(item: Any) -> Any:
    assert _inherited is not None
    return _inherited(item)


def _run_packed(digest: bytes, packed: bytes, item: Any) -> Any:
    """A worker unpacks a job once, so that what it builds for one item serves the next."""
    if getattr(_worker, "digest", None) != digest:
        _worker.job, _worker.digest = pickle.loads(packed), digest
    return _worker.job(item)
