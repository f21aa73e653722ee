"""Gather the noise of single symbols into matrices over all states or all controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Noise, Stochastics
from ocpdsl.compile.translate import Translator
from ocpdsl.model.errors import ModelError
from ocpdsl.model.symbols import Role, Symbol
from ocpdsl.model.uncertainty import LQR, FixedTimeOfArrival, Gates, Gaussian, semidefinite, square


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
        elif feedback is not None:
            gains = np.atleast_2d(feedback)
            if gains.ndim > 3 or gains.shape[-2:] != (layout.controls, layout.states):
                raise ModelError(
                    f"the gains have shape {gains.shape}, but must be (controls, states) = "
                    f"{(layout.controls, layout.states)}, or one such matrix for each interval."
                )
    except ModelError as error:
        raise ModelError(error.args[0], uncertainty.where) from None
    actuation = uncertainty.actuation.items()
    return Stochastics(
        _noise(uncertainty.initial, layout.states, translate),
        _noise(uncertainty.actuation, layout.controls, translate),
        _noise(uncertainty.measurement, layout.states, translate),
        _noise(uncertainty.process, layout.states, translate) if uncertainty.process else None,
        tuple((translate.parts[symbol], one.sigmas) for symbol, one in actuation if isinstance(one, Gates)),
        target,
        weights,
        gains,
        uncertainty.measured_covariance,
        uncertainty.state_distance,
        uncertainty.where,
    )


def _noise(sources: Mapping[Symbol, Any], size: int, translate: Translator) -> Noise:
    gaussians = {symbol: one for symbol, one in sources.items() if isinstance(one, Gaussian)}
    tables = [one.times for one in gaussians.values() if len(one.times) > 1]
    times = np.unique(np.concatenate(tables)) if tables else np.zeros(1)
    matrices = np.zeros((len(times), size, size))
    for symbol, one in gaussians.items():
        own, part = Noise(one.times, one.covariances(symbol)), translate.parts[symbol]
        matrices[:, part, part] = [own.at(time) for time in times]
    return Noise(times, matrices)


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
    effort = matrix(feedback.R, "control", layout.controls, "R of LQR")
    if np.linalg.eigvalsh(effort)[0] <= 0:
        raise ModelError("R of LQR must be positive definite. Give every control a positive weight.")
    final = (
        error if feedback.final is None else matrix(feedback.final, "state", layout.states, "`final` of LQR")
    )
    return error, effort, final
