"""Confidence intervals for sampled shares."""

import numpy as np

# Sampling may stop at any of up to seven looks. Each is wrong with 0.135%, so all are right with 99%.
SIGMAS, TAIL = 3.0, 0.00135


def of_count(count: int, samples: int, tail: float = TAIL) -> tuple[float, float]:
    """Clopper and Pearson's interval."""
    from scipy.special import betaincinv

    low = betaincinv(count, samples - count + 1, tail) if count else 0.0
    return float(low), float(betaincinv(count + 1, samples - count, 1 - tail) if count < samples else 1.0)


def of_weights(mean: np.ndarray, variance: np.ndarray, heaviest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fay and Feuer's interval for a weighted count. Its top allows for one more of the heaviest."""
    from scipy.special import gammaincinv

    def quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        scale = np.maximum(variance / np.maximum(mean, 1e-300), 1e-9 * mean + 1e-300)
        return np.where(mean > 0, scale * gammaincinv(np.maximum(mean / scale, 1e-9), level), 0)

    return quantile(mean, variance, TAIL), np.minimum(
        quantile(mean + heaviest, variance + heaviest**2, 1 - TAIL), 1
    )
