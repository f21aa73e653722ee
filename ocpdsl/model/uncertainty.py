"""Noise sources and feedback laws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocpdsl.model import values
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Symbol


class Gaussian:
    """Zero-mean noise, from standard deviations or a covariance matrix.

    Either may be a dict by time. The variance is then linear between those times and constant beyond.
    """

    def __init__(self, sigma: Any = None, *, covariance: Any = None) -> None:
        if (sigma is None) == (covariance is None):
            raise ModelError(
                "a Gaussian needs either `sigma` or `covariance`, and not both. Give one of them."
            )
        given = covariance if sigma is None else sigma
        table = given if isinstance(given, Mapping) else {0: given}
        if not table:
            raise ModelError("the table of a Gaussian is empty. Give at least one time.")
        rows = {values.number(time, "a time of a Gaussian"): entry for time, entry in table.items()}
        self.times = np.array(sorted(rows))
        self._entries = [
            semidefinite(rows[time], "the covariance of a Gaussian")
            if sigma is None
            else _deviations(rows[time], "sigma of a Gaussian") ** 2
            for time in self.times
        ]

    def covariances(self, symbol: Symbol) -> np.ndarray:
        """One matrix for each of `times`."""
        return np.array(
            [square(entry, symbol.size, f"the noise of '{symbol.name}'") for entry in self._entries]
        )


class Gates:
    """Actuation error that grows with the command: along it (magnitude) and across it (pointing).

    `magnitude` is a share of the command and `pointing` an angle in radians, on each cross axis. The
    fixed parts are in the control's unit. All four are standard deviations.
    """

    def __init__(
        self,
        magnitude: float = 0.0,
        pointing: float = 0.0,
        *,
        fixed_magnitude: float = 0.0,
        fixed_pointing: float = 0.0,
    ) -> None:
        given = [magnitude, pointing, fixed_magnitude, fixed_pointing]
        self.sigmas = _deviations(given, "the errors of a Gates model")


class FixedTimeOfArrival:
    """At each node, the correction that brings `expr` back to its plan at the next node."""

    def __init__(self, expr: Any) -> None:
        self.expression = values.expression(expr, "the target of FixedTimeOfArrival")


@dataclass(frozen=True, eq=False)
class LQR:
    """The gains that minimise the sum over nodes of e'Qe + c'Rc, for error e and correction c.

    A weight is a number, a diagonal, a matrix, or a dict of those by symbol. `final` weighs the error
    at the last node, and defaults to Q.
    """

    Q: Any = 1.0
    R: Any = 1.0
    final: Any = None

    def __post_init__(self) -> None:
        for name in "Q", "R", "final":
            weight, what = getattr(self, name), f"{name} of LQR"
            if isinstance(weight, Mapping):
                object.__setattr__(self, name, {key: semidefinite(one, what) for key, one in weight.items()})
            elif weight is not None:
                object.__setattr__(self, name, semidefinite(weight, what))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    initial: dict[Symbol, Gaussian]
    actuation: dict[Symbol, Gaussian | Gates]
    measurement: dict[Symbol, Gaussian]
    process: dict[Symbol, Gaussian]
    feedback: FixedTimeOfArrival | LQR | np.ndarray | None
    ellipsoid_margin: bool
    measured_covariance: bool
    state_distance: bool
    where: str


def semidefinite(value: Any, what: str) -> np.ndarray:
    """A checked symmetric matrix, or the diagonal of one."""
    matrix = values.array(value, what)
    if matrix.ndim < 2 or 1 in matrix.shape:
        lowest, matrix = matrix.min(initial=0), matrix.ravel()
    elif matrix.ndim > 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(
            f"{what} must be a square matrix, but has shape {matrix.shape}. Give that, or its diagonal."
        )
    else:
        # As correlations, so that a small variance is judged like a large one.
        spread = np.sqrt(np.abs(np.diag(matrix)))
        spread[spread == 0] = 1e-9 * spread.max() or 1.0
        correlation = matrix / np.outer(spread, spread)
        if not np.allclose(correlation, correlation.T, atol=1e-9):
            raise ModelError(
                f"{what} must be symmetric and positive semidefinite, but is not symmetric. "
                "Average it with its transpose."
            )
        lowest = np.linalg.eigvalsh(correlation)[0] + 1e-9
    if lowest < 0:
        raise ModelError(
            f"{what} must be positive semidefinite, but has a negative eigenvalue. Variances cannot be "
            "negative, and correlations cannot exceed 1."
        )
    return matrix


def square(entry: np.ndarray, size: int, what: str) -> np.ndarray:
    """A full matrix from a matrix, a diagonal or a scalar."""
    if entry.ndim == 1:
        return np.diag(values.vector(entry, size, what))
    if len(entry) != size:
        raise ModelError(
            f"{what} has shape {entry.shape}, but must have size {size} by {size}. "
            "Give one row per component."
        )
    return entry


def _deviations(value: Any, what: str) -> np.ndarray:
    if values.array(value, what).squeeze().ndim > 1:
        raise ModelError(f"{what} must be a vector, but is a matrix. Write `Gaussian(covariance=matrix)`.")
    sigma = values.vector(value, None, what)
    if (sigma < 0).any():
        raise ModelError(f"{what} cannot be negative, but is {sigma.tolist()}. Give standard deviations.")
    return sigma
