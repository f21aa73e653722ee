"""The central body's shadow, as one smooth formula for arrays and for expressions."""

from typing import Any

import numpy as np

from ocpdsl.astro import bodies

# The tanh of this slope stays within 0.04 of the share of a disc that a straight edge covers.
_STEEPNESS = 1.6


def hidden(depth: Any, square: Any, sun_distance: Any, radius: float, kilometres: float = 1.0) -> Any:
    """The share of the Sun's disc that a sphere hides from a vehicle.

    `depth` is how far the vehicle is behind the sphere's centre, along the light, and `square` its squared
    distance from that centre. Lengths are in a unit of `kilometres`.
    """
    # The distance to the horizon. It stays real underground, where an iteration may look.
    horizon = np.sqrt(np.sqrt((square - radius**2) ** 2 + 1e-10 * radius**4))
    # (depth - horizon) / radius is the angle of the Sun's centre below the horizon, to first order.
    sun_radii = (depth - horizon) * sun_distance * (kilometres / (radius * bodies.SUN_RADIUS))
    return 0.5 + 0.5 * np.tanh(_STEEPNESS * sun_radii)


def clearance(positions: np.ndarray, suns: np.ndarray, radius: float) -> np.ndarray:
    """The angle of the Sun's centre above the horizon, for rows of positions about the sphere's centre."""
    distance, light = np.linalg.norm(positions, axis=1), positions - suns
    from_centre = np.arctan2(
        np.linalg.norm(np.cross(positions, light), axis=1), (positions * light).sum(axis=1)
    )
    return from_centre - np.arcsin(np.minimum(radius / distance, 1))
