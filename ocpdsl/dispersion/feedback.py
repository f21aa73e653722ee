"""Feedback gains for a linearised plan. The algebra also takes complex arrays, which carry derivatives."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.compile.noise import Stochastics
from ocpdsl.model.errors import ModelError


@dataclass(frozen=True)
class Transition:
    """One interval, linearised: the error e and a correction c become A e + B c + noise at its end."""

    time: complex
    response: np.ndarray  # [A B], then where Gates errors follow a ramp, the response to a rise of c
    diffusion: np.ndarray
    jump: np.ndarray  # then this acts on the error
    onward: np.ndarray  # the response after the jump, which may use the control too
    command: np.ndarray  # the nominal control at the start
    rise: np.ndarray  # and its change to the end
    sensing: np.ndarray  # the slope of the measurements at the start
    sensor_noise: np.ndarray
    target: np.ndarray | None  # the Jacobian of the fixed-time-of-arrival target at the end
    is_final_impulse: bool

    @property
    def A(self) -> np.ndarray:
        return self.response[:, : len(self.response)]

    @property
    def B(self) -> np.ndarray:
        return self.response[:, len(self.response) :][:, : len(self.command)]


def gains(
    stochastics: Stochastics, transitions: list[Transition], control_scales: np.ndarray
) -> list[np.ndarray]:
    if stochastics.target is not None:
        return list(_arrival_gains(transitions, control_scales))
    if stochastics.weights is not None:
        return riccati_gains(transitions, *stochastics.weights)
    given = np.zeros(transitions[0].B.T.shape) if stochastics.gains is None else stochastics.gains
    if given.ndim == 3 and len(given) != len(transitions):
        raise ModelError(
            f"there are {len(given)} gain matrices for {len(transitions)} intervals. "
            "Give one for each interval "
            "(a final impulse counts as one), or a single matrix.",
            stochastics.where,
        )
    return list(np.broadcast_to(given, (len(transitions), *given.shape[-2:])))


def can_steer(transition: Transition, control_scales: np.ndarray) -> bool:
    if transition.target is None or transition.is_final_impulse:
        return True
    reach, _ = _reach(transition.target @ transition.B, control_scales)
    return bool(np.linalg.matrix_rank(reach, tol=1e-7) == len(reach))


def _reach(slopes: np.ndarray, control_scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How corrections move the target, in rows of unit length, and the length of each."""
    reach = slopes * control_scales
    lengths = np.linalg.norm(reach.real, axis=-1, keepdims=True)
    lengths[lengths == 0] = np.inf
    return reach / lengths, lengths


def _arrival_gains(transitions: list[Transition], control_scales: np.ndarray) -> np.ndarray:
    """The least corrections with C (A + B K) = 0. Nothing is left to steer after a final impulse."""
    controls, states = transitions[0].B.T.shape
    moves = np.array([one.target for one in transitions]) @ np.array([one.response for one in transitions])
    moves[[one.is_final_impulse for one in transitions]] = 0
    reach, lengths = _reach(moves[..., states : states + controls], control_scales)
    gram = reach @ reach.mT + 1e-14 * np.eye(reach.shape[1])
    return -control_scales[:, None] * reach.mT @ np.linalg.solve(gram, moves[..., :states] / lengths)


def riccati_gains(
    transitions: list[Transition], error: np.ndarray, effort: np.ndarray, final: np.ndarray
) -> list[np.ndarray]:
    found, cost = [], final
    for one in reversed(transitions):
        A, B, _ = np.hsplit(one.onward, [len(error), len(error) + len(effort)])
        found.append(-np.linalg.solve(effort + B.T @ cost @ B, B.T @ cost @ A))
        closed = A + B @ found[-1]
        cost = error + found[-1].T @ effort @ found[-1] + closed.T @ cost @ closed
    return found[::-1]
