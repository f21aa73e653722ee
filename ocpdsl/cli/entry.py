"""Run a command, and turn whatever happens into output and an exit status."""

import gc
import importlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout

from ocpdsl import ModelError, SolveWarning
from ocpdsl.cli import documents, terminal
from ocpdsl.cli.arguments import parse
from ocpdsl.cli.outcome import BAD_INPUT, INTERRUPTED, InputError, Outcome, describe
from ocpdsl.report.storage import ResultFileError
from ocpdsl.specs import SpecError

_YOUNG_OBJECTS = 100_000  # between two collections


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # the process is ours, and its imports and graphs are no garbage
        gc.set_threshold(_YOUNG_OBJECTS)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name must not crash an ASCII console.
    try:
        with _stdout_to_stderr() if "--json" in words else nullcontext():
            outcome = _run(words)
        if "--json" in words:
            print(documents.strict(outcome.document))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return outcome.status


def _run(words: list[str]) -> Outcome:
    try:
        return _dispatch(parse(words))
    except KeyboardInterrupt:
        return _failure(INTERRUPTED, "interrupted", "Interrupted.")
    except BrokenPipeError:
        raise
    except (InputError, ModelError, OSError, ResultFileError, SpecError) as error:
        if "--traceback" in words:
            raise
        return _failure(BAD_INPUT, "error", describe(error))


def _dispatch(arguments: Namespace) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)  # The verdict says the same, and more.
        return importlib.import_module(f"ocpdsl.cli.{arguments.module}").run(arguments)


def _failure(status: int, word: str, message: str) -> Outcome:
    terminal.note(f"error: {message}" if status == BAD_INPUT else message)
    return Outcome(status, {"status": word, "ok": False, "message": message})


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Keep standard output for the JSON. The descriptor moves too, for compiled code and child processes."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
