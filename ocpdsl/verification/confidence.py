"""Confidence intervals for sampled shares."""

import math
from functools import lru_cache

import numpy as np

# Sampling may stop at any of up to seven looks. Each is wrong with 0.135%, so all are right with 99%.
SIGMAS, TAIL = 3.0, 0.00135


def of_count(count: int, samples: int, tail: float = TAIL) -> tuple[float, float]:
    """Clopper and Pearson's interval."""
    return 1 - _highest(int(samples - count), samples, tail), _highest(int(count), samples, tail)


@lru_cache(maxsize=256)
def _highest(count: int, samples: int, tail: float) -> float:
    """The share at which no more than `count` has this probability. SciPy takes 0.2 s to import."""
    if count == samples:
        return 1.0
    counts = np.arange(count, max(count - 6 * int(math.sqrt(samples)) - 30, -1), -1)  # all that matter
    first = math.lgamma(samples + 1) - math.lgamma(count + 1) - math.lgamma(samples - count + 1)
    ways = first + np.cumsum(np.log(np.append(1, counts[:-1] / (samples - counts[1:]))))
    low, high = count / samples, 1.0
    while low < (share := (low + high) / 2) < high:
        chance = np.exp(ways + counts * math.log(share) + (samples - counts) * math.log1p(-share)).sum()
        low, high = (share, high) if chance > tail else (low, share)
    return high


def of_weights(mean: np.ndarray, variance: np.ndarray, heaviest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fay and Feuer's interval for a weighted count. Its top allows for one more of the heaviest."""
    from scipy.special import gammaincinv

    def quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        scale = np.maximum(variance / np.maximum(mean, 1e-300), 1e-9 * mean + 1e-300)
        return np.where(mean > 0, scale * gammaincinv(np.maximum(mean / scale, 1e-9), level), 0)

    return quantile(mean, variance, TAIL), np.minimum(
        quantile(mean + heaviest, variance + heaviest**2, 1 - TAIL), 1
    )
