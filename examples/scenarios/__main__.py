"""Solve rendezvous scenarios, and compare costs with the best known. Exit with 1 unless all verify."""

import argparse
import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import ocpdsl as ocp
from ocpdsl.specs import load_problem

FOLDER = Path(__file__).parent
BEST_COSTS = FOLDER / "best.json"
NAMES = sorted(path.stem for path in FOLDER.glob("[a-z]*.py"))
NEAR = 0.05


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m examples.scenarios", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--method", choices=["scp", "nlp"], default="scp")
    parser.add_argument("--starts", type=int, help="also solve from this many starts, for the best cost")
    parser.add_argument("--time-limit", type=float, help="seconds for each solve, all its starts together")
    parser.add_argument("--record", action="store_true", help=f"keep the best costs in {BEST_COSTS.name}")
    options = parser.parse_args()
    if unknown := sorted(set(options.names) - set(NAMES)):
        parser.error(f"no scenario is called {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    if options.starts is not None and options.starts < 2:
        parser.error("--starts must be at least 2")
    return options


def main() -> int:
    options = read_options()
    warnings.simplefilter("ignore", ocp.SolveWarning)
    best = json.loads(BEST_COSTS.read_text()) if BEST_COSTS.exists() else {}
    verified, gaps, seconds = 0, [], []
    print(f"{'scenario':22} {'result':11} {'cost':>10} {'best':>10} starts     gap iterations  seconds")
    for name in options.names or NAMES:
        problem = load_problem(str(FOLDER / f"{name}.py"))
        began = time.perf_counter()
        solution = problem.solve(options.method, time_limit=options.time_limit)
        seconds.append(time.perf_counter() - began)

        # A lone solve is no evidence of the best cost, so it can lower a known one but not set the first.
        rivals, starts = ([best[name]["cost"]], best[name]["starts"]) if name in best else ([], 0)
        if options.starts:
            search = problem.solve(options.method, starts=options.starts, time_limit=options.time_limit)
            rivals += [search.cost] if search.ok else []
            starts = max(starts, sum(start.status != "limit" for start in search.result.starts))
        if rivals:
            best[name] = {"cost": min(rivals + ([solution.cost] if solution.ok else [])), "starts": starts}
            if options.record:
                BEST_COSTS.write_text(json.dumps(best, indent=2, sort_keys=True) + "\n")

        verified += solution.ok
        known, gap = f"{best[name]['cost']:.6g}" if rivals else "-", "-"
        if solution.ok and rivals:
            gaps.append(solution.cost / best[name]["cost"] - 1)
            gap = f"{gaps[-1]:.1%}"
        result = (
            "verified" if solution.ok else "unverified" if solution.status == "converged" else solution.status
        )
        print(
            f"{name:22} {result:11} {solution.cost:10.6g} {known:>10} {starts:6} {gap:>7} "
            f"{solution.iterations:10} {seconds[-1]:8.1f}",
            flush=True,
        )

    print(f"{verified} of {len(seconds)} verified, in a median of {statistics.median(seconds):.1f} s")
    print(
        f"{sum(gap <= NEAR for gap in gaps)} within {NEAR:.0%} of the best, of {len(gaps)} with a best known"
    )
    return 0 if verified == len(seconds) else 1


if __name__ == "__main__":
    sys.exit(main())
