"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ocpdsl import load
from ocpdsl.cli.outcome import InputError

METHODS = ("scp", "nlp")
PATHS = ("adaptive", "isoperimetric", "nodes")
DEFAULT_SAMPLES = 1000


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        from importlib.metadata import version  # Too slow to import for every run.

        print(f"ocpdsl {version('ocpdsl')}")
        parser.exit()


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="ocpdsl",
        description="Solve and verify safety-constrained optimal control. Try `ocpdsl solve gateway`.",
        epilog="Exit status: 0 verified, 1 not solved, 2 bad input.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        added.set_defaults(module=module)
        return added

    solve = command("solve", "solve", "solve a spec, verify the plan and write a report")
    _add_spec(solve, "KEY=VALUE", "a keyword of the spec's `build`, or a parameter; repeatable")
    _add_approach(solve)
    _add_solver_options(solve)
    solve.add_argument(
        "--samples",
        type=_whole(0),
        metavar="N",
        help=f"Monte Carlo samples (default {DEFAULT_SAMPLES} where there is uncertainty; 0 skips)",
    )
    _add_output(solve, "results/SPEC")

    compare = command("compare", "compare", "solve a spec in several ways, and tabulate them")
    _add_spec(compare, "KEY=VALUE", "a keyword of the spec's `build`, or a parameter; repeatable")
    for name, choices, default in ("method", METHODS, "scp,nlp"), ("path", PATHS, "adaptive"):
        compare.add_argument(
            f"--{name}",
            f"--{name}s",
            dest=f"{name}s",
            type=_several(choices),
            action="extend",
            metavar="A,B",
            help=f"any of {', '.join(choices)} (default {default})",
        )
    _add_solver_options(compare)
    _add_output(compare, "results/SPEC-compare")

    sweep = command("sweep", "sweep", "solve a spec for every combination of settings")
    _add_spec(sweep, "KEY=A,B,C", "the values of a keyword of `build`, or of a parameter; repeatable")
    _add_approach(sweep)
    _add_solver_options(sweep)
    where = sweep.add_mutually_exclusive_group()
    where.add_argument("--workers", type=_whole(1), metavar="N", help="local processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler that runs the cases")
    _add_output(sweep, "results/SPEC-sweep", report=False)

    listing = command("list", "listing", "list the bundled specs")
    listing.add_argument("--json", action="store_true", help="print one JSON object")

    new = command("new", "new", "copy a spec to a file that you can edit")
    new.add_argument("name", metavar="NAME", help="the file to write; .py is added if it is missing")
    new.add_argument(
        "--from", dest="spec", default="dubins", metavar="SPEC", help="the spec to copy (default dubins)"
    )
    return parser.parse_args(words)


def solve_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `solve` that the user gave, so that the library keeps its own defaults."""
    names = "method", "path", "starts", "seed", "time_limit", "max_iterations", "epsilon", "algorithm"
    options = {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
    if arguments.guess is not None:
        options["guess"] = load(arguments.guess)
    return options


def _add_spec(parser: argparse.ArgumentParser, form: str, meaning: str) -> None:
    parser.add_argument(
        "spec", metavar="SPEC", help="a bundled name, or a file that defines `problem` or `build`"
    )
    parser.add_argument("--set", action="append", default=[], metavar=form, help=meaning)


def _add_approach(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, help="the solver (default scp)")
    parser.add_argument("--path", choices=PATHS, help="how constraints bind between nodes (default adaptive)")


def _add_solver_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--starts", type=_whole(1), metavar="N", help="solve from N guesses and keep the best")
    add("--seed", type=_whole(0), default=0, metavar="N", help="for starts and samples (default 0)")
    add("--guess", type=Path, metavar="FILE", help="start from a saved solution")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop a solve and keep its best iterate")
    add("--max-iterations", type=_whole(1), metavar="N", help="stop a solve after N iterations")
    add("--algorithm", metavar="NAME", help="prox-linear selects the fixed-weight iteration of scp")
    add("--epsilon", type=_positive, metavar="E", help="the relaxation of --path isoperimetric")


def _add_output(parser: argparse.ArgumentParser, default: str, report: bool = True) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help=f"the folder for the results (default {default})")
    if report:
        add("--no-report", action="store_true", help="write nothing, or with --out only solutions and CSV")
    add("--json", action="store_true", help="print one JSON object and nothing else on standard output")
    add("--traceback", action="store_true", help="show Python's traceback for an error")


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        value = _number(text)
        if not (value >= least and value.is_integer()):
            raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more, not {text!r}")
        return int(text) if text.isdecimal() else int(value)  # A long seed has more digits than a float.

    return convert


def _positive(text: str) -> float:
    value = _number(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _several(choices: Sequence[str]) -> Callable[[str], list[str]]:
    def convert(text: str) -> list[str]:
        words = [word.strip() for word in text.split(",")]
        for word in words:
            if word not in choices:
                raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(choices)}")
        return words

    return convert
