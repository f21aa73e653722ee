"""What is tuned between solves, and stays fixed within each."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Policy:
    quantiles: np.ndarray | None = None  # for each condition, in place of its own
    gains: np.ndarray | None = None  # (intervals, controls, states), where the solver chooses them
    caution: float = 0.0  # the price of spread in that choice, which grows where a wide one proves nonlinear
