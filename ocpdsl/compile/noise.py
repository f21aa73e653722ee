"""Covariance formulas that belong to the model itself."""

from typing import Any

import numpy as np

from ocpdsl.compile.compiled import Stochastics


def actuation_covariance(stochastics: Stochastics, time: Any, moments: np.ndarray) -> np.ndarray:
    """Of the actuation error, given E[u u'] of the command. Leading axes of `moments` are samples."""
    covariance = stochastics.actuation.at(time) + 0 * moments
    for part, (magnitude, pointing, fixed_magnitude, fixed_pointing) in stochastics.gates:
        own = moments[..., part, part]
        identity, square = np.eye(own.shape[-1]), np.trace(own, axis1=-2, axis2=-1)[..., None, None]
        # The mean projector onto the command; a zero command has no direction, so all count alike.
        along = np.where(
            square.real > 0, own / np.where(square.real > 0, square, 1), identity / len(identity)
        )
        covariance[..., part, part] += (fixed_magnitude**2 + magnitude**2 * square) * along
        covariance[..., part, part] += (fixed_pointing**2 + pointing**2 * square) * (identity - along)
    return covariance


def square_root(covariance: np.ndarray) -> np.ndarray:
    """L with L L' equal to each matrix. It is continuous in the matrix, and exact for mixed units."""
    sigma = np.sqrt(np.abs(np.einsum("...ii->...i", covariance)))[..., None]
    divisor = np.where(sigma > 0, sigma, 1)
    correlation = np.nan_to_num(covariance / divisor / divisor.swapaxes(-1, -2))
    variances, axes = np.linalg.eigh(np.clip(correlation, -1, 1))
    return sigma * (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]) @ axes.swapaxes(-1, -2)
