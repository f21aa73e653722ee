"""The compiled noise model, and the covariance formulas that belong to it."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

# Nodes in log t for 1 / s = the integral of exp(-t s) over t > 0. The trapezoid rule gives six digits.
_LAPLACE = np.exp(np.arange(-16, 30, 0.6))


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariances that are linear in time between `times`."""

    times: np.ndarray
    matrices: np.ndarray

    def at(self, time: Any) -> np.ndarray:
        """At one time or many. An imaginary part of a time carries a derivative through."""
        if len(self.times) == 1:
            return np.broadcast_to(self.matrices[0], (*np.shape(time), *self.matrices.shape[1:]))
        time = np.where(np.real(time) < self.times[0], self.times[0], time)
        time = np.where(np.real(time) > self.times[-1], self.times[-1], time)
        after = np.clip(np.searchsorted(self.times, np.real(time)), 1, len(self.times) - 1)
        share = np.asarray((time - self.times[after - 1]) / np.diff(self.times)[after - 1])[..., None, None]
        return (1 - share) * self.matrices[after - 1] + share * self.matrices[after]


@dataclass(frozen=True, eq=False)
class Sensors:
    """What is measured at a node. Without an estimator, that is the whole state."""

    labels: tuple[str, ...]
    reading: ca.Function  # of a point
    sigma: ca.Function | None  # of a point: deviations that are expressions, beside the tabulated noise
    angles: np.ndarray  # the readings that wrap round at a whole turn


@dataclass(frozen=True, eq=False)
class Stochastics:
    initial: Noise
    actuation: Noise
    measurement: Noise  # of the sensors' readings
    process: Noise | None  # the tabulated intensity of white noise on the states' rates
    gates: tuple[tuple[slice, np.ndarray], ...]  # a control, and its four Gates deviations
    target: ca.Function | None  # of fixed-time-of-arrival feedback
    weights: tuple[np.ndarray, np.ndarray, np.ndarray] | None  # Q, R and the final Q of LQR feedback
    gains: np.ndarray | None  # given by the user: one matrix, or one for each interval
    measured_covariance: bool
    state_distance: bool
    where: str
    sensors: Sensors
    process_sigma: ca.Function | None  # of a point: deviations that are expressions, beside `process`
    filtered: bool  # feedback acts on a Kalman estimate
    optimal_gains: bool
    ramps: bool  # a Gates error follows a first-order hold, so it differs at the two ends of an interval

    def intensity(self, point: ca.SX) -> ca.SX:
        """The whole intensity Q of the process noise at a point."""
        assert self.process is not None
        times, matrices = self.process.times, self.process.matrices
        value = ca.SX(ca.sparsify(ca.DM(matrices[0])))
        for start, width, change in zip(times, np.diff(times), np.diff(matrices, axis=0), strict=False):
            value += ca.sparsify(ca.DM(change)) * ca.fmin(ca.fmax((point[0] - start) / width, 0), 1)
        return value if self.process_sigma is None else value + ca.diag(self.process_sigma(point) ** 2)


def actuation_covariance(
    stochastics: Stochastics, time: Any, first: np.ndarray, rise: np.ndarray, commanded: np.ndarray
) -> np.ndarray:
    """Of the actuation error at an interval's start, and then of its rise to the interval's end.

    The planned control goes from `first` to `first + rise`, and feedback adds a constant whose
    covariance is `commanded`.
    """
    size = len(first)
    covariance = np.zeros((2 * size, 2 * size), np.result_type(time, commanded))
    covariance[:size, :size] = stochastics.actuation.at(time)
    for part, (magnitude, pointing, fixed_magnitude, fixed_pointing) in stochastics.gates:
        identity, own = np.eye(part.stop - part.start), commanded[part, part]
        ends = [(part, first[part]), (slice(size + part.start, size + part.stop), rise[part])]
        for rows, left in ends:
            for columns, right in ends:
                # One scaling and one small rotation act on the command all through the interval.
                moment = np.outer(left, right) + own * (rows == columns == part)
                covariance[rows, columns] += magnitude**2 * moment
                covariance[rows, columns] += pointing**2 * (np.trace(moment) * identity - moment.T)
        covariance[part, part] += fixed_pointing**2 * identity
        if fixed_magnitude != fixed_pointing:
            along = _mean_projector(first[part] + rise[part] / 2, own)
            covariance[part, part] += (fixed_magnitude**2 - fixed_pointing**2) * along
    return covariance


def _mean_projector(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """E[u u' / u'u] for a normal u. A command that is always zero has no direction, so all count alike."""
    identity, square = np.eye(len(mean)), (mean @ mean + np.trace(covariance)).real
    if not square > 0 or len(mean) == 1:
        return identity / len(mean)
    # E[u u' exp(-t u'u)] has a closed form in S = I + 2 t covariance.
    t = _LAPLACE / square
    widened = identity + 2 * t[:, None, None] * covariance
    inverse = np.linalg.inv(widened)
    centre = inverse @ mean
    weights = t * np.exp(-t * (centre @ mean)) / np.sqrt(np.linalg.det(widened))
    total = np.tensordot(weights, inverse @ covariance + centre[:, :, None] * centre[:, None], 1)
    return total / np.trace(total)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """L with L L' equal to each matrix. It is continuous in the matrix, and exact for mixed units."""
    sigma = np.sqrt(np.abs(np.einsum("...ii->...i", covariance)))[..., None]
    divisor = np.where(sigma > 0, sigma, 1)
    correlation = np.nan_to_num(covariance / divisor / divisor.swapaxes(-1, -2))
    variances, axes = np.linalg.eigh(np.clip(correlation, -1, 1))
    return sigma * (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.swapaxes(-1, -2)


def quick_factor(covariances: np.ndarray) -> np.ndarray:
    """Cholesky's is ten times faster than the symmetric root, but needs a little added to the diagonal."""
    covariances = np.nan_to_num(covariances)
    padding = 1e-12 * np.einsum("pii->p", covariances) + 1e-300
    try:
        return np.linalg.cholesky(covariances + padding[:, None, None] * np.eye(covariances.shape[1]))
    except np.linalg.LinAlgError:
        return square_root(covariances)


def divided(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """matrix @ inverse(covariance), where directions with no variance count for nothing."""
    variances = covariance.diagonal().real
    return np.linalg.solve(covariance + np.diag(np.where(variances > 0, 1e-12 * variances, 1)), matrix.T).T
