"""A cone that stands for the worst of a norm over an ellipsoid of errors."""

import numpy as np

_MOST_BEND = 100.0  # times the norm's own curvature; where two sides are equally bad, the true one is a kink


def worst_norm(y: np.ndarray, spread: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, ...]:
    """M, b and c for each site, such that y[0] + |M y[1:] + b| + c follows the worst of y[0] + |y[1:]|.

    It has the same value and slope, and no less curvature. A spread that is wide across the vector bends the
    worst case far more than the norm bends, and steps that ignore that swing from side to side.
    """
    pull = normal[:, None] @ spread
    reach = np.linalg.norm(pull, axis=(1, 2))[:, None, None] + 1e-300
    vector, unit, wide = y[:, 1:, None], normal[:, 1:, None], spread[:, 1:]
    offset, along = wide @ pull.swapaxes(1, 2) / reach, unit.swapaxes(1, 2) @ vector
    across = np.eye(vector.shape[1]) - unit * unit.swapaxes(1, 2)
    # The worst case is the most of n . y + |spread' n| over unit n, so its Hessian is 1 / (length - sways).
    sways, axes = np.linalg.eigh(
        np.nan_to_num(across @ (wide @ wide.swapaxes(1, 2) - offset * offset.swapaxes(1, 2)) @ across / reach)
    )
    length, radius = (along + unit.swapaxes(1, 2) @ offset)[:, 0], np.maximum(along, 0)
    bends = radius[:, 0] / np.maximum(length - sways, radius[:, 0] / _MOST_BEND + 1e-300)
    stretch = (axes * (np.sqrt(np.maximum(bends, 1)) - 1)[:, None]) @ axes.swapaxes(1, 2)
    matrix = np.eye(vector.shape[1]) + across @ stretch @ across
    return matrix, (radius * unit - matrix @ vector)[..., 0], (along + reach - radius)[:, 0, 0]
