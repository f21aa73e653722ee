"""Which curves against time a result has, and what belongs on each. Print and page draw the same ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocpdsl.records import Check, Limit, Margin, Result, Series
from ocpdsl.report.labels import components
from ocpdsl.report.style import drawable

MOST_SEPARATE_COMPONENTS = 6


@dataclass(frozen=True)
class Panel:
    """Components of a state or a control; with no `columns`, the norm of all."""

    name: str
    source: str  # the name of the series
    columns: Sequence[int] | None

    def series(self, result: Result) -> Series:
        """With only the panel's own columns."""
        whole = result.series[self.source]
        if self.columns is None:
            flown, free = None if whole.flown is None else self.pick(whole.flown), np.array([np.inf])
            return replace(
                whole, values=self.pick(whole.values), flown=flown, sigma=None, low=-free, high=free
            )
        flown, sigma = (None if rows is None else self.pick(rows) for rows in (whole.flown, whole.sigma))
        values, low, high = map(self.pick, (whole.values, whole.low, whole.high))
        return replace(whole, values=values, flown=flown, sigma=sigma, low=low, high=high)

    def pick(self, rows: np.ndarray) -> np.ndarray:
        if self.columns is None:
            return np.linalg.norm(drawable(rows), axis=-1, keepdims=True)
        return np.asarray(rows)[..., self.columns]

    def impulses(self, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """Their times, and a row for each."""
        burns = [burn for burn in result.burns if burn.control == self.source and burn.hold == "impulse"]
        values = np.reshape([burn.value for burn in burns], (-1, result.series[self.source].values.shape[1]))
        return drawable([burn.time for burn in burns]), drawable(self.pick(values))

    def limits(self, result: Result) -> list[Limit]:
        wanted: Sequence[int | None] = [None] if self.columns is None else self.columns
        return [one for one in result.limits if one.series == self.source and one.component in wanted]

    def fits(self, result: Result, other: Result) -> bool:
        """Whether another result has the same quantity."""
        own = other.series.get(self.source)
        return own is not None and own.values.shape[1] == result.series[self.source].values.shape[1]


def of_role(result: Result, role: str) -> list[Panel]:
    """A norm gets a panel only where a condition limits it."""
    panels = []
    for series in result.series.values():
        if series.role == role:
            names = components(series)
            if len(names) <= MOST_SEPARATE_COMPONENTS:
                panels += [Panel(name, series.name, [index]) for index, name in enumerate(names)]
            else:
                panels.append(Panel(f"{series.name}[:{len(names)}]", series.name, range(len(names))))
            if (norm := Panel(f"|{series.name}|", series.name, None)).limits(result):
                panels.append(norm)
    return panels


def was_flown(result: Result, series: Series) -> bool:
    return series.flown is not None and len(result.flown_times) > 0


def is_impulsive(result: Result, series: Series) -> bool:
    holds = [burn.hold for burn in result.burns if burn.control == series.name]
    return holds.count("impulse") == len(series.values)


def in_view(result: Result, panel: Panel, low: float, high: float) -> tuple[float, float, float, float]:
    """The range that shows curves from `low` to `high`, then the range in which a bound is worth showing.

    A constant must not show its rounding error, nor a distant bound flatten the curve.
    """
    values = np.abs(drawable(result.series[panel.source].values))
    size = float(np.fmax.reduce(values, axis=None, initial=max(-low, high)))
    low = min(low, 0) if panel.columns is None else low  # A norm that rides on its limit only ripples.
    if high - low < 2e-5 * size:
        return low - 0.05 * size, high + 0.05 * size, low - 1.1 * size, high + 1.1 * size
    reach = 2 * (high - low) or np.inf
    return low, high, low - reach, high + reach


@dataclass(frozen=True)
class MarginPanel:
    """The conditions of one name, through all phases."""

    name: str
    unit: str | None
    curves: list[Margin]
    checks: list[Check]  # the worst of each phase
    passive: bool

    def worst(self) -> Check | None:
        placed = [one for one in self.checks if one.time is not None and np.isfinite(one.margin)]
        return min(placed, key=lambda one: (one.ok, one.margin), default=None)

    def near(self) -> float:
        """A margin that counts as small in every phase. Far beyond it, an axis turns logarithmic."""
        peaks = [
            np.fmax.reduce(np.abs(drawable(one.values)), initial=0)
            for one in self.curves
            if len(one.times) > 1
        ]
        return max(min(peaks, default=0), 1e-4 * max(peaks, default=0)) / 3


def of_margins(result: Result) -> list[MarginPanel]:
    """Each name that holds along a path, in the order of the checks."""
    curves: dict[str, list[Margin]] = {}
    for margin in result.margins or _from_drifts(result):
        curves.setdefault(margin.name, []).append(margin)
    checks: dict[str, list[Check]] = {}
    for check in result.verification.checks:
        checks.setdefault(check.name, []).append(check)
    passive, found = {zone.name for zone in result.zones if zone.rule == "passive"}, []
    for name in checks:
        own = curves.get(name, [])
        if any(len(one.times) > 1 for one in own):
            unit = own[0].unit if len({one.unit for one in own}) == 1 else None
            found.append(MarginPanel(name, unit, own, checks[name], name in passive))
    return found


def _from_drifts(result: Result) -> Iterator[Margin]:
    """A file of format 1 has no margins, but its drifts give those that ask for no probability."""
    chancy = {check.name for check in result.verification.checks if check.probability is not None}
    for zone in result.zones:
        if zone.drift_times is not None and zone.drift_distances is not None and zone.name not in chancy:
            order = np.argsort(zone.drift_times[:, 0])
            least = np.fmin.reduce(zone.drift_distances[order], axis=1)
            yield Margin(zone.name, zone.phase, zone.unit, zone.drift_times[order, 0], least)


def spreads(result: Result) -> Iterator[tuple[Series, np.ndarray, np.ndarray | None]]:
    """Each uncertain state, its dispersion at the flown times, and its error of knowledge at the filter's."""
    first = 0
    for series in result.series.values():
        if series.role == "state":
            own, first = slice(first, first + series.values.shape[1]), first + series.values.shape[1]
            if series.sigma is not None and np.any(drawable(series.sigma) > 0):
                known = None if result.filter is None else np.einsum("kii->ki", result.filter.covariances)
                yield (
                    series,
                    drawable(series.sigma),
                    None if known is None else np.sqrt(np.abs(known[:, own])),
                )


def logarithmic_range(sigma: np.ndarray, knowledge: np.ndarray | None) -> tuple[float, float] | None:
    """None for a spread that only grows from zero, or that keeps its order of magnitude."""
    peak = np.nanmax(sigma)
    later = sigma[np.nanargmax(np.fmax.reduce(sigma, axis=1)) :].ravel()
    later = later if knowledge is None else np.append(later, knowledge)
    least = later[later > 0].min()
    return (max(least, 1e-6 * peak) / 1.5, 1.5 * peak) if peak > 30 * least else None
