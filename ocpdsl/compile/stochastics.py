"""Gather the noise of single symbols into matrices over all states or all controls."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocpdsl.compile.convex import addends
from ocpdsl.compile.noise import Noise, Sensors, Stochastics
from ocpdsl.compile.translate import Translator
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Role, Symbol
from ocpdsl.model.timing import FirstOrderHold
from ocpdsl.model.uncertainty import (
    LQR,
    FixedTimeOfArrival,
    Gates,
    Gaussian,
    OptimalGains,
    Uncertainty,
    semidefinite,
    square,
)

_Source = tuple[str, slice, Gaussian]  # a name, the rows that it has in a matrix, and its noise


def build(translate: Translator) -> Stochastics | None:
    uncertainty, layout = translate.spec.uncertainty, translate.layout
    if uncertainty is None:
        return None
    feedback, target, weights, gains = uncertainty.feedback, None, None, None
    try:
        if feedback is not None and not layout.controls:
            raise ModelError("feedback needs a control to act through. Declare one, or drop `feedback`.")
        if isinstance(feedback, FixedTimeOfArrival):
            target = translate.function("target", translate(feedback.expression))
        elif isinstance(feedback, LQR):
            weights = _weights(feedback, translate)
        elif isinstance(feedback, np.ndarray):
            gains = np.atleast_2d(feedback)
            if gains.ndim > 3 or gains.shape[-2:] != (translate.declared.controls, layout.states):
                raise ModelError(
                    f"the gains have shape {gains.shape}, but must be (controls, states) = "
                    f"{(layout.controls, layout.states)}, or one such matrix for each interval."
                )
            gains = np.eye(layout.controls, translate.declared.controls) @ gains  # none for hidden controls
    except ModelError as error:
        raise ModelError(error.args[0], uncertainty.where) from None
    gates = {symbol: one for symbol, one in uncertainty.actuation.items() if isinstance(one, Gates)}
    sensors, sensed = _sensors(uncertainty, translate)
    process = _placed(uncertainty.process, translate)
    return Stochastics(
        _noise(_placed(uncertainty.initial, translate), layout.states),
        _noise(_placed(uncertainty.actuation, translate), layout.controls),
        _noise(sensed, len(sensors.labels)),
        _noise(process, layout.states) if process else None,
        tuple((translate.parts[symbol], one.sigmas) for symbol, one in gates.items()),
        target,
        weights,
        gains,
        uncertainty.measured_covariance,
        uncertainty.state_distance,
        uncertainty.where,
        sensors,
        _sigma(process, layout.states, translate),
        filtered=uncertainty.estimator is not None,
        optimal_gains=isinstance(feedback, OptimalGains),
        ramps=any(
            isinstance(phase.hold_of(symbol), FirstOrderHold)
            for phase in translate.spec.phases
            for symbol in gates
        ),
    )


def _placed(sources: Mapping[Symbol, Any], translate: Translator) -> list[_Source]:
    return [
        (key.name, translate.parts[key], one) for key, one in sources.items() if isinstance(one, Gaussian)
    ]


def _sensors(uncertainty: Uncertainty, translate: Translator) -> tuple[Sensors, list[_Source]]:
    listed = [(one.name, one.expression, one.noise) for one in uncertainty.measurement]
    if uncertainty.estimator is None:
        noises = {name: noise for name, _, noise in listed}
        listed = [
            (one.name, one.mx, noises.get(one.name, Gaussian(0))) for one in translate.spec.having("state")
        ]
    labels, sources = list[str](), []
    for name, expression, noise in listed:
        size = expression.numel()
        sources.append((name, slice(len(labels), len(labels) + size), noise))
        labels += [name] if size == 1 else [f"{name}[{entry}]" for entry in range(size)]
    reading = translate(ca.vertcat(*(expression for _, expression, _ in listed)))
    angles = np.array([_is_angle(entry) for entry in reading.nonzeros()])
    sigma = _sigma(sources, len(labels), translate)
    return Sensors(tuple(labels), translate.function("sensors", reading), sigma, angles), sources


def _is_angle(reading: ca.SX) -> bool:
    """Whether it is an arctangent of two sides, give or take other terms, as a bearing less a heading is."""
    return any(node.op() == ca.OP_ATAN2 and abs(float(weight)) == 1 for weight, node in addends(reading))


def _noise(sources: list[_Source], size: int) -> Noise:
    tables = [one.times for _, _, one in sources if len(one.times) > 1]
    times = np.unique(np.concatenate(tables)) if tables else np.zeros(1)
    matrices = np.zeros((len(times), size, size))
    for name, part, one in sources:
        matrices[:, part, part] = Noise(one.times, one.covariances(name, part.stop - part.start)).at(times)
    return Noise(times, matrices)


def _sigma(sources: list[_Source], size: int, translate: Translator) -> ca.Function | None:
    """The deviations that are expressions, and zero for the rest."""
    sigma = ca.SX.zeros(size)
    for _, part, one in sources:
        if one.expression is not None:
            sigma[part] = translate(one.expression)
    return None if sigma.is_zero() else translate.function("sigma", sigma)


def _weights(feedback: LQR, translate: Translator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def matrix(given: Any, role: Role, size: int, what: str) -> np.ndarray:
        if not isinstance(given, Mapping):
            return square(semidefinite(given, what), size, what)
        whole = np.zeros((size, size))
        for symbol, entry in translate.spec.own(given, role, what).items():
            whole[translate.parts[symbol], translate.parts[symbol]] = matrix(entry, role, symbol.size, what)
        return whole

    layout = translate.layout
    error = matrix(feedback.Q, "state", layout.states, "Q of LQR")
    effort, declared = np.eye(layout.controls), translate.declared.controls
    effort[:declared, :declared] = matrix(feedback.R, "control", declared, "R of LQR")
    if np.linalg.eigvalsh(effort)[0] <= 0:
        raise ModelError("R of LQR must be positive definite. Give every control a positive weight.")
    final = (
        error if feedback.final is None else matrix(feedback.final, "state", layout.states, "`final` of LQR")
    )
    return error, effort, final
