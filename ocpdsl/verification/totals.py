"""Measure the means and quantiles that the objective and the limits hold."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.verification.confidence import SIGMAS
from ocpdsl.verification.sampling import Sampler

_FLIGHTS = 2048  # at least
_IN_THE_TAIL = 120  # flights beyond a quantile, whose interval then spans a quarter of that tail each way


@dataclass(frozen=True)
class Totals:
    """Every boundary row with its statistics in place, and the ends of its confidence interval."""

    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray


def measured(sampler: Sampler, random: np.random.Generator, effort: int = 1) -> Totals:
    compiled, nominal = sampler.compiled, sampler.flight
    assert (statistics := compiled.boundary.statistics) is not None
    tails = [min(level, 1 - level) for level in statistics.levels if level is not None]
    count = effort * max(_FLIGHTS, int(_IN_THE_TAIL / min(tails, default=1)))
    size, kernel = min(sampler.batch(False), _FLIGHTS) // 2, compiled.kernel(statistics.totals)
    parts = []
    for _ in range(-(-count // (2 * size))):
        draws = _balanced(random, size, sampler.dimension)
        parts.append(kernel(sampler.fly(np.vstack([draws, -draws])).ends).reshape(2, size, -1))
    totals, ends = np.concatenate(parts, axis=1), np.hstack([nominal.ends, nominal.integrals])
    found = np.array([_statistic(totals[..., n], level) for n, level in enumerate(statistics.levels)]).T
    # Each statistic in turn goes to the ends of its interval.
    premiums = found[0] + np.vstack([0 * found[0], *(np.diag(end - found[0]) for end in found[1:])])
    rows = compiled.kernel(statistics.rows)(
        np.hstack([ends.repeat(len(premiums), 0), premiums - kernel(ends)])
    )
    moves = rows[1:] - rows[0]
    return Totals(rows[0], rows[0] + np.minimum(moves, 0).sum(0), rows[0] + np.maximum(moves, 0).sum(0))


def _balanced(random: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    """With their mirror images these have the exact covariance, so the mean of a quadratic is exact."""
    draws = random.standard_normal((count, dimension))
    if count < 8 * dimension:  # too few to correct without changing their law
        return draws
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / count), draws.T).T


def _statistic(totals: np.ndarray, level: float | None) -> np.ndarray:
    """The estimate and its interval, from pairs of mirrored flights. A lost flight makes them NaN."""
    if level is None:
        return totals.mean() + SIGMAS * totals.mean(0).std() / np.sqrt(totals.shape[1]) * np.array([0, -1, 1])
    estimate = np.quantile(totals, level)
    error = max((totals <= estimate).mean(0).var() * 2, level * (1 - level)) / totals.size
    return np.quantile(totals, np.clip(level + SIGMAS * np.sqrt(error) * np.array([0, -1, 1]), 0, 1))
