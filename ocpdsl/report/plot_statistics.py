"""Monte Carlo histograms and the solver's history."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.ticker import MaxNLocator

from ocpdsl.records import Histogram, Result
from ocpdsl.report.labels import number, quantity, total_unit, with_unit
from ocpdsl.report.sheet import Sheet, grid, label
from ocpdsl.report.style import MUTED, NOMINAL, PALETTE, SAMPLES, drawable

MOST_BURN_PANELS = 15


def histograms(result: Result) -> Iterator[Sheet]:
    outcome = result.monte_carlo
    if outcome is None:
        return
    sizes = np.array([np.linalg.norm(drawable(burn.total)) for burn in result.burns])
    shown = sorted(np.argsort(-sizes[: len(outcome.burn_histograms)], kind="stable")[:MOST_BURN_PANELS])
    caption = f"The total {result.cost_name} over {outcome.samples} closed-loop samples"
    if shown:
        which = "each burn" if len(shown) == len(sizes) else f"the {len(shown)} largest of {len(sizes)} burns"
        caption += f", and the size of {which} with its feedback correction"
    panel = (2.0, 1.35) if len(shown) > 2 else (2.9, 1.9) if shown else (6.2, 2.8)
    sheet, panels = grid(result, f"{outcome.samples} samples", f"{caption}.", len(shown) + 1, 4, panel)

    price = _price(result, sizes)
    for axes, index in zip(panels, shown, strict=False):
        burn = result.burns[index]
        _histogram(axes, outcome.burn_histograms[index], sizes[index], price or 1.0, SAMPLES)
        size = with_unit(f"size of {burn.control}", total_unit(result, burn))
        title = f"{burn.phase}, {quantity(number(burn.time), result.time_unit)}"
        label(axes, with_unit(result.cost_name, result.cost_unit) if price else size, title=title)

    total = panels[-1]
    entries: dict[str, Artist] = {
        "nominal": _histogram(total, outcome.cost_histogram, result.cost, 1.0, PALETTE[1])
    }
    entries["mean"] = total.axvline(float(drawable(outcome.cost["mean"])), color="black", linestyle=":")
    mean = quantity(number(outcome.cost["mean"]), result.cost_unit)
    label(total, with_unit(result.cost_name, result.cost_unit), title=f"total, mean {mean}")
    for axes in panels[::4]:
        axes.set_ylabel("samples", fontsize=9)
    sheet.key(entries)
    yield sheet


def convergence(result: Result) -> Iterator[Sheet]:
    if not result.history:
        return
    caption = "Each iteration's cost, its largest scaled residual and step, and the size of its subproblem."
    sheet, (cost, residual, size) = grid(result, "convergence", caption, 3, 3, (2.9, 2.1))

    def draw(axes: Any, field: str, color: str, **style: Any) -> np.ndarray:
        values = drawable([getattr(iteration, field) for iteration in result.history])
        marker = "o" if len(values) <= 60 else ""
        steps = np.arange(1, len(values) + 1)
        axes.plot(
            steps, values, marker=marker, markersize=2.8, linewidth=1.3, color=color, label=field, **style
        )
        return values

    draw(cost, "cost", NOMINAL)
    label(cost, "iteration", with_unit(result.cost_name, result.cost_unit))
    values = np.append(draw(residual, "violation", PALETTE[5]), draw(residual, "step", PALETTE[0]))
    if np.any(values > 0):
        residual.set_yscale("log", nonpositive="mask")
        residual.minorticks_off()
    label(residual, "iteration", "relative to scale")
    draw(size, "intervals", MUTED, drawstyle="steps-mid")
    draw(size, "cuts", PALETTE[2], drawstyle="steps-mid")
    size.set_ylim(bottom=0)
    label(size, "iteration", "count")
    for axes in residual, size:
        axes.legend(fontsize=8)
    for axis in cost.xaxis, residual.xaxis, size.xaxis, size.yaxis:
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    yield sheet


def _histogram(axes: Any, histogram: Histogram, nominal: float, factor: float, color: str) -> Artist:
    edges = drawable(factor * histogram.edges)
    if len(edges) > 1 and np.isfinite(edges).all():
        axes.stairs(histogram.counts, edges, fill=True, color=color)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
    return axes.axvline(float(drawable(factor * nominal)), color=NOMINAL, linestyle="--", linewidth=1.2)


def _price(result: Result, sizes: np.ndarray) -> float | None:
    """The cost of a unit of burn, where the plan shows that cost to be proportional to size.

    Burns can then be drawn in the objective's unit, beside their sum.
    """
    if not len(sizes) or not sizes.max() > 0:
        return None
    costs = np.array([burn.cost for burn in result.burns])
    price = costs[sizes.argmax()] / sizes.max()
    varied = np.any((sizes > 0.01 * sizes.max()) & (sizes < 0.9 * sizes.max()))
    proportional = np.allclose(costs, price * sizes, rtol=0, atol=1e-4 * abs(costs).max())
    return float(price) if price > 0 and varied and proportional else None
