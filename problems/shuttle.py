"""Glide the Space Shuttle from re-entry to the greatest crossrange.

Betts's optimum, as quoted in Dymos's tests, is a latitude of 34.1412 degrees, or 30.6255 with the
heating limit.
"""

import math

import casadi as ca

import ocpdsl as ocp

DEGREE = math.pi / 180
EARTH_RADIUS = 20_902_900  # ft
MU = 0.14076539e17  # ft^3/s^2
MASS = 203_000 / 32.174  # slug
WING_AREA = 2690  # ft^2


def build(heating: bool = False) -> ocp.Problem:
    """`heating` limits the heat flux on the wing's leading edge to 70 BTU/ft^2/s."""
    problem = ocp.Problem("Shuttle re-entry", time_unit="s")
    steepest = (-89 * DEGREE, 89 * DEGREE)
    h = problem.state("h", unit="ft", initial=260_000, final=80_000, bounds=(0, None))
    longitude = problem.state("longitude", unit="rad", initial=0)
    latitude = problem.state("latitude", unit="rad", initial=0, bounds=steepest)
    v = problem.state("v", unit="ft/s", initial=25_600, final=2500, bounds=(1, None))
    climb = problem.state("climb", unit="rad", initial=-DEGREE, final=-5 * DEGREE, bounds=steepest)
    azimuth = problem.state("azimuth", unit="rad", initial=90 * DEGREE)
    attack = problem.control("attack", unit="deg", bounds=(-90, 90), guess=17)
    bank = problem.control("bank", unit="deg", bounds=(-89, 1), guess=-45)

    r = EARTH_RADIUS + h
    gravity = MU / r**2
    density = 0.002378 * ca.exp(-h / 23_800)
    loading = density * v**2 * WING_AREA / (2 * MASS)
    lift = loading * (-0.20704 + 0.029244 * attack)
    drag = loading * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    longitude_rate = v * ca.cos(climb) * ca.sin(azimuth) / (r * ca.cos(latitude))
    problem.dynamics(
        {
            h: v * ca.sin(climb),
            longitude: longitude_rate,
            latitude: v * ca.cos(climb) * ca.cos(azimuth) / r,
            v: -drag - gravity * ca.sin(climb),
            climb: lift * ca.cos(bank * DEGREE) / v + ca.cos(climb) * (v / r - gravity / v),
            azimuth: lift * ca.sin(bank * DEGREE) / (v * ca.cos(climb)) + longitude_rate * ca.sin(latitude),
        }
    )
    problem.phase("glide", duration=ocp.Free(100, 4000, guess=2000))
    if heating:
        shape = 1.0672181 - 0.19213774e-1 * attack + 0.21286289e-3 * attack**2 - 0.10117249e-5 * attack**3
        problem.require(shape * 17_700 * ca.sqrt(density) * (1e-4 * v) ** 3.07 <= 70, name="heating")
    problem.maximize(problem.end(latitude) / DEGREE, name="latitude", unit="deg")
    return problem
