"""What a march is given, where it stands, and what it returns.

A leg is one line, or a strip of lines whose starts lie on a curve, as the drifts from a burn do.
"""

from dataclasses import dataclass

import numpy as np

from ocpdsl.verification.batch import Batch

NARROWEST = 1e-11  # share of a leg, or of a strip, that counts as an instant


@dataclass(frozen=True)
class Legs(Batch):
    points: np.ndarray  # (legs, lines, point): time, states and controls at the start
    lengths: np.ndarray  # (legs, lines), in time, or 1 for an impulse
    pace: np.ndarray  # (legs, point): the steady rates of the time and the controls
    scales: np.ndarray  # (legs, point and integrals)
    spread: np.ndarray  # (legs, lines, states, columns): L, where L' = A L + B C; it may have no columns
    inputs: np.ndarray  # (legs, 2, controls, columns): C at the start, and its rate
    diffusion: np.ndarray  # (legs, lines, states, states or none): W, where W' = A W + W A' + Q

    def instants(self, which: np.ndarray) -> np.ndarray:
        """The length of a step that is too short to look into."""
        rounding = 2e-15 * np.abs(self.points[which, 0, 0]) * self.pace[which, 0]
        return NARROWEST * self.lengths[which].max(1) + rounding

    def inputs_at(self, which: np.ndarray, left: np.ndarray) -> np.ndarray:
        """C, where so much is left of each line: (strips, lines, times)."""
        inputs, elapsed = self.inputs[which, :, None, None], self.lengths[which, :, None] - left
        return inputs[:, 0] + elapsed[..., None, None] * inputs[:, 1]


@dataclass(frozen=True)
class Steps(Batch):
    """In the order in which each leg took them. The arrays of values are (steps, lines, nodes, ...)."""

    leg: np.ndarray
    spans: np.ndarray  # (steps, lines)
    left: np.ndarray  # and what remained of the leg before the step
    points: np.ndarray
    running: np.ndarray  # the integrals, from the step's start
    spread: np.ndarray
    diffusion: np.ndarray
    error: np.ndarray  # (steps, point): of the polynomials
    brief: np.ndarray  # it is far shorter than the steps before it, or a short one between two switches
    switched: np.ndarray  # it ends at a switch
    parent: np.ndarray  # the step before it, counted over the whole march, or -1


@dataclass(frozen=True)
class Effort:
    accuracy: float  # of the polynomials, relative to the scales
    defect: (
        float | None
    )  # what may act unseen in one step, relative to the scales; None leaves that unchecked
    deadline: float | None = None
    rough_errors: bool = False  # the spread only serves Newton's method, so it need not limit the steps


@dataclass(frozen=True)
class Front(Batch):
    """Where each strip has got to."""

    leg: np.ndarray
    points: np.ndarray
    left: np.ndarray
    spread: np.ndarray
    diffusion: np.ndarray
    step: np.ndarray  # the length to try next
    longest: np.ndarray
    attempts: np.ndarray
    stalls: np.ndarray
    switched: np.ndarray  # its last step ended at a switch
    parent: np.ndarray
