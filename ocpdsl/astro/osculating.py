"""Relative orbital elements of two osculating ellipses, free of the singularities at e = 0 and i = 0."""

import casadi as ca
import numpy as np

# Below this sine of the inclination, the line of nodes swings too freely to measure angles from.
_EQUATORIAL = 0.01


def latitude_argument(radial_axes: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """The cosine and sine of the target's angle from its ascending node or, without one, from +X."""
    momentum = np.cross(initial[:3], initial[3:])
    if np.hypot(*momentum[:2]) < _EQUATORIAL * np.linalg.norm(momentum):
        pair = radial_axes[:, :2, 0] * [1, -1]
    else:
        pair = radial_axes[:, 1::-1, 2]
    return pair / np.linalg.norm(pair, axis=1, keepdims=True)


def relative(offset: ca.SX, rate: ca.SX, target: ca.SX, phase: ca.SX, gm: float) -> ca.SX:
    """a (da, dlambda, dex, dey, dix, diy), for an offset and its inertial rate in the target's RTN axes.

    `target` is its radius, its radial speed and its forward speed. `phase` is its `latitude_argument`.
    """
    position, velocity = ca.vertcat(target[0], 0, 0), ca.vertcat(target[1], target[2], 0)
    axis, lead, eccentricity, _ = _ellipse(position, velocity, gm)
    other_axis, other_lead, other_eccentricity, normal = _ellipse(position + offset, velocity + rate, gm)
    longitude = ca.atan2(offset[1], target[0] + offset[0]) - (other_lead - lead)
    # The rows are the line of nodes, and the direction a quarter of a turn after it.
    nodal = ca.blockcat([[phase[0], -phase[1]], [phase[1], phase[0]]])
    change, tilt = nodal @ (other_eccentricity - eccentricity)[:2], nodal @ normal[:2]
    return ca.vertcat(other_axis - axis, axis * ca.vertcat(longitude, change, -tilt[1], tilt[0]))


def _ellipse(position: ca.SX, velocity: ca.SX, gm: float) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """The semi-major axis, the true less the mean anomaly, the eccentricity vector and the unit normal."""
    radius, momentum = ca.norm_2(position), ca.cross(position, velocity)
    axis = 1 / (2 / radius - ca.sumsqr(velocity) / gm)
    circular = ca.sqrt(gm * axis)
    # e sin E, and sqrt(1 - e^2). Kepler's equation gives E - M, and the half-angle formula the rest.
    sine, roundness = ca.dot(position, velocity) / circular, ca.norm_2(momentum) / circular
    lead = sine + 2 * ca.atan(sine / (roundness + radius / axis))
    return axis, lead, ca.cross(velocity, momentum) / gm - position / radius, momentum / ca.norm_2(momentum)
