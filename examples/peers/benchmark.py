"""Race ocpdsl against OpenSCvx and rockit on five problems, and print a Markdown table.

Run `python examples/peers/benchmark.py` on an idle Linux or macOS machine. The first run installs the peers
from PyPI into an environment of their own. OpenSCvx needs about 5 GiB for the descent.
"""

import argparse
import sys
from pathlib import Path

from environment import PEERS, peer_python
from judge import CASES
from measure import measure
from table import Results, markdown

TOOLS = ["ocpdsl", *PEERS]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=TOOLS, help="the tools to run")
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES), help="what to solve")
    parser.add_argument("--runs", type=positive, default=1, help="later processes to take the median of")
    parser.add_argument("--repeats", type=positive, default=3, help="repeat solves to take the median of")
    parser.add_argument("--timeout", type=positive, default=300, help="seconds allowed for each process")
    default_venv = Path(__file__).resolve().parents[2] / ".venv-peers"
    parser.add_argument("--venv", type=Path, default=default_venv, help="the peers' environment")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    pythons = {"ocpdsl": Path(sys.executable)}
    if peers := [tool for tool in arguments.tools if tool in PEERS]:
        pythons |= dict.fromkeys(peers, peer_python(arguments.venv, peers))

    results: Results = {}
    for problem in arguments.problems:
        for tool in arguments.tools:
            print(f"{problem}: {tool}", file=sys.stderr)
            try:
                results[problem, tool] = measure(
                    pythons[tool], tool, problem, arguments.runs, arguments.repeats, arguments.timeout
                )
            except RuntimeError as error:
                print(error, file=sys.stderr)
                results[problem, tool] = None
    print(markdown(results))
    return 1 if None in results.values() else 0


if __name__ == "__main__":
    sys.exit(main())
