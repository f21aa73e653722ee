"""Mean delta-v against the share of unsafe flights in the Gateway rendezvous, for two kinds of feedback.

python examples/price_of_safety.py [--samples N] [--levels P ...] [--risks R ...] [--image PATH]

The paper's feedback is asked for a probability at each instant, and Monte Carlo then measures its risk. A
filter with chosen gains is asked for the risk itself, which its verification measures. It also keeps the
decision points and the arrival speed in flight, where the paper's keeps them only on the nominal path.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import ocpdsl as ocp
from ocpdsl.specs import load_problem

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "price_of_risk.png"
NAME, SPEED = "passive safety", 0.35  # the arrival speed of both, in m/s
PAPER, CHOSEN = "fixed time of arrival, raw measurements", "Kalman filter, chosen gains"
COLOURS = {PAPER: "#d55e00", CHOSEN: "#10375c"}


class Price(NamedTuple):
    feedback: str
    asked: str
    mean: float
    share: float
    low: float
    high: float


def prices(levels: Sequence[float], risks: Sequence[float], samples: int) -> Iterator[Price]:
    """Of the plans that are verified. Each of the others leaves a warning."""
    for level in levels:
        if (solution := load_problem("gateway", {"safety": level, "arrival_speed": SPEED}).solve()).ok:
            outcome = solution.monte_carlo(samples)
            rate = outcome.rates[NAME]
            yield Price(
                PAPER, f"probability={level:g}", outcome.cost["mean"], rate.share, rate.low, rate.high
            )
    for budget in risks:
        if (solution := load_problem("gateway_robust", {"risk": budget}).solve()).ok:
            risk = next(one for one in solution.result.verification.risks if one.name == NAME)
            yield Price(CHOSEN, f"risk={budget:g}", solution.cost, risk.share, risk.low, risk.high)


def draw(found: Sequence[Price]) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for feedback, colour in COLOURS.items():
        if not (own := [one for one in found if one.feedback == feedback]):
            continue
        mean, share, low, high = np.array([one[2:] for one in own]).T * [[1], [100], [100], [100]]
        shown = np.where(share > 0, share, high)  # where none was seen, the upper limit
        bars = [np.where(share > 0, share - low, 0), high - shown]
        axes.errorbar(shown, mean, xerr=bars, fmt="o-", color=colour, capsize=3, label=feedback)
        for one, place in zip(own, shown, strict=True):
            axes.annotate(
                one.asked, (place, one.mean), (0, 7), textcoords="offset points", ha="right", size=8
            )
    axes.set(xscale="log", xlabel="flights that are unsafe after a failure", ylabel="mean delta-v (m/s)")
    axes.xaxis.set_major_formatter("{x:g}%")
    axes.invert_xaxis()
    axes.margins(0.15)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=9, loc="center right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--levels", type=float, nargs="*", default=(0.8, 0.95, 0.99))
    parser.add_argument("--risks", type=float, nargs="*", default=(0.01, 0.001))
    parser.add_argument("--image", type=Path, default=IMAGE)
    arguments = parser.parse_args()
    warnings.simplefilter("always", ocp.SolveWarning)

    found = []
    print("| Feedback | Asked | Mean, m/s | Unsafe flights (interval) |\n|---|---|---|---|")
    for one in prices(arguments.levels, arguments.risks, arguments.samples):
        found.append(one)
        unsafe = f"{one.share:.3%} ({one.low:.3%} to {one.high:.3%})"
        print(f"| {one.feedback} | `{one.asked}` | {one.mean:.2f} | {unsafe} |", flush=True)
    if not found:
        raise SystemExit("No plan is verified, so nothing is drawn.")
    arguments.image.parent.mkdir(parents=True, exist_ok=True)
    draw(found).savefig(arguments.image)


if __name__ == "__main__":
    main()
