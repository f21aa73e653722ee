"""The Earth's upper atmosphere: a smooth fit of NRLMSISE-00 in height, latitude and local time.

The model itself is in single precision and steps at midnight, so it can be neither integrated to many digits
nor differentiated. Version 00 is used because the later ones are not free for commercial use.
"""

import functools
import math

import numpy as np

from ocpdsl.astro import bodies
from ocpdsl.astro.epoch import Epoch
from ocpdsl.astro.frames import EARTH_RATE
from ocpdsl.model.errors import ModelError

FLOOR = 100.0  # km; a vehicle that is lower has re-entered

_FLATTENING = 1 / 298.257223563
_HEIGHT_SCALE = 400.0  # km above the floor, below which half of the fit's nodes lie
_HEIGHT_TERMS = 24
_HARMONIC_DEGREE = 6
# The powers of a unit vector's x, y and z that span the spherical harmonics, given that y^2 = 1 - x^2 - z^2.
_POWERS = np.array(
    [
        (x, y, z)
        for y in (0, 1)
        for x in range(_HARMONIC_DEGREE + 1 - y)
        for z in range(_HARMONIC_DEGREE + 1 - y - x)
    ]
)
# The right ascension of the mean Sun, which sets local time: radians at J2000, and per day.
_MEAN_SUN = 2 * math.pi * 0.7790572732640, 2 * math.pi * 0.00273781191135448


class Atmosphere:
    """The air in the season of `epoch`. With no epoch, it is the mean over the year and the day."""

    def __init__(self, epoch: Epoch | None, pole: np.ndarray, f107: float, ap: float) -> None:
        days = 0.0 if epoch is None else sum(epoch.julian_date()) - 2451545.0
        self._sun = _MEAN_SUN[0] + _MEAN_SUN[1] * days
        self._coefficients = _fit(None if epoch is None else round(days), f107, ap)
        east = np.cross(pole, [1.0, 0.0, 0.0])
        east /= np.linalg.norm(east)
        self._equator = np.column_stack([np.cross(east, pole), east, pole])
        self.spin = EARTH_RATE * pole

    def height(self, positions: np.ndarray) -> np.ndarray:
        """Above the ellipsoid, to about 30 m."""
        square = (positions * positions).sum(axis=1)
        sine_square = (positions @ self._equator[:, 2]) ** 2 / square
        return np.sqrt(square) - bodies.RADIUS["earth"] * (1 - _FLATTENING * sine_square)

    def log_density(self, seconds: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The logarithm of kg/m^3. It is analytic, so a complex step may pass through it."""
        x, y, z = (positions @ self._equator).T / np.sqrt((positions * positions).sum(axis=1))
        sun = self._sun + _MEAN_SUN[1] / 86400 * seconds
        cosine, sine = np.cos(sun), np.sin(sun)
        harmonics = _harmonics(cosine * x + sine * y, cosine * y - sine * x, z)
        above = self.height(positions) - FLOOR
        above = np.where(above.real < -1, -1, above)  # only an unconverged iteration looks there
        levels = np.polynomial.chebyshev.chebvander(1 - 2 / (1 + above / _HEIGHT_SCALE), _HEIGHT_TERMS - 1)
        return ((levels @ self._coefficients) * harmonics).sum(axis=1)

    def airspeed(self, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """The velocity through air that turns with the Earth."""
        return velocities - positions @ np.cross(self.spin, np.eye(3))

    def drag(self, seconds: np.ndarray, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """In km/s^2, for a Cd A / m of 1 m^2/kg."""
        airspeed = self.airspeed(positions, velocities)
        size = np.exp(self.log_density(seconds, positions)) * np.sqrt((airspeed * airspeed).sum(axis=1))
        return -0.5e3 * size[:, None] * airspeed


def _harmonics(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    powers = np.vander(np.concatenate([x, y, z]), _HARMONIC_DEGREE + 1, increasing=True)
    of_x, of_y, of_z = powers.reshape(3, len(x), -1)
    return of_x[:, _POWERS[:, 0]] * of_y[:, _POWERS[:, 1]] * of_z[:, _POWERS[:, 2]]


@functools.lru_cache(maxsize=32)
def _fit(day: int | None, f107: float, ap: float) -> np.ndarray:
    """The coefficients of the log of density, by height and harmonic, on that day after J2000."""
    import pymsis

    levels = np.polynomial.chebyshev.chebpts1(2 * _HEIGHT_TERMS)
    heights = FLOOR + _HEIGHT_SCALE * (1 + levels) / (1 - levels)
    longitudes = np.linspace(-np.pi, np.pi, 2 * _HARMONIC_DEGREE + 2, endpoint=False)
    latitudes = np.arcsin(np.polynomial.chebyshev.chebpts1(_HARMONIC_DEGREE + 4))
    # At noon in Greenwich, longitude is the angle from the mean Sun.
    dates = np.datetime64("2000-01-01T12:00") + np.array(range(0, 365, 61) if day is None else [day], "m8[D]")
    flux = np.full(len(dates), f107)
    # With every index given, pymsis downloads nothing.
    density = pymsis.calculate(
        dates,
        np.degrees(longitudes),
        np.degrees(latitudes),
        heights,
        flux,
        flux,
        np.full((len(dates), 7), ap),
        version=0,
        all_ut_effects=0,
    )[..., pymsis.Variable.MASS_DENSITY].astype(float)
    if not (np.isfinite(density) & (density > 0)).all():
        raise ModelError(f"NRLMSISE-00 gives no density for f107={f107:g} and ap={ap:g}. Use milder values.")
    if day is None:
        density[:] = density.mean(axis=(0, 1))

    longitude, latitude = (grid.ravel() for grid in np.meshgrid(longitudes, latitudes, indexing="ij"))
    across = np.cos(latitude)
    harmonics = _harmonics(across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude))
    by_height = np.linalg.lstsq(harmonics, np.log(density[0]).reshape(len(harmonics), -1))[0]
    return np.polynomial.chebyshev.chebfit(levels, by_height.T, _HEIGHT_TERMS - 1)
