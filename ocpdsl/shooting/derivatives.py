"""The derivatives of recorded steps, and the chain rule that joins them."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.shooting.stepper import Frame, Stepper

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
    starts: np.ndarray  # the row at each step's start, then its length
    ends: np.ndarray  # the values that it arrives at

    @staticmethod
    def by_stepper(batches: "list[Batch]") -> "list[Batch]":
        """Joined, since a kernel takes as long on one row as on a few dozen."""
        groups: dict[Stepper, list[tuple[np.ndarray, ...]]] = {}
        for one in batches:
            groups.setdefault(one.stepper, []).append((one.parents, one.children, one.starts, one.ends))
        if len(groups) == len(batches):
            return batches
        return [
            Batch(stepper, *map(np.concatenate, zip(*own, strict=True))) for stepper, own in groups.items()
        ]

    def jacobians(self) -> np.ndarray:
        """The derivative of each step's result by the row at its start."""
        jacobians, switches = self.stepper.method.jacobian(self.starts), self.stepper.switches
        if switches is not None:
            arrivals = self.starts[:, :-1].copy()
            arrivals[:, : self.ends.shape[1]] = self.ends
            arrivals[:, -1] += self.starts[:, -1]
            switches.add_saltations(self.starts[:, :-1], arrivals, jacobians)
        return jacobians

    def hessians(self, which: np.ndarray, adjoints: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
        """What some steps add to the Hessian of adjoints . results, given their parents' sensitivities."""
        own, moves = (
            self.stepper.method.hessian(np.hstack([self.starts[which], adjoints])),
            lifted(sensitivities),
        )
        return moves.swapaxes(1, 2) @ own @ moves

    def noise(self) -> np.ndarray:
        """What each step adds to the covariance. No step spans a knot of the noise's schedule."""
        return self.stepper.diffusion(self.starts).reshape(
            len(self.starts), self.stepper.frame.layout.states, -1
        )


@dataclass(frozen=True)
class Linearisation:
    """At every node: the derivative by the interval's decisions, and the covariance from process noise."""

    sensitivities: np.ndarray
    diffusion: np.ndarray | None

    @staticmethod
    def at_roots(frame: Frame, count: int, noisy: bool, kind: type) -> "Linearisation":
        states = frame.layout.states
        identities: np.ndarray = np.eye(frame.size, frame.varying, dtype=kind)[None].repeat(count, 0)
        return Linearisation(identities, np.zeros((count, states, states), kind) if noisy else None)

    def chained(self, layers: list[Layer], steps: np.ndarray, noise: np.ndarray | None) -> "Linearisation":
        """Carried on through more layers, given the Jacobian and the noise of the step into each node."""
        count, size, _ = steps.shape
        sensitivities = extended(self.sensitivities, count)
        diffusion = None if self.diffusion is None else extended(self.diffusion, count)
        for layer in layers:
            step, own = steps[layer.children], sensitivities[layer.children]
            np.matmul(step[:, :, :size], sensitivities.take(layer.parents, 0), out=own)
            own[:, :, size:] += step[:, :, size:]
            if diffusion is not None and noise is not None:
                states = diffusion.shape[-1]
                transition = step[:, :states, :states]
                carried = transition @ diffusion[layer.parents] @ transition.swapaxes(1, 2)
                diffusion[layer.children] = carried + noise[layer.children]
        return Linearisation(sensitivities, diffusion)


def lifted(sensitivities: np.ndarray) -> np.ndarray:
    """The derivative of a whole row's varying part: a node's, with the identity for the inputs."""
    *stack, size, varying = sensitivities.shape
    whole = np.empty((*stack, varying, varying), sensitivities.dtype)
    whole[..., :size, :], whole[..., size:, :] = sensitivities, np.eye(varying - size, varying, size)
    return whole


def nudged(value: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """A value that carries a derivative the way `Tape.turned` does."""
    return value + 1j * _TINY * direction


def derivative(value: np.ndarray) -> np.ndarray:
    return np.imag(value) / _TINY


def extended(array: np.ndarray, count: int) -> np.ndarray:
    longer = np.empty((count, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
