"""Solve the Gateway case as it was published, and print our Monte Carlo beside the paper's.

python examples/published.py [--samples N] [--iterations N] [--epsilon E]

The paper is Elango, Vinod, Kitamura, Açıkmeşe, Di Cairano and Weiss, "Successive Convexification for
Passively-Safe Spacecraft Rendezvous on Near Rectilinear Halo Orbit". It gives no epoch, so the station's
orbit differs from ours. Nothing here is tuned to match its figures.
"""

import argparse
import warnings

import ocpdsl as ocp
from ocpdsl.records import Rate
from ocpdsl.specs import load_problem

# The paper gives no values. These are like those of the first author's public ct-scvx examples.
WEIGHTS = ocp.ProxLinear(penalty=30, proximal=1, cost_factor=0.01, slack_tolerance=1e-7, step_tolerance=5e-4)

PAPER = {
    "Mean delta-v, m/s": "26.3",
    "Least delta-v, m/s": "20.2",
    "Most delta-v, m/s": "34.8",
    "Unsafe, whole flight": "0%",
    "Off the approach cone": "0.8%",
    "Over the thrust limit": "0.4%",
}


def percent(rate: Rate) -> str:
    return f"{rate.share:.1%} ({rate.low:.1%} to {rate.high:.1%})"


def column(solution: ocp.Solution, samples: int, seed: int) -> dict[str, str]:
    outcome = solution.monte_carlo(samples, seed)
    margin = min(
        check.margin for check in solution.result.verification.checks if check.name == "passive safety"
    )
    return {
        "Status": solution.status,
        "Verified": "yes" if solution.ok else "no",
        "Iterations": str(solution.iterations),
        "Worst margin of passive safety": f"{margin:.2g}",
        "Nominal delta-v, m/s": f"{solution.cost:.1f}",
        "Mean delta-v, m/s": f"{outcome.cost['mean']:.1f}",
        "Least delta-v, m/s": f"{outcome.cost['min']:.1f}",
        "Most delta-v, m/s": f"{outcome.cost['max']:.1f}",
        "Unsafe, whole flight": percent(outcome.rates["passive safety"]),
        "Unsafe, failure from 0.125 to 47.75 h": percent(outcome.inside_window["passive safety"]),
        "Unsafe, failure outside that window": percent(outcome.outside_window["passive safety"]),
        "Off the approach cone": percent(outcome.rates["approach cone"]),
        "Over the thrust limit": percent(outcome.rates["thrust"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, help="the most for each solve")
    parser.add_argument("--epsilon", type=float, help="keep this one; by default it shrinks until verified")
    arguments = parser.parse_args()

    problem, limit = load_problem("gateway_published"), arguments.iterations
    warnings.simplefilter("ignore", ocp.SolveWarning)  # the verdicts are printed below
    solutions = {
        "Published method": problem.solve(
            path="isoperimetric", epsilon=arguments.epsilon, algorithm=WEIGHTS, max_iterations=limit
        ),
        "Default method": problem.solve(max_iterations=limit),
    }
    columns = [column(solution, arguments.samples, arguments.seed) for solution in solutions.values()]
    print(f"| | The paper | {' | '.join(solutions)} |\n|---|---|---|---|")
    for row in columns[0]:
        print(f"| {row} | {PAPER.get(row, '')} | {' | '.join(one[row] for one in columns)} |")
    print(f"\nOur rates are of {arguments.samples} samples, with 95% intervals.")
    for name, solution in solutions.items():
        if not solution.ok:
            print(f"\n{name}: {solution.message}")


if __name__ == "__main__":
    main()
