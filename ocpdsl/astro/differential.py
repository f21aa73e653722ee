"""Differences of drag and of sunlight's push between two vehicles, as expressions.

Each is exactly zero for like vehicles at one place, whatever the error of the fitted quantities.
"""

import casadi as ca
import numpy as np

from ocpdsl.astro import shadow
from ocpdsl.astro.atmosphere import Atmosphere

# The share by which a fit may change drag. NRLMSISE-00 itself is good to about 15%.
_DRAG_ACCURACY = 1e-5
# The step of the differences that give the slopes of density, as a share of the height.
_STEP = 0.01


def sample_air(
    air: Atmosphere, radius: float, seconds: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of density about the target, which is nearly linear in the log of height.

    The first rows hold its value, its slope and half its curvature in the log of height. The second hold its
    slopes in the direction from the centre, per radian.
    """
    position = states[:, :3]
    distance = np.linalg.norm(position, axis=1, keepdims=True)
    up, height = position / distance, distance - radius
    lower, middle, upper = (
        air.log_density(seconds, up * (radius + height * np.exp(step))) for step in (-_STEP, 0, _STEP)
    )
    vertical = [middle, (upper - lower) / (2 * _STEP), (upper - 2 * middle + lower) / (2 * _STEP**2)]
    level = np.eye(3)[:, None] - up.T[:, :, None] * up
    horizontal = [air.log_density(seconds, position + 1e-20j * distance * way).imag * 1e20 for way in level]
    return np.column_stack(vertical), np.column_stack(horizontal)


def allowed_in_air(airspeed: np.ndarray) -> list[np.ndarray]:
    """The errors allowed in the two results of `sample_air`, and in the airspeed."""
    each = np.full((len(airspeed), 3), _DRAG_ACCURACY)
    # The slopes multiply offsets of a tenth or less.
    return [each * [1, 10, 100], each * 100, each * np.linalg.norm(airspeed, axis=1, keepdims=True)]


def density_ratio(offset: ca.SX, target: ca.SX, radius: float, vertical: ca.SX, horizontal: ca.SX) -> ca.SX:
    """The density at the chaser over that at the target."""
    near, far = ca.norm_2(target), ca.norm_2(target + offset)
    half_rise = (ca.dot(target, offset) + ca.sumsqr(offset) / 2) / (near + far)
    # The log of the ratio of heights, to second order. Unlike that log, it is finite for any offset.
    rise = 2 * half_rise / ca.sqrt((near - radius + half_rise) ** 2 + half_rise**2)
    return ca.exp(rise * (vertical[1] + rise * vertical[2]) + ca.dot(horizontal, offset) / far)


def eclipse(position: ca.SX, light: ca.SX, radius: float, kilometres: float) -> ca.SX:
    """The hidden share of the Sun at `position`, where `light` leads from the Sun to about there."""
    distance = ca.norm_2(light)
    return shadow.hidden(
        ca.dot(position, light) / distance, ca.sumsqr(position), distance, radius, kilometres
    )
