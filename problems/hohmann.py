"""Move from low Earth orbit to geostationary radius with two impulses.

The optimum is Hohmann's transfer, 3.935224 km/s: Vallado's example 6.1, as quoted in poliastro's tests.
"""

import math

import casadi as ca

import ocpdsl as ocp

MU = 398_600.4418  # km^3/s^2
LOW, HIGH = 6569.48071, 42_159.48517  # km
LOW_SPEED, HIGH_SPEED = math.sqrt(MU / LOW), math.sqrt(MU / HIGH)
KICK = 2.3  # km/s, the guess for both impulses.


def coast(time: float) -> tuple[float, float, float]:
    """Radius, radial speed and tangential speed on the ellipse that follows the guessed first impulse."""
    momentum = LOW * (LOW_SPEED + KICK)
    eccentricity = momentum**2 / (MU * LOW) - 1
    axis = LOW / (1 - eccentricity)
    mean_anomaly = time * math.sqrt(MU / axis**3)
    anomaly = math.pi  # Newton's method on Kepler's equation converges from here on any ellipse.
    for _ in range(12):
        error = anomaly - eccentricity * math.sin(anomaly) - mean_anomaly
        anomaly -= error / (1 - eccentricity * math.cos(anomaly))
    radius = axis * (1 - eccentricity * math.cos(anomaly))
    return radius, math.sqrt(MU * axis) * eccentricity * math.sin(anomaly) / radius, momentum / radius


problem = ocp.Problem("Hohmann transfer", time_unit="s")
r = problem.state("r", unit="km", initial=LOW, final=HIGH, bounds=(6000, None), guess=lambda t: coast(t)[0])
v = problem.state(  # Radial, tangential.
    "v", 2, unit="km/s", initial=[0, LOW_SPEED], final=[0, HIGH_SPEED], guess=lambda t: coast(t)[1:]
)
impulse = problem.control("impulse", 2, unit="km/s", guess=[0, KICK])

problem.dynamics({r: v[0], v: ca.vertcat(v[1] ** 2 / r - MU / r**2, -v[0] * v[1] / r) + impulse})
problem.phase(
    "transfer", duration=ocp.Free(3600, 30_000, guess=15_000), intervals=1, hold=ocp.Impulse(final=True)
)
problem.minimize(ocp.integral(ca.norm_2(impulse)), name="delta-v", unit="km/s")
