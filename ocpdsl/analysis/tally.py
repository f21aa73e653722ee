"""Sum Monte Carlo batches up as they arrive, in constant memory."""

from collections.abc import Iterable

import numpy as np

from ocpdsl.analysis.flight import Flight
from ocpdsl.analysis.monte_carlo import Batch
from ocpdsl.compile.noise import square_root
from ocpdsl.records import Histogram, MonteCarlo, Rate

_BINS = 60
_MISFIT = 1.25  # the ratio of standard deviations, beyond sampling error, that earns a warning


def tally(batches: Iterable[Batch], nominal: Flight, seed: int) -> MonteCarlo:
    samples, flown, counts = 0, 0, dict[str, np.ndarray]()
    for batch in batches:
        columns = np.column_stack([batch.costs, batch.burns])
        finite = np.isfinite(columns).all(1) & np.isfinite(batch.errors).all(axis=(1, 2))
        columns, errors = columns[finite], batch.errors[finite]
        if not samples:
            first, origin = batch, float(np.nan_to_num(batch.costs[0]))
            edges = [_edges(column, sizes=bool(number)) for number, column in enumerate(columns.T)]
            bins, sums, extremes = np.zeros((len(edges), _BINS), dtype=int), np.zeros(2), [np.nan, np.nan]
            moments = np.zeros((*errors.shape[1:], errors.shape[2]))
        for name, failed in batch.violations.items():
            counts[name] = counts.get(name, 0) + np.append(failed.sum(0), failed.any(1).sum())
        # A later sample beyond the first batch's range counts in an outer bin.
        bins += [
            np.histogram(np.clip(column, own[0], own[-1]), own)[0]
            for column, own in zip(columns.T, edges, strict=True)
        ]
        costs = columns[:, 0]
        sums += [np.sum(costs - origin), np.sum((costs - origin) ** 2)]
        extremes = [np.fmin.reduce(costs, initial=extremes[0]), np.fmax.reduce(costs, initial=extremes[1])]
        moments += np.einsum("sni,snj->nij", errors, errors)
        samples, flown = samples + len(batch.costs), flown + len(costs)
    mean, square = sums / flown if flown else (np.nan, np.nan)
    cost = {
        "mean": origin + mean,
        "min": extremes[0],
        "max": extremes[1],
        "std": np.sqrt(max(square - mean**2, 0)),
    }
    windowed = {one.name for one in nominal.compiled.conditions if np.isfinite(one.window).any()}
    outside, inside = (
        {name: _rate(count[side], samples) for name, count in counts.items() if name in windowed}
        for side in (0, 1)
    )
    warnings = [f"{samples - flown} samples could not be flown, and count as violating every condition."] * (
        flown < samples
    )
    histograms = [Histogram(own, count) for own, count in zip(edges, bins, strict=True)]
    return MonteCarlo(
        samples,
        seed,
        {name: float(value) for name, value in cost.items()},
        {name: _rate(count[2], samples) for name, count in counts.items()},
        inside,
        outside,
        histograms[0],
        tuple(histograms[1:]),
        first.zone_paths,
        tuple(warnings + (_spread_warnings(nominal, moments / flown, flown) if flown else [])),
        0.0,
        first.zone_drifts,
    )


def _rate(count: int, samples: int) -> Rate:
    from scipy.special import betaincinv

    low = betaincinv(count, samples - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, samples - count, 0.975) if count < samples else 1.0
    return Rate(int(count), float(count / samples), float(low), float(high))


def _edges(values: np.ndarray, sizes: bool) -> np.ndarray:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = max(0.25 * (high - low), 1e-6 * abs(high)) or 1.0
    return np.linspace(max(low - margin, 0) if sizes else low - margin, high + margin, _BINS + 1)


def _spread_warnings(nominal: Flight, moments: np.ndarray, samples: int) -> list[str]:
    """Compare the samples' second moments at the nodes with the linear covariance, in its own metric."""
    compiled, plan = nominal.compiled, nominal.plan
    if compiled.stochastics is None or compiled.stochastics.measured_covariance:
        return []
    predicted = np.concatenate(nominal.covariances)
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
    times = np.concatenate(
        [
            np.append(times, times[-1])[: len(states)]
            for times, states in zip(plan.times, plan.states, strict=True)
        ]
    )
    ratio = ratios[node, -1] if ratios[node, -1] > _MISFIT else ratios[node, 0]
    return [
        f"The covariance does not describe the nonlinear spread: at time {times[node]:g} the samples spread "
        f"{ratio:.3g} times as far as predicted in one direction. Trust these rates over the chance margins."
    ]
