"""Solve bundled specs with SCP and with IPOPT, and print one Markdown table.

python examples/compare_backends.py [SPEC ...]

Each row is `ocp.compare` on one spec with its default settings, so both backends start from the same guess.
"""

import argparse

import ocpdsl as ocp
from ocpdsl.specs import bundled, load_problem

SKIPPED = ("gateway_free_times", "gateway_published")  # variants of `gateway`


def cells(solution: ocp.Solution) -> str:
    cost = f"{solution.cost:.7g}" if solution.ok else f"{solution.status}, not verified"
    return f"{cost} | {solution.iterations} | {solution.result.solve_seconds:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("specs", nargs="*", default=[name for name in bundled() if name not in SKIPPED])
    print(
        "| Spec | SCP cost | Iterations | Solve, s | NLP cost | Iterations | Solve, s | NLP time over SCP |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for name in parser.parse_args().specs:
        problem = load_problem(name)
        ocp.compare(problem, max_iterations=5)  # so that neither backend pays for imports
        scp, nlp = ocp.compare(problem)
        ratio = nlp.result.solve_seconds / scp.result.solve_seconds
        print(f"| `{name}` | {cells(scp)} | {cells(nlp)} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main()
