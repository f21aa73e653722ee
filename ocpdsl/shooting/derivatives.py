"""The exact derivatives of recorded Runge-Kutta steps, and the chain rule that joins them."""

from dataclasses import dataclass, fields

import numpy as np

from ocpdsl.compile.compiled import Noise
from ocpdsl.shooting.stepper import COUPLING, END, NODES, STAGES, START, Frame, Stepper

_TINY = 1e-30  # the imaginary step that carries a derivative through the algebra, with no truncation error


@dataclass(frozen=True)
class Layer:
    """Steps whose parents are all in earlier layers."""

    parents: np.ndarray
    children: slice


@dataclass(frozen=True)
class Batch:
    """Steps of one stepper, from any layers."""

    stepper: Stepper
    parents: np.ndarray
    children: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    stages: np.ndarray

    @staticmethod
    def join(parts: "list[Batch]") -> "Batch":
        return Batch(
            parts[0].stepper,
            *(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(Batch)[1:]),
        )

    def inside(self, which: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The row and the rate's Jacobian at every stage of some steps, with the stage as the first axis."""
        size, lengths = self.stepper.frame.size, self.lengths[which]
        rows = np.tile(self.rows[which], (STAGES, 1, 1))
        rows[1:, :, :size] = self.stages[which].reshape(len(lengths), STAGES - 1, size).swapaxes(0, 1)
        rows[:, :, -1] += NODES[:STAGES, None] * lengths
        return rows, self.stepper.rate.jacobians(_flat(rows)).reshape(STAGES, len(lengths), size, -1)

    def jacobians(self) -> np.ndarray:
        """The derivative of each step's result by the row at its start."""
        return self.stepper.jacobian(np.column_stack([self.rows, self.lengths, self.stages]))

    def turned(self, moves: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`jacobians` and `inside`, carrying their derivative by a decision that so moves the first rows."""
        rows, jacobians = self.inside()
        directions = np.einsum("smij,mj->smi", lifted(_tangents(jacobians, self.lengths)[:-1]), moves)
        turn = self.stepper.rate.turned_jacobians(_flat(rows), _flat(directions))
        jacobians = nudged(jacobians, turn.reshape(jacobians.shape))
        return _tangents(jacobians, self.lengths)[-1], nudged(rows, np.eye(rows.shape[-1])[column]), jacobians

    def hessians(self, which: np.ndarray, adjoints: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
        """What the rate's curvature in some steps adds to the Hessian of adjoints . results.

        `sensitivities` are those of the steps' parents.
        """
        lengths, (rows, jacobians) = self.lengths[which], self.inside(which)
        weights = _stage_weights(jacobians, lengths, adjoints)
        curvature = self.stepper.rate.hessians(_flat(rows), _flat(weights))
        moves = lifted(_tangents(jacobians, lengths)[:-1] @ lifted(sensitivities))
        return (moves.swapaxes(2, 3) @ curvature.reshape(moves.shape) @ moves).sum(0)

    def noise(self, process: Noise, rows: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """What each step adds to the covariance: W' = A W + W A' + Q from zero, by the same stages."""
        frame = self.stepper.frame
        states, data = frame.layout.states, frame.size + frame.inputs
        anchors, progress = rows[..., data - 2 : data], rows[..., -1]
        basis = np.concatenate([anchors, np.ones((*rows.shape[:2], 1))], axis=-1)
        start, end = (np.sum(rows[..., data:][..., clock] * basis, -1) for clock in (START, END))
        intensity = process.at(start + progress * (end - start)) * (end - start)[..., None, None]
        slopes = np.zeros(intensity.shape, jacobians.dtype)
        for stage in range(STAGES):
            grown = jacobians[stage, :, :states, :states] @ np.tensordot(COUPLING[stage], slopes, 1)
            slopes[stage] = self.lengths[:, None, None] * (grown + grown.swapaxes(1, 2) + intensity[stage])
        return np.tensordot(COUPLING[-1], slopes, 1)


@dataclass(frozen=True)
class Linearisation:
    """At every node: the derivative by the interval's decisions, and the covariance from process noise."""

    sensitivities: np.ndarray
    diffusion: np.ndarray | None

    @staticmethod
    def at_roots(frame: Frame, count: int, noisy: bool, kind: type) -> "Linearisation":
        states = frame.layout.states
        identities: np.ndarray = np.tile(np.eye(frame.size, frame.varying, dtype=kind), (count, 1, 1))
        return Linearisation(identities, np.zeros((count, states, states), kind) if noisy else None)

    def chained(self, layers: list[Layer], steps: np.ndarray, noise: np.ndarray | None) -> "Linearisation":
        """Carried on through more layers, given the Jacobian and the noise of the step into each node."""
        count, size, _ = steps.shape
        sensitivities = extended(self.sensitivities, count)
        diffusion = None if self.diffusion is None else extended(self.diffusion, count)
        for layer in layers:
            step = steps[layer.children]
            sensitivities[layer.children] = step[:, :, :size] @ sensitivities[layer.parents]
            sensitivities[layer.children, :, size:] += step[:, :, size:]
            if diffusion is not None and noise is not None:
                states = diffusion.shape[-1]
                transition = step[:, :states, :states]
                carried = transition @ diffusion[layer.parents] @ transition.swapaxes(1, 2)
                diffusion[layer.children] = carried + noise[layer.children]
        return Linearisation(sensitivities, diffusion)


def lifted(sensitivities: np.ndarray) -> np.ndarray:
    """The derivative of a whole row's varying part: a node's, with the identity for the inputs."""
    *stack, size, varying = sensitivities.shape
    inputs = np.broadcast_to(np.eye(varying)[size:], (*stack, varying - size, varying))
    return np.concatenate([sensitivities, inputs], axis=-2)


def nudged(value: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A value that carries a derivative the way `Tape.turned` does."""
    return value + 1j * _TINY * direction


def derivative(value: np.ndarray) -> np.ndarray:
    return np.imag(value) / _TINY


def _tangents(jacobians: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The derivative of each stage, and last of the result, by the row at the step's start."""
    _, count, size, varying = jacobians.shape
    scaled = jacobians * lengths[:, None, None]
    tangents, slopes = np.empty((STAGES + 1, count, size, varying), scaled.dtype), np.empty_like(scaled)
    tangents[0], slopes[0] = np.eye(size, varying), scaled[0]
    for stage in range(1, STAGES + 1):
        change = COUPLING[stage, :stage] @ slopes[:stage].reshape(stage, -1)
        tangents[stage] = tangents[0] + change.reshape(count, size, -1)
        if stage < STAGES:
            slopes[stage] = scaled[stage, :, :, :size] @ tangents[stage]
            slopes[stage, :, :, size:] += scaled[stage, :, :, size:]
    return tangents


def _stage_weights(jacobians: np.ndarray, lengths: np.ndarray, adjoints: np.ndarray) -> np.ndarray:
    """The derivative of adjoints . results by the rate at each stage, from the last stage backwards."""
    count, size = adjoints.shape
    pulls, weights = np.zeros((STAGES + 1, count, size)), np.empty((STAGES, count, size))
    pulls[-1] = adjoints
    for stage in reversed(range(STAGES)):
        weights[stage] = lengths[:, None] * np.tensordot(COUPLING[:, stage], pulls, 1)
        pulls[stage] = (weights[stage][:, None] @ jacobians[stage, :, :, :size])[:, 0]
    return weights


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def extended(array: np.ndarray, count: int) -> np.ndarray:
    longer = np.empty((count, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
