"""Sum Monte Carlo batches up as they arrive, in little memory."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ocpdsl.compile.noise import square_root
from ocpdsl.records import Histogram, MonteCarlo, Rate
from ocpdsl.verification import confidence
from ocpdsl.verification.flight import Flight
from ocpdsl.verification.monte_carlo import Batch

_BINS = 60
_MISFIT = 1.25  # the ratio of standard deviations, beyond sampling error, that earns a warning


def tally(batches: Iterable[Batch], nominal: Flight, seed: int, samples: int) -> MonteCarlo:
    remaining = iter(batches)
    first = next(remaining)
    totals = _Totals(first, samples)
    for batch in remaining:
        totals.add(batch)
    flown = totals.flown
    windowed = {one.name for one in nominal.compiled.conditions if np.isfinite(one.window).any()}
    warnings = []
    if flown < samples:
        warnings.append(
            f"{samples - flown} samples could not be flown, and count as violating every condition."
        )
    if flown:
        warnings += _spread_warnings(nominal, totals.moments / flown, flown)
    cost_histogram, *burn_histograms = map(Histogram, totals.edges, totals.bins)
    return MonteCarlo(
        samples,
        seed,
        totals.cost(),
        {name: _rate(count, samples) for name, count in totals.anywhere.items()},
        {name: _rate(count, samples) for name, count in totals.inside.items() if name in windowed},
        {name: _rate(count, samples) for name, count in totals.outside.items() if name in windowed},
        cost_histogram,
        tuple(burn_histograms),
        first.zone_paths,
        tuple(warnings),
        0.0,
        first.zone_drifts,
    )


class _Totals:
    """Running sums over batches. The first batch sets the histograms' edges."""

    def __init__(self, first: Batch, samples: int) -> None:
        columns, errors = _flown(first)
        self.flown = 0
        # Violations of each condition, by where they fall in relation to its window.
        self.outside, self.inside, self.anywhere = Counter[str](), Counter[str](), Counter[str]()
        costs, *burns = columns.T
        self.edges = [_edges(costs, sizes=False), *(_edges(burn, sizes=True) for burn in burns)]
        self.bins = np.zeros((len(self.edges), _BINS), dtype=int)
        self.moments = np.zeros((*errors.shape[1:], errors.shape[2]))
        # Costs are summed about one of them, so that their variance keeps its digits.
        self._origin = float(np.nan_to_num(first.costs[0]))
        self._sum = self._sum_of_squares = 0.0
        self._least = self._most = np.nan
        self._dearest, self._kept = np.zeros(0), samples // 100 + 3  # enough for the 99th percentile
        self.add(first)

    def add(self, batch: Batch) -> None:
        columns, errors = _flown(batch)
        for name, failed in batch.violations.items():
            outside, inside = failed.sum(0)
            self.outside[name] += outside
            self.inside[name] += inside
            self.anywhere[name] += failed.any(1).sum()
        for bins, column, edges in zip(self.bins, columns.T, self.edges, strict=True):
            # A sample beyond the first batch's range counts in an outer bin.
            bins += np.histogram(np.clip(column, edges[0], edges[-1]), edges)[0]
        costs = columns[:, 0]
        self._sum += np.sum(costs - self._origin)
        self._sum_of_squares += np.sum((costs - self._origin) ** 2)
        self._least = np.fmin.reduce(costs, initial=self._least)
        self._most = np.fmax.reduce(costs, initial=self._most)
        self._dearest = np.sort(np.append(self._dearest, costs))[-self._kept :]
        self.moments += np.einsum("sni,snj->nij", errors, errors)
        self.flown += len(costs)

    def cost(self) -> dict[str, float]:
        count = self.flown or np.nan
        mean, square = self._sum / count, self._sum_of_squares / count
        ranks = np.arange(self.flown - len(self._dearest), self.flown)
        return {
            "mean": float(self._origin + mean),
            "min": float(self._least),
            "max": float(self._most),
            "std": float(np.sqrt(max(square - mean**2, 0))),
            "p99": float(np.interp(0.99 * (count - 1), ranks, self._dearest)) if self.flown else np.nan,
        }


def _flown(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Of the samples that could be flown: the cost and burns side by side, and the errors at the nodes."""
    columns = np.column_stack([batch.costs, batch.burns])
    finite = np.isfinite(columns).all(1) & np.isfinite(batch.errors).all(axis=(1, 2))
    return columns[finite], batch.errors[finite]


def _rate(count: int, samples: int) -> Rate:
    return Rate(int(count), float(count / samples), *confidence.of_count(count, samples, 0.025))


def _edges(values: np.ndarray, sizes: bool) -> np.ndarray:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = max(0.25 * (high - low), 1e-6 * abs(high)) or 1.0
    return np.linspace(max(low - margin, 0) if sizes else low - margin, high + margin, _BINS + 1)


def _spread_warnings(nominal: Flight, moments: np.ndarray, samples: int) -> list[str]:
    """Compare the samples' second moments at the nodes with the linear covariance, in its own metric."""
    compiled, plan = nominal.compiled, nominal.plan
    if compiled.stochastics is None or compiled.stochastics.measured_covariance:
        return []
    predicted = np.concatenate([*(one[:-1] for one in nominal.covariances), nominal.loop.covariance[None]])
    # Directions far thinner than the states' own spreads or scales do not matter.
    floor = 1e-4 * np.einsum("nii->ni", predicted) + (1e-5 * nominal.scales.max(0)[compiled.layout.x]) ** 2
    floor = floor[:, :, None] * np.eye(floor.shape[1])
    whiten = np.linalg.inv(square_root(predicted + floor))
    ratios = np.sqrt(np.maximum(np.linalg.eigvalsh(whiten @ (moments + floor) @ whiten.swapaxes(1, 2)), 0))
    noise = (np.sqrt(floor.shape[1]) + 3) / np.sqrt(samples)
    misfits = np.maximum(ratios[:, -1] / (1 + noise), (1 - noise) / np.maximum(ratios[:, 0], 1e-12))
    if (misfits <= _MISFIT).all():
        return []
    node = int(misfits.argmax())
    times = [*(step.point[0] for step in nominal.loop.steps), plan.times[-1][-1]]
    ratio = ratios[node, -1] if ratios[node, -1] > _MISFIT else ratios[node, 0]
    return [
        f"The covariance does not describe the nonlinear spread: at time {compiled.time_text(times[node])} "
        f"the samples spread {ratio:.3g} times as far as predicted in one direction. "
        "Trust these rates over the plotted spread."
    ]
