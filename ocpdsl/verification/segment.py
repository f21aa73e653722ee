"""The pieces into which a flight is cut."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.verification.batch import Batch
from ocpdsl.verification.schedule import Stretch


@dataclass(frozen=True)
class Segment:
    """A stretch, or a part of one, on which polynomials describe the flight."""

    phase: int
    interval: int
    stretch: Stretch
    length: float  # in time, or for an impulse as a share of it
    points: np.ndarray  # (1, nodes, time + states + controls)
    running: np.ndarray  # (1, nodes, integrals), from the segment's start
    spread: np.ndarray | None = None  # (nodes, states + controls, columns): L, with L L' their covariance
    diffusion: np.ndarray | None = None  # (nodes, states, states): further covariance, from process noise

    @property
    def gained(self) -> np.ndarray:
        return self.running[:, -1]


@dataclass(frozen=True)
class Pieces(Batch):
    """All the segments of a flight. Where there is no spread or no diffusion, it has no columns."""

    stretch: np.ndarray  # an index into the flight's stretches
    length: np.ndarray
    points: np.ndarray  # (segments, nodes, point)
    running: np.ndarray
    spread: np.ndarray
    diffusion: np.ndarray
    error: np.ndarray  # (segments, point): of the polynomials
