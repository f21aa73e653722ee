"""The sizes and tolerances of one plan. `scaling` measures them; solvers and verification read them."""

from dataclasses import dataclass

import numpy as np

RELATIVE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Scales:
    hinted: np.ndarray  # a cheap stand-in for `points`, which shows when they should be measured again
    points: np.ndarray  # for each phase, the size of each entry of a point; time has the phase's duration
    conditions: np.ndarray
    tolerances: np.ndarray
    sizes: np.ndarray  # of each condition's set or constant, or else its scale
    rows: np.ndarray  # of `Boundary.rows`
    row_tolerances: np.ndarray
    variations: np.ndarray  # as `points`, but how much each entry really varies, if it does
    cost: float  # how much the cost varies over the plan, whatever constant it holds; it may be zero
    idle: np.ndarray  # the conditions that the plan is so far from that solvers need not impose them

    @property
    def overall(self) -> np.ndarray:
        return self.points.max(0)
