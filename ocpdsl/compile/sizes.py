"""The sizes and tolerances of one plan. `scaling` measures them; solvers and verification read them."""

from dataclasses import dataclass

import numpy as np

RELATIVE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Scales:
    hinted: np.ndarray  # as `points`, before hints that overstate the plan are cut down
    points: np.ndarray  # for each phase, the size of each entry of a point; time has the phase's duration
    steps: np.ndarray  # as `points`, but less for a state that hardly moves from a large value
    conditions: np.ndarray
    tolerances: np.ndarray
    sizes: np.ndarray  # of each condition's set or constant, or else its scale
    rows: np.ndarray  # of `Boundary.rows`
    row_tolerances: np.ndarray

    @property
    def overall(self) -> np.ndarray:
        return self.points.max(0)
