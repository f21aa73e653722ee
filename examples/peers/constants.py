"""The numbers of the five problems, for the peers and the judge, which cannot import the bundled specs."""

import math


class Bead:
    gravity = 32.174


class Car:
    start, goal = (0.0, -2.0, 0.0), (0.0, 2.0)
    obstacle, radius = (0.5, 0.0), 1.0
    top_speed, top_turn = 10.0, 5.0


class Lander:
    start = (1500.0, 2000.0, -75.0, 100.0, 1905.0)  # Altitude, downrange, their rates, mass.
    gravity, wet_mass, dry_mass = 3.7114, 1905.0, 1505.0
    cant = math.cos(math.radians(27))
    least_thrust, most_thrust = 0.3 * 6 * 3100 * cant, 0.8 * 6 * 3100 * cant
    exhaust_speed = 225 * 9.807 * cant


class Transfer:
    mu, low, high, floor = 398_600.4418, 6569.48071, 42_159.48517, 6000.0
    start = (low, 0.0, math.sqrt(mu / low))  # Radius, radial speed, tangential speed.
    goal = (high, 0.0, math.sqrt(mu / high))
    kick = 2.3

    @classmethod
    def coast(cls, time: float) -> tuple[float, float, float]:
        """The guess: the state on the ellipse that follows a tangential impulse of `kick`."""
        momentum = cls.low * (cls.start[2] + cls.kick)
        eccentricity = momentum**2 / (cls.mu * cls.low) - 1
        axis = cls.low / (1 - eccentricity)
        anomaly = math.pi  # Newton's method on Kepler's equation converges from here on any ellipse.
        for _ in range(12):
            error = anomaly - eccentricity * math.sin(anomaly) - time * math.sqrt(cls.mu / axis**3)
            anomaly -= error / (1 - eccentricity * math.cos(anomaly))
        radius = axis * (1 - eccentricity * math.cos(anomaly))
        return radius, math.sqrt(cls.mu * axis) * eccentricity * math.sin(anomaly) / radius, momentum / radius


class Drone:
    start, goal = (0.0, 0.0, 2.0), (10.0, 0.0, 2.0)
    gravity, most_thrust, duration = 9.81, 12.5, 3.0
    obstacles = (((2.5, 0.6, 1.6), 1.0), ((5.0, -0.7, 1.5), 1.3), ((7.5, 0.6, 1.6), 1.0))
