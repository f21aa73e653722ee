"""What the figures for print and the charts of a page have in common."""

from typing import Any

import numpy as np

NOMINAL = "#10375c"
SAMPLES = "#5b9bd5"
AVOID = "#c62828"
KEEP = "#2e8b57"
MUTED = "#6b7280"
DRIFT = "#e07b00"
LIMIT = "#8e44ad"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")

SIGMAS = 3  # of a band, and of a tube whose condition asks for no probability
MOST_MARKED_NODES = 60


def drawable(values: Any) -> np.ndarray:
    """Gaps in place of the numbers of a diverged solve, which would overflow an axis."""
    values = np.asarray(values, dtype=float)
    return np.where(np.abs(values) < 1e100, values, np.nan)
