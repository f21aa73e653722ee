"""Solve random trials, plain and restated. Exit with 1 on a false ok, a gap in cost, or under 99% solved."""

import argparse
import os
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # read when NumPy loads; the workers fill the cores

from .attempt import GAP_LIMIT, Attempt, attempt
from .statement import Frame

LEAST_SOLVED = 0.99


def summarize(attempts: list[Attempt]) -> bool:
    """Print the totals, and return whether they are good enough."""
    answers = [answer for each in attempts for answer in (each.plain, each.restated)]
    false = sum(answer.false_ok for answer in answers)
    solved = sum(answer.cost is not None for answer in answers)
    worst, over = max(attempts, key=lambda each: each.gap), sum(each.gap > GAP_LIMIT for each in attempts)
    seconds = [answer.seconds for answer in answers]
    print(f"false oks: {false}")
    print(f"solved:    {solved} of {len(answers)} statements ({solved / len(answers):.1%})")
    print(f"worst gap: {worst.gap:.1e} at seed {worst.seed}; {over} over {GAP_LIMIT:.0e}")
    print(f"CPU time:  median {statistics.median(seconds):.2f} s a solve, longest {max(seconds):.1f} s")
    return not false and not over and solved >= LEAST_SOLVED * len(answers)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m examples.trials", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many seeds (default 1000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--method", choices=["scp", "nlp"], default="scp")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve (default 60)")
    options = parser.parse_args()
    if options.count < 1 or options.first < 0 or (options.workers is not None and options.workers < 1):
        parser.error("count and --workers must be at least 1, and --first at least 0")

    attempts = []
    pool = ProcessPoolExecutor(options.workers)
    try:
        seeds = range(options.first, options.first + options.count)
        for job in as_completed([pool.submit(attempt, s, options.method, options.time_limit) for s in seeds]):
            attempts.append(done := job.result())
            for failure in done.failures:
                print(f"seed {done.seed} ({done.title}): {failure}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    if options.count == 1:
        print(
            done.title,
            Frame.random(done.seed),
            f"plain: {done.plain}",
            f"restated: {done.restated}",
            sep="\n",
        )
    return 0 if summarize(attempts) else 1


if __name__ == "__main__":
    sys.exit(main())
