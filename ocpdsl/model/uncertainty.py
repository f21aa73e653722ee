"""Noise sources and feedback laws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocpdsl.model import values
from ocpdsl.model.errors import ModelError, caller
from ocpdsl.model.symbols import Role, Symbol, symbols_in

if TYPE_CHECKING:
    from ocpdsl.model.scope import Spec


class Gaussian:
    """Zero-mean noise, from standard deviations or a covariance matrix.

    Either may be a dict by time. The variance is then linear between those times and constant beyond.
    For measurement and process noise, `sigma` may instead be an expression of states and time.
    """

    def __init__(self, sigma: Any = None, *, covariance: Any = None) -> None:
        if (sigma is None) == (covariance is None):
            raise ModelError(
                "a Gaussian needs either `sigma` or `covariance`, and not both. Give one of them."
            )
        self.expression: ca.MX | None = None
        if values.is_symbolic(sigma):
            self.expression, sigma = values.expression(sigma, "sigma of a Gaussian"), 0.0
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

    def covariances(self, name: str, size: int) -> np.ndarray:
        """One matrix for each of `times`."""
        return np.array([square(entry, size, f"the noise of '{name}'") for entry in self._entries])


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


@dataclass(frozen=True)
class OptimalGains:
    """Gains that the solver chooses together with the plan."""


@dataclass(frozen=True)
class Kalman:
    """A Kalman filter, linearised about the plan. It measures at each node, before the correction there."""


@dataclass(frozen=True, eq=False)
class Measurement:
    name: str
    expression: ca.MX
    noise: Gaussian


@dataclass(frozen=True, eq=False)
class Uncertainty:
    initial: dict[Symbol, Gaussian]
    actuation: dict[Symbol, Gaussian | Gates]
    measurement: tuple[Measurement, ...]  # without an estimator, one for each state that has noise
    process: dict[Symbol, Gaussian]
    feedback: FixedTimeOfArrival | LQR | OptimalGains | np.ndarray | None
    estimator: Kalman | None
    ellipsoid_margin: bool
    measured_covariance: bool
    state_distance: bool
    where: str


def declared(
    spec: Spec,
    *,
    initial: Any,
    actuation: Any,
    measurement: Any,
    process: Any,
    feedback: Any,
    estimator: Any,
    margin: str | None,
    covariance: str,
    distance: str,
) -> Uncertainty:
    """The checked arguments of `Problem.uncertainty`."""
    if spec.uncertainty is not None:
        raise ModelError(f"uncertainty was already declared at {spec.uncertainty.where}. Merge the calls.")
    _check_choice("margin", margin, (None, "ellipsoid"))
    _check_choice("covariance", covariance, ("exact", "measured"))
    _check_choice("distance", distance, ("covariance", "state"))
    if estimator is not None and not isinstance(estimator, Kalman):
        raise ModelError(f"`estimator` is {estimator!r}. Use ocp.Kalman(), with the parentheses, or None.")
    if isinstance(feedback, FixedTimeOfArrival):
        spec.instantaneous(feedback.expression, "the target of FixedTimeOfArrival")
    elif feedback is not None and not isinstance(feedback, LQR | OptimalGains):
        feedback = values.array(feedback, "`feedback` (FixedTimeOfArrival, LQR, OptimalGains() or gains)")
    measurements = _measurements(spec, measurement, estimator is not None)
    if estimator is not None and not measurements:
        raise ModelError("the estimator has no measurement to work on. Give `measurement`, or drop it.")
    if covariance == "measured" and (estimator is not None or isinstance(feedback, OptimalGains)):
        raise ModelError(
            '`covariance="measured"` is for given feedback on raw measurements, so it cannot go with an '
            "estimator or OptimalGains. Leave it out."
        )
    return Uncertainty(
        _sources(spec, initial, "state", "initial"),
        _sources(spec, actuation, "control", "actuation"),
        measurements,
        _sources(spec, process, "state", "process"),
        feedback,
        estimator,
        ellipsoid_margin=margin == "ellipsoid",
        measured_covariance=covariance == "measured",
        state_distance=distance == "state",
        where=caller(),
    )


def checked_risk(risk: Any, probability: float | None, name: str, spec: Spec) -> float:
    what = f"the condition '{name}'"
    if probability is not None:
        raise ModelError(
            f"{what} has both `risk` and `probability`. Keep `risk` for a share of whole flights, or "
            "`probability` for each instant alone."
        )
    share = values.number(risk, f"the risk of {what}")
    if not 0 < share < 1:
        raise ModelError(
            f"the risk of {what} must lie strictly between 0 and 1, but is {share:g}. Write 1% as 0.01."
        )
    for other in spec.requirements:
        if other.name == name and other.risk not in (None, share):
            raise ModelError(
                f"{what} has a risk of {share:g}, but of {other.risk:g} at {other.where}. Conditions with "
                "one name share one budget: give them the same risk, or different names."
            )
    return share


def _check_choice(keyword: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if value not in choices:
        raise ModelError(f"`{keyword}` must be {' or '.join(map(repr, choices))}, but is {value!r}.")


def _sources(spec: Spec, given: Any, role: Role, keyword: str) -> dict[Symbol, Any]:
    sources = spec.own({} if given is None else given, role, f"`{keyword}`")
    for symbol, source in sources.items():
        if not (isinstance(source, Gates) and role == "control"):
            _check_noise(spec, source, keyword, symbol.name, symbol.size)
    return sources


def _check_noise(spec: Spec, source: Any, keyword: str, name: str, size: int) -> None:
    if not isinstance(source, Gaussian):
        raise ModelError(f"`{keyword}` of '{name}' is {source!r}. Use ocp.Gaussian(sigma).")
    source.covariances(name, size)
    if source.expression is None:
        return
    if keyword not in ("measurement", "process"):
        raise ModelError(
            f"`{keyword}` of '{name}' has a sigma that is an expression, which only measurement and process "
            "noise may have. Give numbers, or use Gates for an error that grows with the command."
        )
    _of_states(spec, source.expression, f"sigma of the {keyword} noise of '{name}'", size)


def _of_states(spec: Spec, value: Any, what: str, size: int | None = None) -> ca.MX:
    expression = spec.instantaneous(value, what, size)
    for symbol in symbols_in(expression, spec, what):
        if symbol.role == "control":
            raise ModelError(f"{what} uses the control '{symbol.name}'. Use states and time.")
    return expression


def _measurements(spec: Spec, given: Any, has_estimator: bool) -> tuple[Measurement, ...]:
    if not isinstance(given, Mapping):
        _sources(spec, given, "state", "measurement")  # refuses anything but None
        return ()
    found = []
    for key, entry in given.items():
        if not isinstance(key, str):
            [(state, noise)] = _sources(spec, {key: entry}, "state", "measurement").items()
            found.append(Measurement(state.name, state.mx, noise))
            continue
        what = f"the measurement '{key}'"
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise ModelError(
                f"the key '{key}' of `measurement` is not a state, so it needs a pair (expression, noise), "
                f"but has {entry!r}."
            )
        if not has_estimator:
            raise ModelError(f"{what} is not a whole state, so it needs `estimator=ocp.Kalman()`.")
        expression = _of_states(spec, entry[0], what)
        _check_noise(spec, entry[1], "measurement", key, expression.numel())
        found.append(Measurement(key, expression, entry[1]))
    return tuple(found)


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
