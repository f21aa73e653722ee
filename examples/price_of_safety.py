"""Delta-v and measured risk of the Gateway rendezvous, against the requested probability of passive safety.

python examples/price_of_safety.py [--samples N] [--levels P ...] [--image PATH]

The problem has many local minima, so each level is solved from the default guess and from the level
before, and the cheaper verified plan is kept. The request holds for a failure at each single instant.
The measured risk is that of a failure at the worst instant of each sample's flight.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ocpdsl as ocp
from ocpdsl.records import Rate
from ocpdsl.specs import load_problem

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "price_of_safety.png"
LEVELS = (0.8, 0.9, 0.95, 0.99, 0.999)
DARK, LIGHT, GREY = "#10375c", "#d55e00", "#6b7280"


@dataclass(frozen=True)
class Price:
    level: float
    start: str
    nominal: float
    mean: float
    risk: Rate  # over the whole flight
    risk_in_window: Rate  # from 7.5 minutes on, where safety is imposed


def prices(levels: Sequence[float], samples: int, seed: int) -> Iterator[tuple[float, Price | None]]:
    previous = None
    for level in levels:
        problem = load_problem("gateway", {"safety": level, "arrival_speed": 0.3})
        guesses = {"default guess": None} | ({"level before": previous} if previous else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ocp.SolveWarning)  # one start may fail
            solutions = {start: problem.solve(guess=guess) for start, guess in guesses.items()}
        verified = {start: solution.cost for start, solution in solutions.items() if solution.ok}
        if not verified:
            yield level, None
            continue
        start = min(verified, key=verified.__getitem__)
        previous = solutions[start]
        outcome = previous.monte_carlo(samples, seed)
        risks = outcome.rates["passive safety"], outcome.inside_window["passive safety"]
        yield level, Price(level, start, previous.cost, outcome.cost["mean"], *risks)


def draw(found: Sequence[Price], samples: int) -> Figure:
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    cost, risk = figure.subplots(1, 2, sharex=True)
    allowed = np.array([1 - price.level for price in found])
    cost.plot(allowed, [price.mean for price in found], "o-", color=LIGHT, label="Monte Carlo mean")
    cost.plot(allowed, [price.nominal for price in found], "o-", color=DARK, label="nominal")
    cost.set(xscale="log", ylabel="delta-v (m/s)")

    share, low, high = 100 * np.array([(one.risk.share, one.risk.low, one.risk.high) for one in found]).T
    seen = share > 0
    risk.plot(allowed, 100 * allowed, "--", color=GREY, label="allowed at each instant")
    if seen.any():
        bars = np.array([share - low, high - share])[:, seen]
        risk.errorbar(
            allowed[seen], share[seen], bars, fmt="o", color=DARK, capsize=3, label="measured, 95% interval"
        )
    if not seen.all():
        risk.plot(allowed[~seen], high[~seen], "v", color=DARK, label="none seen, upper limit")
    risk.set(yscale="log", ylabel=f"unsafe, of {samples:,} samples")
    risk.yaxis.set_major_formatter("{x:g}%")
    risk.invert_xaxis()
    for axes in cost, risk:
        axes.set_xticks(allowed, [f"{price.level:g}" for price in found])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("requested probability of passive safety")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=9)
    return figure


def percent(rate: Rate) -> str:
    return f"{rate.share:.2%} ({rate.low:.2%} to {rate.high:.2%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--levels", type=float, nargs="+", default=LEVELS)
    parser.add_argument("--image", type=Path, default=IMAGE)
    arguments = parser.parse_args()

    found = []
    print("| Requested | Nominal, m/s | Mean, m/s | Unsafe (95% interval) | Unsafe after 7.5 min | Start |")
    print("|---|---|---|---|---|---|")
    for level, price in prices(sorted(arguments.levels), arguments.samples, arguments.seed):
        if price is None:
            print(f"| {level:g} | no verified plan | | | | |", flush=True)
            continue
        found.append(price)
        risks = f"{percent(price.risk)} | {percent(price.risk_in_window)}"
        print(f"| {level:g} | {price.nominal:.2f} | {price.mean:.2f} | {risks} | {price.start} |", flush=True)
    if not found:
        raise SystemExit("No plan is verified, so nothing is drawn.")
    arguments.image.parent.mkdir(parents=True, exist_ok=True)
    draw(found, arguments.samples).savefig(arguments.image)


if __name__ == "__main__":
    main()
