"""The pieces into which a flight is cut."""

from dataclasses import dataclass

import numpy as np

from ocpdsl.verification.schedule import Stretch


@dataclass(frozen=True)
class Segment:
    """A stretch, or a part of one, on which polynomials describe the flight."""

    phase: int
    interval: int
    stretch: Stretch
    length: float  # in time, or for an impulse as a share of it
    points: np.ndarray  # (samples, nodes, time + states + controls)
    error: np.ndarray  # of those polynomials, for each sample
    running: np.ndarray  # (samples, nodes, integrals), from the segment's start
    spread: np.ndarray | None = None  # (nodes, states + controls, columns): L, with L L' their covariance
    diffusion: np.ndarray | None = None  # (nodes, states, states): further covariance, from process noise

    @property
    def gained(self) -> np.ndarray:
        return self.running[:, -1]
